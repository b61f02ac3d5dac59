"""Draw charts with Matplotlib. This needs no display, and leaves Matplotlib's settings alone."""

import io
import itertools
import math
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from tsm_jax.report.charts import BAND, MOST_CURVES, MOST_PANELS, Chart, Plot

STYLE: Any = {
    "text.parse_math": False,  # Names come from users, and a dollar sign is a dollar sign.
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.formatter.limits": (-4, 5),
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
}

_ON_A_PAGE: Any = STYLE | {
    "font.size": 10.5,
    "svg.fonttype": "none",  # Text stays text, which is smaller and quicker than its outlines.
    "svg.hashsalt": "tsm_jax",  # The same chart then gives the same bytes.
    "axes.edgecolor": "#7b858f",
    "axes.xmargin": 0.02,
    "grid.color": "#e4e8ec",
    "xtick.color": "#3d464f",
    "ytick.color": "#3d464f",
    "ytick.left": False,
}
COLOURS = ("#1d5fa3", "#d55e00", "#009e73", "#b0569a", "#c99700", "#56b4e9", "#222222", "#8c6d4f")
_DASHES = ("solid", "dashed", "dotted")
_OBSERVED = ("#b4bbc2", "solid", 3.0)
_BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_DIGIT = 0.095  # Inches, at the page's font size.
_LETTERS_A_ROW = 120  # The room for the titles of a figure's row of panels.


class Pen(NamedTuple):
    """How one line is drawn, so that a page's legend can match it."""

    label: str
    colour: str
    dashes: str
    width: float


class ChartFigure(Figure):
    """A Matplotlib figure that keeps its ``chart``, from which a page draws it afresh."""

    chart: Chart

    def _repr_png_(self) -> bytes:
        """A notebook shows this even if nothing there has loaded pyplot."""
        return to_png(self)


def to_png(figure: Figure) -> bytes:
    """Return a figure as the content of a PNG file, at 130 dots an inch."""
    buffer = io.BytesIO()
    with mpl.rc_context(STYLE):
        figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def pens(plot: Plot) -> list[Pen]:
    """Return the pen of each line in a panel. Observed data are a broad grey line."""
    if plot.kind == "histogram":
        return []
    width = 0.5 if plot.table.index.name == "draw" else 1.2
    styles = itertools.cycle([(colour, dashes, width) for dashes in _DASHES for colour in COLOURS])
    return [
        Pen(label, *(_OBSERVED if label == "observed" else next(styles)))
        for label in map(str, plot.lines)
    ]


def to_figure(chart: Chart, columns: int = 2, height: float = 2.3) -> ChartFigure:
    """Return one Matplotlib figure of a chart's first 24 panels.

    Args:
        chart: what to draw.
        columns: the number of panels in a row.
        height: the height of a row, in inches.
    """
    plots = chart.plots[:MOST_PANELS]
    columns = min(columns, len(plots))
    rows = math.ceil(len(plots) / columns)
    with mpl.rc_context(STYLE):
        figure = ChartFigure(figsize=(9, 0.4 + height * rows), layout="constrained")
        figure.chart = chart
        explained: list[Pen] = []
        for place, plot in enumerate(plots):
            axes = figure.add_subplot(rows, columns, place + 1)
            _draw(axes, plot, ticks=8 if columns == 1 else 6)
            axes.set(title=plot.title[: _LETTERS_A_ROW // columns], ylabel=plot.unit)
            axes.set_xlabel(plot.axis_label)
            if len(used := pens(plot)) > 1 and not chart.small and used != explained:
                axes.legend(**_BESIDE if columns == 1 else {})
                explained = used
    return figure


def to_svg(plot: Plot, *, small: bool) -> bytes:
    """Return one panel as an SVG image whose numbers stay legible at the width of a phone.

    The image has no words. A page sets the title, unit and legend as text, which can wrap.

    Args:
        plot: what to draw.
        small: whether it is one of three panels in a row, rather than two.
    """
    width, height = (3.6, 1.8) if small else (4.6, 2.35)
    buffer = io.BytesIO()
    with mpl.rc_context(_ON_A_PAGE):
        figure = Figure(figsize=(width, height))
        axes = figure.add_axes((0, 0, 1, 1))
        axes.set_title("", y=1)  # Or Matplotlib would measure every label to place the title.
        _draw(axes, plot, ticks=5 if small else 6)
        axes.spines["left"].set_visible(False)
        if plot.kind == "lines":
            axes.grid(axis="y")
            axes.set_axisbelow(True)
        # Margins from the labels' lengths cost far less than a layout engine does.
        across, up = (_fix_labels(axis) for axis in (axes.xaxis, axes.yaxis))
        right = 0.03 + _DIGIT * across / 2
        left = max(0.15 + _DIGIT * up, right)  # A minus sign is wider than a digit.
        axes.set_position(
            (left / width, 0.28 / height, 1 - (left + right) / width, 1 - 0.38 / height)
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_label_coords(0, 0)  # As for the title.
        figure.savefig(buffer, format="svg", metadata=_NO_METADATA)
    return buffer.getvalue()


def _fix_labels(axis: Any) -> int:
    """Write each tick in full, with no factor in a corner, and return the longest one's length."""
    low, high = sorted(axis.get_view_interval())
    if not len(places := [at for at in axis.get_majorticklocs() if low <= at <= high]):
        return 0
    formatter = axis.get_major_formatter()
    if axis.units is not None or isinstance(formatter, FuncFormatter):  # Categories, or dates.
        return max(map(len, formatter.format_ticks(places)))
    noise = 0 if axis.get_scale() == "log" else 1e-9 * (high - low)
    labels = [f"{at if abs(at) > noise else 0:.10g}".replace("-", "−") for at in places]
    labels = [label.replace("e−0", "e−") for label in labels]
    if axis.axis_name == "x" and len(places) * max(map(len, labels)) > 26:
        places, labels = places[::2], labels[::2]
    axis.set_ticks(places, labels)
    return max(map(len, labels))


def _draw(axes: Axes, plot: Plot, ticks: int) -> None:
    if plot.kind == "histogram":
        _draw_histogram(axes, plot)
        return
    table, dated = plot.table, isinstance(plot.table.index, pd.PeriodIndex)
    across = _across(table.index)
    if "lower" in table:
        ends = table[BAND].to_numpy(float).T
        axes.fill_between(across, *ends, color=COLOURS[0], alpha=0.25, linewidth=0)
    for pen, (_, line) in zip(pens(plot), plot.lines.items(), strict=True):
        values = line.to_numpy(float)
        kept: Any = _own_frequency(values) if dated else slice(None)
        if table.index.name == "maturity":  # Another line may have maturities that this one lacks.
            kept = np.isfinite(values)
        style: Any = {"color": pen.colour, "linestyle": pen.dashes, "linewidth": pen.width}
        marker = "o" if line.count() <= MOST_CURVES else ""
        axes.plot(across[kept], values[kept], marker=marker, ms=4, label=pen.label, **style)
    if plot.reference is not None:
        axes.axhline(plot.reference, color="#3d464f", linewidth=0.7)
    if dated and np.ptp(across) < 2:
        axes.xaxis.set_major_locator(MultipleLocator(_month_step(np.ptp(across)) / 12))
        axes.xaxis.set_major_formatter(FuncFormatter(_as_month))
    elif across.dtype.kind in "fiu":
        whole = dated or across.dtype.kind != "f"
        axes.xaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], integer=whole))
    if plot.log:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter("{x:g}")  # The default is mathtext, which is off.
        axes.yaxis.set_minor_formatter("")
    else:
        axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10], min_n_ticks=3))


def _draw_histogram(axes: Axes, plot: Plot) -> None:
    table = plot.table
    if len(table) > 1:
        edges = np.append(table.index, table["end"].iloc[-1])
        axes.stairs(table["count"], edges, fill=True, color=COLOURS[0], alpha=0.55)
    elif len(table):
        axes.axvline(table.index[0], color=COLOURS[0], linewidth=4)
    if plot.reference is not None:
        axes.axvline(plot.reference, color="black")
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))


def _across(index: pd.Index) -> np.ndarray:
    """Return the index, with dates as fractional years."""
    if not isinstance(index, pd.PeriodIndex):
        return np.asarray(index)
    return np.asarray(index.year + (index.asfreq("M", "S").month - 1) / 12)


def _month_step(years: float) -> int:
    """The months between ticks, in a sample too short to have two new years."""
    return 6 if years > 1 else 3 if years > 0.25 else 1


def _as_month(years: float, _: int | None) -> str:
    year, month = divmod(round(12 * years), 12)
    return f"{year}-{month + 1:02}"


def _own_frequency(values: np.ndarray) -> slice:
    """A quarterly series in a monthly table has only every third value, and would draw no line."""
    known = np.flatnonzero(np.isfinite(values))
    step = int(np.gcd.reduce(np.diff(known))) if len(known) > 2 else 1
    return slice(known[0], None, step) if step > 1 else slice(None)
