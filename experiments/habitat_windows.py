"""The anchored habitat model on several samples: does it end at a bound, and is it stable?

Run it with ``python -m experiments.habitat_windows DATA``. The folder holds the US, TIPS and UK
tables of ``tsm data download``.
"""

import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import tsm_jax as tsm
from tsm_jax.data.datasets import mcculloch_kwon

_TIPS = [("2001-01", "2012-11"), ("1999-01", "2008-06"), ("2001-01", "2018-09")]
_US = [("1990", "2022"), ("1961", "2022"), ("1972", "1990"), ("1985", "2007"), ("2000", "2022")]
_UK = [("1970", "2015"), ("1970", "1992"), ("1993", "2015"), ("1985", "2007")]
_FILES = {
    "us_zero_monthly.csv": ("3m,6m,1y,2y,3y,5y,7y,10y", [*_US, ("2009", "2022")]),
    "us_tips_month_end.csv": (None, _TIPS),
    "us_tips_monthly.csv": (None, [_TIPS[0], ("2001-01", "2025-11")]),
    "uk_zero_monthly.csv": (None, _UK),
}


def samples(folder: Path) -> Iterator[tuple[str, tsm.Panel]]:
    """A window blanks the other dates, so that a file's windows share one compiled program."""
    yield "McCulloch-Kwon", mcculloch_kwon().select(maturities="3m,6m,1y,3y,5y,10y")
    for file, (maturities, windows) in _FILES.items():
        data = tsm.read_yields(folder / file, maturities=maturities).with_series({})
        for start, end in windows:
            inside = data.dates.isin(data.select(start=start, end=end).dates)
            yields = np.where(inside[:, None], data.yields, np.nan)
            yield f"{file} {start} to {end}", data.with_yields(yields)


def figures(data: tsm.Panel) -> dict[str, object]:
    fit = tsm.fit(tsm.Habitat.paper(), data, preset="anchored")
    rounded = fit.model.replace({name: float(f"{fit.params[name]:.4g}") for name in fit.free})
    premium = fit.decompose([10])["term_premium", 10].where(data.to_frame().notna().any(axis=1))
    return {
        "converged": fit.converged,
        "at bound": ", ".join(fit.at_bound),
        "cost of rounding": fit.log_likelihood - float(rounded.log_likelihood(data)),
        **{name: fit.params[name] for name in ("r_bar", "delta", "sigma_beta", "a_alpha")},
        "mean premium": premium.mean(),
        "furthest anchor": fit.anchor_summary()["distance"].abs().max(),
        "warnings": " | ".join(message[:40] for message in fit.warnings),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    rows = {name: figures(data) for name, data in samples(Path(sys.argv[1]))}
    print(pd.DataFrame.from_dict(rows, orient="index").to_string(float_format="{:.3g}".format))
