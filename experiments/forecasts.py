"""How the models forecast US yields against the random walk, and what a backtest costs.

    python -m experiments.forecasts DATA_FOLDER OUT_FOLDER MODEL [--fit]

The folder holds the Liu-Wu yields as us_zero_monthly.csv, and the long-run risks model's inputs as
us_macro_quarterly.csv. With --fit it times one fit to the whole sample instead. For cold timings,
leave JAX_COMPILATION_CACHE_DIR unset.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import tsm_jax as tsm
from tsm_jax.models.registry import MODELS

SETUPS: dict[str, tuple[str, dict[str, Any], dict[str, Any]]] = {
    "habitat": (
        "us_zero_monthly.csv",
        {"start": "1985-01", "end": "2022-12", "maturities": "3m,1y,2y,3y,5y,7y,10y"},
        {"first": "2012-12", "horizons": (1, 6, 12)},
    ),
    "long-run-risks": (
        "us_macro_quarterly.csv",
        {"start": "1968Q4", "end": "2019Q4"},
        {"first": "2009Q4", "horizons": (1, 2, 4)},
    ),
    "speculation": (
        "us_zero_monthly.csv",
        {"start": "1985-01", "end": "2022-12", "maturities": "1y,2y,3y,4y,5y"},
        {"first": "2012-12", "horizons": (1, 6, 12), "search_every": 60},
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("model", choices=SETUPS)
    parser.add_argument("--fit", action="store_true")
    given = parser.parse_args()
    file, reading, design = SETUPS[given.model]
    model, data = MODELS[given.model].paper(), tsm.read_yields(given.data / file, **reading)
    began, out = time.process_time(), given.out / given.model
    if given.fit:
        print(tsm.fit(model, data, preset="anchored", out=out).summary())
    else:
        result = tsm.backtest(model, data, preset="anchored", out=out, progress=True, **design)
        print(repr(result), result.summary().round(5).to_string(), sep="\n")
    print(f"{time.process_time() - began:.1f} CPU seconds")


if __name__ == "__main__":
    main()
