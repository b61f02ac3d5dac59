"""The yields from which the New York Fed estimates its term premia."""

import dataclasses
import warnings
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.cells import Source
from tsm_jax.data.options import some
from tsm_jax.data.panel import Panel
from tsm_jax.data.reader import Reading, read_table
from tsm_jax.data.screening import screen
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.data.unused import LEFT_OUT
from tsm_jax.errors import DataWarning, InputError

MATURITIES = tuple(months / 12 for months in range(1, 121))

_FIRST_KEPT = pd.Period("1982-01", "M")
_FEWEST_MONTHS = 24
_FITTED = "Before 1982 the one-month yield is its fit on the federal funds rate"
_HINT = (
    "Before 1982 a one-month yield from the Federal Reserve's curve is erratic. To match the New "
    "York Fed's ACM premia, give FRED's FEDFUNDS to `tsm fit acm` as --federal-funds FILE."
)
_SLOPES = 0.5, 2.0  # Both are short rates, so any other slope means other units or another series.


def read_acm_yields(parameters: Source, federal_funds: Source, *, end: Any = None) -> Panel:
    """Return the yields from which the New York Fed estimates its ACM term premia.

    The yields are computed from the Federal Reserve's Svensson parameters. Before 1982, the
    one-month yield is replaced by its fitted value from a regression on a constant and the federal
    funds rate, estimated over the months from 1982 on.

    Args:
        parameters: The Svensson parameters, either daily as in ``feds200628.csv`` or at month ends.
        federal_funds: The monthly effective federal funds rate in percent, FRED's ``FEDFUNDS``.
        end: The last month, such as ``"2025-06"``. It also ends the regression's sample, so set it
            here to match a published vintage.

    Returns:
        A monthly panel of the month-end yields of 1 to 120 months, as continuously compounded
        decimals a year.
    """
    reading = read_with_funds(parameters, federal_funds, {"end": end})
    for notice in (*reading.notices, *screen(reading.panel.to_frame())):
        if not notice.startswith(("All yields were computed", "The table has ", LEFT_OUT, _FITTED)):
            warnings.warn(notice, DataWarning, stacklevel=2)
    return reading.panel


def read_with_funds(parameters: Source, federal_funds: Source, options: dict[str, Any]) -> Reading:
    """Do the work of ``read_acm_yields``, with any keywords of ``read_table``."""
    if options.get("maturities") is not None:
        raise InputError("The federal funds rate goes with every maturity from 1 to 120 months.")
    curve = read_table(parameters, **options | {"maturities": MATURITIES, "from_parameters": True})
    funds = read_series_table(federal_funds, frequency="monthly", average=True)
    frame = funds.frame.rename(columns=str.upper)
    if "FEDFUNDS" not in frame and frame.shape[1] > 1:
        raise InputError(f"Name the federal funds rate FEDFUNDS. There are: {some(frame.columns)}.")
    rate = frame["FEDFUNDS" if "FEDFUNDS" in frame else frame.columns[0]]
    yields, fitted = with_fitted_short_rate(curve.panel.to_frame(), rate / 100)
    panel = Panel(yields.to_numpy(), MATURITIES, start=yields.index[0])
    return dataclasses.replace(curve, panel=panel, notices=curve.notices + funds.notices + fitted)


def with_hint(reading: Reading) -> Reading:
    """Return the reading, with a notice if only its short rate is not the New York Fed's."""
    panel = reading.panel
    if reading.from_parameters and panel.maturities == MATURITIES and panel.dates[0].year < 1982:
        return dataclasses.replace(reading, notices=[*reading.notices, _HINT])
    return reading


def with_fitted_short_rate(
    yields: pd.DataFrame, funds: pd.Series
) -> tuple[pd.DataFrame, list[str]]:
    """Return the yields with the first column fitted on ``funds`` before 1982, and a notice.

    Both are by month, and in the same units.
    """
    months = pd.PeriodIndex(yields.index)
    if months.freqstr != "M":
        raise InputError("The curve's parameters must be daily or monthly.")
    short, rate = yields.iloc[:, 0].to_numpy(), funds.reindex(months).to_numpy()
    early = (months < _FIRST_KEPT) & np.isfinite(short)
    if not early.any():
        return yields, []
    for month in months[early & np.isnan(rate)]:
        raise InputError(f"The federal funds rate has no value for {month}. Get all of FEDFUNDS.")
    sample = (months >= _FIRST_KEPT) & np.isfinite(short + rate)
    if sample.sum() < _FEWEST_MONTHS or np.ptp(rate[sample]) == 0:
        raise InputError(
            f"To fit the one-month yield before 1982, both files need at least {_FEWEST_MONTHS} "
            f"months from 1982 on, with a rate that varies. They share {sample.sum()}."
        )
    slope, intercept = np.polyfit(rate[sample], short[sample], 1)
    if not _SLOPES[0] < slope < _SLOPES[1]:
        raise InputError(
            f"The one-month yield moves {slope:.3g} to one with the federal funds rate, which "
            "cannot be right. Check that the second file is FEDFUNDS, in percent."
        )
    fitted = yields.copy()
    fitted[yields.columns[0]] = np.where(early, intercept + slope * rate, short)
    return fitted, [
        f"{_FITTED}, with a slope of {slope:.3f} estimated from {months[sample][0]} to "
        f"{months[sample][-1]}."
    ]
