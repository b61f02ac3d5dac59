"""Time whole commands on real yields, alone or in turns with an earlier commit.

Run ``python -m benchmarks.commands DATA --against COMMIT``. It exits 1 if the two commits' answers
differ.
"""

import argparse
import compileall
import io
import json
import os
import shutil
import statistics
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.timing import in_new_process, timed

_ROOT = Path(__file__).parents[1]
_TIPS = "fit habitat {data}/us_tips_monthly.csv --start 2001-01 --end {end} --out {out}"
_US = (
    "fit speculation {data}/us_zero_monthly.csv --start 1961-06 --end 2013-01 "
    "--maturities 1,2,3,4,5 --out speculation"
)
_STEPS = (  # What a commit that lacks ``tsm run`` needs for the same job.
    "fit affine {data}/{file} --maturities {maturities} --start {start} --out job",
    "check job --save",
    "decompose job --out job/premia.csv",
    "bootstrap job -n 1000 --out job",
    "report job",
)
_REFITS = 16
_ALLOWED_SHORTFALL = 0.01  # In the objective.

Figures = dict[str, float]


class Version(NamedTuple):
    """The package at one commit, with a working folder and a cache of its own."""

    source: Path
    folder: Path
    data: Path

    def run(self, command: str, **names: str) -> tuple[dict[str, Any], float]:
        """Return the command's JSON and its time in seconds."""
        words = [word.format(data=self.data, **names) for word in command.split()]
        own = {"PYTHONPATH": self.source, "JAX_COMPILATION_CACHE_DIR": self.folder / "cache"}
        settings = os.environ | {name: str(path) for name, path in own.items()}
        process = [
            sys.executable,
            "-c",
            "from tsm_jax.cli.app import main; main()",
            *words,
            "--json",
        ]
        options: Any = {"cwd": self.folder, "env": settings, "capture_output": True, "text": True}
        finished, seconds = timed(lambda: subprocess.run(process, check=False, **options))
        if finished.returncode:
            raise SystemExit(f"tsm {' '.join(words)} failed:\n{finished.stderr}")
        return json.loads(finished.stdout), seconds

    def remove(self, *names: str) -> None:
        for name in names:
            shutil.rmtree(self.folder / name, ignore_errors=True)

    def speculation_fit(self, name: str) -> None:
        """Copy the fit to a new folder. All versions start from the one that was made first."""
        shared = self.folder.parent / "speculation"
        if not shared.exists():
            self.run(_US)
            (self.folder / "speculation").rename(shared)
        self.remove(name)
        shutil.copytree(shared, self.folder / name)


def habitat(version: Version) -> Figures:
    """A first fit, bootstrap and report; then the same fit, and one with a month more of data."""
    version.remove("cache", "refits", "again", "later")
    first = {
        "first_fit": version.run(_TIPS, end="2012-11", out="refits")[1],
        "first_bootstrap": version.run("bootstrap refits -n 1000 --out refits")[1],
        "first_report": version.run("report refits")[1],
    }
    return first | {
        "first_three_commands": sum(first.values()),
        "same_fit_again": version.run(_TIPS, end="2012-11", out="again")[1],
        "one_more_month": version.run(_TIPS, end="2012-12", out="later")[1],
    }


def monthly_job(version: Version) -> Figures:
    """An affine job with an empty cache, again in a new folder, and then for another country."""

    def job(name: str, maturities: str, start: str) -> float:
        version.remove("job")
        keys = {"maturities": maturities, "start": start}
        if not (version.source / "tsm_jax/cli/run_commands.py").exists():
            return sum(version.run(line, file=name, **keys)[1] for line in _STEPS)
        keys |= {"model": "affine", "data": str(version.data / name), "out": "job"}
        lines = [f"{key} = {json.dumps(value)}" for key, value in keys.items()]
        (version.folder / "job.toml").write_text("\n".join([*lines, "bootstrap = 1000"]))
        return version.run("run job.toml")[1]

    version.remove("cache")
    us = "us_zero_monthly.csv", "1,2,3,5,7,10", "1990-04"
    return {
        "first_job": job(*us),
        "same_job_again": job(*us),
        "another_country": job("uk_zero_monthly.csv", "1,2,3,4,5,7,10", "1993-01"),
    }


def speculation_refits(version: Version) -> Figures:
    """The difference between two bootstraps, so that starting and compiling do not count."""

    def bootstrap(replications: int) -> float:
        version.speculation_fit("refits")
        return version.run(f"bootstrap refits -n {replications} --out refits")[1]

    if not (version.folder / "refits").exists():
        bootstrap(2)  # It fills the cache.
    short, long = bootstrap(2), bootstrap(_REFITS)
    return {"one_refit": (long - short) / (_REFITS - 2)}


def speculation_posterior(version: Version) -> Figures:
    """The surrogate sampler with its defaults."""
    version.speculation_fit("draws")
    fields, seconds = version.run("sample draws --sampler surrogate --out draws")
    tails = in_new_process("benchmarks.commands", "least_tail_ess", version.folder / "draws")
    return {"posterior": seconds, "largest_r_hat": fields["max_rhat"], "least_tail_ess": tails}


def least_tail_ess(folder: Path) -> float:
    import tsm_jax as tsm

    return float(tsm.Posterior.load(folder).summary()["ess_tail"].min())


JOBS: dict[str, Callable[[Version], Figures]] = {
    job.__name__: job for job in (habitat, monthly_job, speculation_refits, speculation_posterior)
}


def compare_refits(ours: Path, theirs: Path) -> Figures:
    """Return how far our refits fall below theirs at most, and how many fail here alone."""
    import tsm_jax as tsm
    from tsm_jax.inference.problems import Problems
    from tsm_jax.studies.resampling import simulated_tables

    new, old = (tsm.Bootstrap.load(folder) for folder in (ours, theirs))
    both = new.draws.dropna().index.intersection(old.draws.dropna().index)
    tables = simulated_tables(new.fit, new.seed, both.to_numpy())
    problems = Problems(new.fit.objective_function, new.fit.data).of_samples(tables)
    reached, expected = (
        problems.evaluate(*problems.enter(each.draws.loc[both].to_numpy())).value
        for each in (new, old)
    )
    return {
        "largest_shortfall": float(np.max(expected - reached)),
        "newly_failed": len(old.draws.dropna()) - len(both),
    }


def measure(job: str, versions: list[Version], runs: int) -> dict[str, Any]:
    """Return the medians. The versions take turns, so that they meet the same load."""
    rounds = [[JOBS[job](version) for version in versions] for _ in range(runs)]
    medians = [
        {name: statistics.median(run[name] for run in own) for name in own[0]}
        for own in zip(*rounds, strict=True)
    ]
    if len(versions) == 1:
        return {"now": medians[0]}
    result: dict[str, Any] = {"earlier": medians[0], "now": medians[1]}
    folders = [version.folder / "refits" for version in reversed(versions)]
    if folders[0].exists():
        gaps = in_new_process("benchmarks.commands", "compare_refits", *folders)
        agrees = gaps["largest_shortfall"] <= _ALLOWED_SHORTFALL and not gaps["newly_failed"]
        result |= gaps | {"agrees": agrees}
    return result


def describe(job: str, result: dict[str, Any]) -> str:
    lines = [f"{job} (times in seconds)"]
    for name, now in result["now"].items():
        earlier = result.get("earlier", {}).get(name)
        against = f" against {earlier:.4g}, a ratio of {earlier / now:.2f}" if earlier else ""
        lines.append(f"  {name}: {now:.4g}{against}")
    if "agrees" in result:
        lines.append(
            f"  refits {'agree' if result['agrees'] else 'DIFFER'}: the largest shortfall is "
            f"{result['largest_shortfall']:.1e}, and {result['newly_failed']} more fail"
        )
    return "\n".join(lines)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.commands", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the papers' tables")
    parser.add_argument("--against", metavar="COMMIT", help="also time this commit")
    parser.add_argument("--only", choices=JOBS, help="run one job")
    parser.add_argument("--runs", type=int, default=3, help="how many runs to take the median of")
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    arguments = parser.parse_args()
    if arguments.runs < 1:
        parser.error("--runs must be at least 1.")

    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        sources = [_ROOT]
        if arguments.against:
            sources.insert(0, _extract(arguments.against, Path(scratch, "source")))
        for job in [arguments.only] if arguments.only else JOBS:
            print(f"Running {job}", file=sys.stderr)
            folders = [Path(scratch, job, str(place)) for place in range(len(sources))]
            for folder in folders:
                folder.mkdir(parents=True)
            data = arguments.data.absolute()
            versions = [Version(*pair, data) for pair in zip(sources, folders, strict=True)]
            results[job] = measure(job, versions, arguments.runs)
            if not arguments.json:
                print(describe(job, results[job]), flush=True)
    if arguments.json:
        print(json.dumps(results))
    return 0 if all(result.get("agrees", True) for result in results.values()) else 1


def _extract(commit: str, folder: Path) -> Path:
    command = ["git", "-C", str(_ROOT), "archive", "--end-of-options", commit, "tsm_jax"]
    archive = subprocess.run(command, capture_output=True, check=False)
    if archive.returncode:
        raise SystemExit(f"Cannot read the commit {commit}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    compileall.compile_dir(folder, quiet=1)  # As an installed package is.
    return folder


if __name__ == "__main__":
    sys.exit(main())
