"""What surveys do to the US term premium, and to the bias in estimated persistence.

Run it with ``python -m experiments.habitat_surveys DATA``. The folder holds us_zero_monthly.csv,
us_term_premia_monthly.csv and, in ``publishers``, the Survey of Professional Forecasters' bills.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

import tsm_jax as tsm

_SAMPLE: dict[str, Any] = {"start": "1990-01", "end": "2022-12"}
_MATURITIES = "3m,6m,1y,2y,3y,5y,7y,10y"
_QUARTERS = 132  # As long as that sample, with every survey in every quarter.
_REPLICATIONS = 400


def us_fits(folder: Path) -> dict[str, tsm.Fit]:
    data = tsm.read_yields(folder / "us_zero_monthly.csv", maturities=_MATURITIES, **_SAMPLE)
    files = (folder / "publishers" / f"mean_{name}_level.xlsx" for name in ("tbill", "bill10"))
    surveys = [survey for file in files for survey in tsm.read_surveys(file)]
    return {
        name: tsm.fit(tsm.Habitat.paper(), data, preset="anchored", surveys=used)
        for name, used in {"without surveys": [], "with surveys": surveys}.items()
    }


def premia(fits: dict[str, tsm.Fit], folder: Path) -> pd.DataFrame:
    """The 10-year yield less the expected short rate, in percent, as Kim and Wright define it."""
    published = tsm.read_series(folder / "us_term_premia_monthly.csv", **_SAMPLE)
    parts = {name: 100 * fit.decompose([10]) for name, fit in fits.items()}
    paths = pd.DataFrame(
        {n: p["fitted", 10] - p["expected_short_rate", 10] for n, p in parts.items()}
    )
    paths = paths.join(published[["kim_wright_10y", "acm_10y"]]).dropna()
    columns = {
        "mean": paths.mean(),
        "std": paths.std(),
        "correlation with Kim-Wright": paths.corrwith(paths["kim_wright_10y"]),
        "rmse from Kim-Wright": (paths.sub(paths["kim_wright_10y"], axis=0) ** 2).mean() ** 0.5,
    }
    return pd.DataFrame(columns | {str(paths.index[row]): paths.iloc[row] for row in (0, -1)})


def persistence_bias(surveyed: tsm.Model) -> pd.DataFrame:
    """Maximum likelihood on samples from the estimate with surveys, which use them or do not."""
    plain = tsm.Habitat.paper()
    plain = plain.replace({name: surveyed.params[name] for name in plain.params})
    tables = {}
    for name, model in {"without surveys": plain, "with surveys": surveyed}.items():
        study = tsm.monte_carlo(
            model,
            tsm.Refit(free="r_bar"),
            _REPLICATIONS,
            periods=_QUARTERS,
            maturities=_MATURITIES,
            frequency="quarterly",
        )
        print(name, study.failures)
        tables[name] = study.accuracy().loc[["kappa_r", "kappa_beta", "r_bar"]]
    return pd.concat(tables)


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    fits = us_fits(Path(sys.argv[1]))
    for fit in fits.values():
        print(fit.summary().to_string(), *fit.warnings, sep="\n")
    print(premia(fits, Path(sys.argv[1])).to_string())
    print(persistence_bias(fits["with surveys"].model).to_string())
