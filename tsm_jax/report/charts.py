"""What a figure shows, apart from how it is drawn."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from tsm_jax.data.maturities import to_label

MOST_PANELS = 24
MOST_CURVES = 8
MOST_STATES = 6
BAND = ["lower", "upper"]
PERCENT = "percent a year"
BASIS_POINTS = "basis points"

_RESOLUTION = {PERCENT: 5e-4, BASIS_POINTS: 0.05}  # Smaller movements are a solver's rounding.
_ROUNDING = 1e-9  # Of a line's level.
_INVISIBLE = 0.005  # Of the height of a line's band, which is about one pixel.


@dataclasses.dataclass(frozen=True, eq=False)
class Plot:
    """One panel of a figure.

    Attributes:
        title: what the panel shows.
        table: for ``"lines"``, the index is the horizontal axis and each column is a line, except
            that ``lower`` and ``upper`` make a band. For a ``"histogram"``, the index holds the
            start of each bin, and the columns are its ``end`` and its ``count``.
        unit: the unit of the values, in words.
        kind: ``"lines"`` or ``"histogram"``.
        reference: a value to mark with a rule, such as zero or the estimate.
        log: whether the vertical axis is logarithmic.
        headline: a figure that a page prints in large type above the panel.
        detail: the words that follow the headline.
    """

    title: str
    table: pd.DataFrame
    unit: str = ""
    kind: Literal["lines", "histogram"] = "lines"
    reference: float | None = None
    log: bool = False
    headline: str = ""
    detail: str = ""

    @property
    def lines(self) -> pd.DataFrame:
        """The columns that are drawn as lines, which leaves out the ends of the band."""
        return self.table.drop(columns=BAND, errors="ignore")

    @property
    def axis_label(self) -> str:
        """The label of the horizontal axis. Dates and histograms need none."""
        if self.kind == "histogram" or isinstance(self.table.index, pd.PeriodIndex):
            return ""
        name = self.table.index.name
        return "maturity in years" if name == "maturity" else str(name or "")

    def in_words(self) -> str | None:
        """Return a sentence to print instead of a panel in which nothing moves.

        Returns:
            The sentence, or None if some line would visibly move, so that the panel is drawn.
        """
        name, unit = self.title or "The series", f" {self.unit}" if self.unit else ""
        if self.kind == "histogram":
            if len(self.table) == 1:
                return f"{name} is {self.table.index[0]:.4g}{unit} in every draw."
            return None if len(self.table) else f"{name} has no finite value."
        lines = {label: _finite(line) for label, line in self.lines.items()}
        if not (lines := {label: line for label, line in lines.items() if line.size}):
            return f"{name} has no finite value."
        band, floor = _finite(self.table.filter(BAND)), _RESOLUTION.get(self.unit, 0.0)
        height = np.ptp(band) if band.size else 0.0
        for line in lines.values():
            if np.ptp(line) > max(floor, _ROUNDING * np.abs(line).max(), _INVISIBLE * height):
                return None
        levels = [
            _level(line, floor) + unit + (f" ({label})" if len(lines) > 1 else "")
            for label, line in lines.items()
        ]
        ends = f", with a band from {band.min():.3g} to {band.max():.3g}" if height > floor else ""
        return f"{name} is constant at {' and '.join(levels)}{ends}."


@dataclasses.dataclass(frozen=True, eq=False)
class Chart:
    """A figure of one or more panels.

    Attributes:
        plots: the panels.
        note: what a reader needs to know to read them.
        small: whether a wide page has room for three panels in a row, rather than two.
    """

    plots: Sequence[Plot]
    note: str = ""
    small: bool = False

    def data(self) -> pd.DataFrame:
        """Return the numbers behind every panel, those that are put in words included.

        Returns:
            The panels' tables, one below the other, indexed by (panel, unit, horizontal axis).
        """
        axes = dict.fromkeys(str(plot.table.index.name or "x") for plot in self.plots)
        rows = [(p.title, p.unit, _as_cell(place)) for p in self.plots for place in p.table.index]
        index = pd.MultiIndex.from_tuples(rows, names=["panel", "unit", " or ".join(axes)])
        return pd.concat([plot.table for plot in self.plots], ignore_index=True).set_axis(index)


def line_plots(
    lines: pd.DataFrame, unit: str, bands: Any = None, *, reference: float | None = None
) -> list[Plot]:
    """Return one panel for each column of a table.

    Args:
        lines: the values, with the horizontal axis on the index.
        unit: their unit, in words.
        bands: a table by (statistic, column) that has the ``lower`` and ``upper`` ends of a band
            for some of the columns, or None.
        reference: a value to mark in every panel.

    Returns:
        The panels, each titled with its column's name.
    """
    plots = []
    for name, line in lines.items():
        table = line.to_frame("value")
        if bands is not None and name in bands["lower"]:
            table = table.assign(**{end: bands[end][name] for end in BAND})
        plots.append(Plot(str(name).replace("_", " "), table, unit, reference=reference))
    return plots


def fitted_plots(observed: pd.DataFrame, fitted: pd.DataFrame) -> list[Plot]:
    """Return panels of observed and fitted rates in percent, at up to eight maturities.

    Args:
        observed: decimals a year, with a row for each date and a column for each maturity.
        fitted: the model's rates, in the same form.
    """
    tables = {
        years: pd.DataFrame({"observed": observed[years], "fitted": fitted[years]})
        for years in _spaced(observed.columns)
    }
    return [Plot(to_label(years), 100 * table, PERCENT) for years, table in tables.items()]


def error_plots(errors: pd.DataFrame) -> list[Plot]:
    """Return panels of pricing errors in basis points, at up to eight maturities.

    Args:
        errors: decimals a year, with a row for each date and a column for each maturity.
    """
    shown = errors[_spaced(errors.columns)].rename(columns=to_label)
    return line_plots(1e4 * shown, BASIS_POINTS, reference=0.0)


def histograms(draws: pd.DataFrame, marks: Mapping[Any, float | None] | None = None) -> list[Plot]:
    """Return a histogram of the finite values in each of the first 24 columns.

    Args:
        draws: a row for each draw, and a column for each quantity.
        marks: a value to mark in each histogram, by the name of its column.
    """
    plots = []
    for name, column in draws.iloc[:, :MOST_PANELS].items():
        values = _finite(column)
        if values.size and np.ptp(values) > 1e-12 * np.abs(values).max():
            counts, edges = np.histogram(values, min(40, 5 + len(values) // 10))
        else:  # One bin without width, or none at all.
            counts, edges = np.full(values[:1].size, values.size), values[:1].repeat(2)
        table = pd.DataFrame(
            {"end": edges[1:], "count": counts}, pd.Index(edges[:-1], name="start")
        )
        mark = None if marks is None else marks[name]
        plots.append(Plot(str(name), table, kind="histogram", reference=mark))
    return plots


def traces(draws: pd.DataFrame) -> list[Plot]:
    """Return a panel with a line for each chain, for each of the first 24 columns.

    Args:
        draws: a row for each (chain, draw), and a column for each quantity.
    """
    return [
        Plot(str(name), column.unstack("chain").add_prefix("chain "))
        for name, column in draws.iloc[:, :MOST_PANELS].items()
    ]


def nearest_ten_years(maturities: Sequence[float]) -> float:
    """Return the maturity, in years, that figures and pages show unless they are told otherwise."""
    return min(maturities, key=lambda years: abs(years - 10))


def _spaced(maturities: pd.Index) -> list[float]:
    places = np.unique(np.linspace(0, len(maturities) - 1, MOST_CURVES).round().astype(int))
    return list(maturities[places])


def _finite(values: pd.Series | pd.DataFrame) -> np.ndarray:
    numbers = values.to_numpy(float)
    return numbers[np.isfinite(numbers)]


def _level(line: np.ndarray, floor: float) -> str:
    if np.abs(line).max() <= floor:
        return "0"
    moves = f"{line.min():.3g}" != f"{line.max():.3g}"
    return f"{'about ' if moves else ''}{line.mean():.3g}"


def _as_cell(place: Any) -> Any:
    return str(place) if isinstance(place, pd.Period) else place
