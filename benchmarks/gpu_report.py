"""Run large jobs on the GPU and the CPU, compare their answers, and time them.

Each model has a process. All make their first runs side by side, because those are mostly
compilation. They then take turns at the timed runs. It exits 1 unless every job
finishes and the answers agree.
"""

import argparse
import json
import multiprocessing
import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import tsm_jax as tsm
from tsm_jax.evaluation import doctor
from tsm_jax.inference.problems import Problems
from tsm_jax.models.registry import MODELS
from tsm_jax.runtime.cores import count_cores
from tsm_jax.runtime.devices import find_devices, on_cpu
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.files import write_atomically
from tsm_jax.runtime.store import to_json
from tsm_jax.studies.resampling import simulated_tables

_FORMAT = 1
_SECONDS = 520
_SHARE_FOR_FIRST_RUNS = 0.72
_CORES_A_PROCESS = 2
_DRAWS = 10  # Of each chain.
_STUDY_SAMPLES = 16  # For each refit of the bootstrap.
# ACM has no likelihood, and a speculation refit takes hundreds of steps, too many for the time.
_FEWER_JOBS = {"acm": ("bootstrap", "study"), "speculation": ("likelihood", "study")}

Row = dict[str, Any]


class Case(NamedTuple):
    model: str
    jobs: tuple[str, ...]


def likelihood(fit: tsm.Fit, count: int) -> np.ndarray:
    """The objective and its gradient on each of many samples, as a search evaluates them."""
    objective = fit.objective_function
    problems = Problems(objective, fit.data)
    with on_cpu():
        estimate = problems.enter(np.asarray(objective.flatten(fit.model.params))[None])
    samples = problems.of_samples(simulated_tables(fit, 0, np.arange(count)))
    found = samples.evaluate(*take_rows(estimate, np.zeros(count, int)))
    return np.column_stack([found.value, found.gradient])


def study(fit: tsm.Fit, count: int) -> np.ndarray:
    return tsm.monte_carlo(fit.model, "moments", count, periods=fit.data.periods).draws.to_numpy()


def sampler(fit: tsm.Fit, count: int) -> np.ndarray:
    """A short run, because rounding would in time set the two devices' chains apart."""
    options: Any = {"sampler": "chees", "draws": _DRAWS, "warmup": 0, "progress": False}
    return tsm.sample(fit, chains=count, **options).draws.to_numpy()


JOBS: dict[str, Callable[[tsm.Fit, int], np.ndarray]] = {
    "likelihood": likelihood,
    "bootstrap": doctor.refits,
    "study": study,
    "sampler": sampler,
}


def size_of(job: str, fit: tsm.Fit, kind: str) -> int:
    """Enough problems to keep the device busy. A CPU's are the first of a GPU's."""
    lanes = fit.model.cpu_lanes
    if job == "sampler":  # Its draws depend on the number of chains.
        return min(32 * lanes * count_cores(), 4096)
    with jax.default_device(kind):
        refits = Problems(fit.objective_function, fit.data).at_once
    refits //= 4 if kind == "cpu" else 1
    return refits * (_STUDY_SAMPLES if job == "study" else 1)


def work(case: Case, kinds: list[str], parent: Connection) -> None:
    """Send each trial as it ends, and None after the first runs and after the timed ones."""
    fit = doctor.trial_fit(MODELS[case.model].paper())
    finished = []
    for job in case.jobs:
        expected = None
        for place, kind in enumerate(kinds):
            count = size_of(job, fit, kind)
            run = partial(JOBS[job], fit, count)
            trial, answer = doctor.timed(doctor.Trial(case.model, job, kind), run, kind)
            trial = trial._replace(first_seconds=trial.seconds, seconds=np.nan)
            if place == 0:
                expected = answer
            elif answer is not None and expected is not None:
                trial = doctor.compared(trial, answer[: len(expected)], expected)
            parent.send(trial._asdict() | {"problems": count})
            finished += [] if answer is None else [(trial, run, count)]
    parent.send(None)
    parent.recv()
    for trial, run, count in finished:
        again = doctor.timed(trial, run, trial.device)[0]
        again = again._replace(problem=trial.problem or again.problem)
        parent.send(again._asdict() | {"problems": count})
    parent.send(None)


def supervise(cases: list[Case], kinds: list[str], seconds: float) -> Iterator[Row | str]:
    """Yield each trial as it arrives, and a sentence for each process that was cut short."""
    began, context = time.monotonic(), multiprocessing.get_context("spawn")
    workers = {}
    for case in cases:
        ours, theirs = context.Pipe()
        process = context.Process(target=work, args=(case, kinds, theirs), daemon=True)
        process.start()
        theirs.close()
        workers[ours] = case, process

    def drop(pipe: Any, reason: str) -> str:
        case, process = workers.pop(pipe)
        process.kill()
        return f"{case.model} ({', '.join(case.jobs)}) {reason}."

    def listen(pipes: list, deadline: float, runs: str) -> Iterator[Row | str]:
        while pipes and (ready := wait(pipes, max(began + deadline - time.monotonic(), 0))):
            pipe: Any = ready[0]
            try:
                message = pipe.recv()
            except (EOFError, ConnectionError):
                message = drop(pipe, "crashed")
            if not isinstance(message, dict):
                pipes.remove(pipe)
            if message is not None:
                yield message
        yield from (drop(pipe, f"ran out of time in its {runs} runs") for pipe in pipes)

    yield from listen([*workers], _SHARE_FOR_FIRST_RUNS * seconds, "first")
    for pipe in [*workers]:
        pipe.send("go")
        yield from listen([pipe], seconds, "timed")


def cases_for(models: list[str]) -> list[Case]:
    """Only one model is sampled, in a process of its own, because that compiles the longest."""
    cases = [Case(name, _FEWER_JOBS.get(name, (*JOBS,)[:-1])) for name in models]
    sampled = [name for name in models if name not in _FEWER_JOBS][:1]
    return [*(Case(name, ("sampler",)) for name in sampled), *cases]


def describe(row: Row) -> str:
    line = "{model} {job} on the {device}: {problems:,} problems".format(**row)
    if np.isfinite(row["seconds"]):
        return (
            f"{line} in {row['seconds']:.3g} s, or {row['problems'] / row['seconds']:,.0f} a second"
        )
    difference = f", differing by {row['difference']:.1e}" if row["difference"] >= 0 else ""
    return f"{line}, first in {row['first_seconds']:.0f} s{difference}. {row['problem'] or ''}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--model", action="append", choices=MODELS, help="as many as cores allow")
    parser.add_argument("--out", type=Path, default=Path("results/gpu-report.json"))
    parser.add_argument("--seconds", type=float, default=_SECONDS, help="when to stop")
    options = parser.parse_args()
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", "")  # The time to compile is reported.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        kinds = doctor.kinds_to_compare()
    except tsm.InputError as error:
        parser.error(str(error))
    models = options.model or [*MODELS][: max(1, count_cores() // _CORES_A_PROCESS - 1)]
    notes = [] if "gpu" in kinds else ["JAX sees no GPU, so only the CPU runs."]
    if not options.model and (others := [name for name in MODELS if name not in models]):
        notes.append(f"There are too few cores for {', '.join(others)}. Name one with --model.")
    print(*notes, sep="\n", flush=True)
    report: Row = {
        "format": _FORMAT,
        "versions": doctor.versions(),
        "cores": count_cores(),
        "devices": [device.device_kind for kind in kinds for device in find_devices(kind)],
        "notes": notes,
    }
    trials: dict[tuple, Row] = {}
    unfinished: list[str] = []

    def save(*, complete: bool = False) -> None:
        now = {"complete": complete, "unfinished": unfinished, "trials": [*trials.values()]}
        write_atomically(options.out, json.dumps(to_json(report | now), indent=1).encode())

    save()
    for news in supervise(cases_for([*dict.fromkeys(models)]), kinds, options.seconds):
        if isinstance(news, str):
            unfinished.append(news)
        else:
            trials[news["model"], news["job"], news["device"]] = news
        print(news if isinstance(news, str) else describe(news), flush=True)
        save()
    save(complete=not unfinished)
    print(f"The figures are in {options.out}.")
    return int(bool(unfinished) or any(trial["problem"] for trial in trials.values()))


if __name__ == "__main__":
    sys.exit(main())
