"""The first screen of a fit's page: the term premium and the expected short rate."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.maturities import to_label
from tsm_jax.inference.result import Fit
from tsm_jax.report import charts, paths, wording
from tsm_jax.report.charts import BAND, PERCENT, Chart, Plot

_NO_WIDTH = 5e-4  # In percent. A narrower band is the rounding of states that are observed exactly.
_WIDEN = "Save a bootstrap or a posterior in the fit's folder for bands that do."


def premium_chart(
    fit: Fit, parts: Callable[[], pd.DataFrame], parameters: paths.Parameters
) -> Chart:
    """Return the premia at the data's maturity nearest ten years, with bands and latest values.

    Args:
        fit: the fit.
        parts: gives ``fit.decompose()``. It is called after the bands are ready.
        parameters: the fit's bootstrap or posterior, if the bands should allow for the estimates.

    Returns:
        A chart in percent a year. Its note adds up the latest yield, and says what the bands mean.
    """
    years = charts.nearest_ten_years(fit.data.maturities)
    bands, includes = paths.premium_bands(fit, years, parameters)
    lines, tenor = 100 * paths.premia(fit, parts(), years), wording.tenor(to_label(years))
    # After the last observed yield, the parts would be a forecast.
    known = fit.data.to_frame().notna().any(axis=1) & lines[paths.PREMIA].notna().all(axis=1)
    last = lines.index[known][-1]
    titles = [f"{tenor} term premium", f"Expected short rate, {tenor} average"]
    plots = [
        _with_latest(plot, title, last)
        for plot, title in zip(
            charts.line_plots(lines[paths.PREMIA], PERCENT, 100 * bands), titles, strict=True
        )
    ]
    if any("lower" in plot.table for plot in plots):
        bands_note = f"Shading is a 95% band. {includes}"
        bands_note += f" {_WIDEN}" if parameters is None else ""
    else:
        bands_note = (
            "There are no bands, because the yields reveal the states exactly. The estimates are "
            "still uncertain: save a bootstrap or a posterior in the fit's folder to see how much."
        )
    return Chart(plots, f"{_sum(lines, last, tenor)} {bands_note}")


def _with_latest(plot: Plot, title: str, last: Any) -> Plot:
    table = plot.table.rename(columns={"value": "estimate"})
    value, lower, upper = (wording.percent(each) for each in table.loc[last].to_numpy())
    detail = f"in {wording.date(last)}"
    if np.nanmax(table["upper"] - table["lower"]) > _NO_WIDTH:
        detail += f" (band: {lower} to {upper})"
    else:
        table = table.drop(columns=BAND)
    return dataclasses.replace(plot, title=title, table=table, headline=value, detail=detail)


def _sum(lines: pd.DataFrame, last: Any, tenor: str) -> str:
    terms = ["the short rate expected over its life", "the term premium"]
    for name, line in lines.drop(columns=["fitted", *paths.PREMIA]).items():
        moves = Plot("", line.to_frame(), PERCENT).in_words() is None
        level = f"{'' if moves else 'constant at '}{wording.percent(line[last])}"
        terms.append(f"{str(name).replace('_', ' ')} ({level})")
    return (
        f"The model's {tenor} yield, {wording.percent(lines['fitted'][last])} in "
        f"{wording.date(last)}, is the sum of {', '.join(terms[:-1])} and {terms[-1]}. "
        "Each date's value uses the whole sample."
    )
