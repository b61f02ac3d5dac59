"""The anchored speculation model's profile over forecast dispersion, with the speculative share.

Run it with ``python -m experiments.speculation_dispersion DATA OUT``. The first folder holds
us_zero_monthly.csv, and the second keeps the fit.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tsm_jax as tsm

_BASIS_POINTS = np.array([1, 2, 4, 7, 10, 15])
_YEARS = (1.0, 5.0)


def anchored_fit(folder: Path, out: Path) -> tsm.Fit:
    if (out / "fit.json").is_file():
        return tsm.Fit.load(out)
    data = tsm.read_yields(
        folder / "us_zero_monthly.csv", start="1961-06", end="2013-01", maturities="1,2,3,4,5"
    )
    return tsm.fit(tsm.Speculation.paper(), data, preset="anchored", out=out)


def along_the_profile(fit: tsm.Fit) -> pd.DataFrame:
    """The objective, and each refit's log-likelihood and speculative shares in percent."""
    profile = fit.profile("forecast_dispersion", grid=1e-4 * _BASIS_POINTS)
    table = profile.summary()
    for value, model in zip(profile.grid, profile.models, strict=True):
        if model is not None:
            table.loc[value, "log_likelihood"] = float(model.log_likelihood(fit.data))
            shares = model.solve().describe(_YEARS)["speculative_share"]
            for years, share in zip(_YEARS, shares, strict=True):
                table.loc[value, f"share {years:g}y"] = 100 * float(share)
    return table


if __name__ == "__main__":
    fit = anchored_fit(*map(Path, sys.argv[1:]))
    print(fit, fit.equilibrium.describe(_YEARS), along_the_profile(fit).to_string(), sep="\n")
