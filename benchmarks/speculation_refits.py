"""Time a bootstrap refit of the speculation model under the recommended preset and the paper's.

Run it with ``python -m benchmarks.speculation_refits DATA OUT``. The first folder holds
us_zero_monthly.csv, and the second keeps the fits.
"""

import sys
from pathlib import Path

import tsm_jax as tsm
from benchmarks.timing import timed
from tsm_jax.inference.specification import PresetName
from tsm_jax.runtime.execution import as_a_step

_REPLICATIONS: dict[PresetName, int] = {"recommended": 200, "paper": 24}


def seconds_a_refit(data: tsm.Panel, preset: PresetName, out: Path) -> float:
    if not (out / preset / "fit.json").is_file():
        tsm.fit(tsm.Speculation.paper(), data, preset=preset, out=out / preset)
    fit, count = tsm.Fit.load(out / preset), _REPLICATIONS[preset]
    tsm.bootstrap(fit, 2)  # It compiles.
    result, seconds = timed(lambda: tsm.bootstrap(fit, count))
    print(f"{preset}: {seconds / count:.2f} s a refit, and {result.failed} of {count} failed")
    return seconds / count


def main(folder: Path, out: Path) -> None:
    data = tsm.read_yields(folder / "us_zero_monthly.csv", end="2013-01", maturities="1,2,3,4,5")
    with as_a_step():
        new, old = (seconds_a_refit(data, preset, out) for preset in _REPLICATIONS)
    print(f"The recommended preset is {old / new:.1f} times as fast.")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
