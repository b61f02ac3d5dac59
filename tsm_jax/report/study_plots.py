"""The distributions of a Monte Carlo study's values."""

import itertools
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.figure import Figure

from tsm_jax.errors import require_count
from tsm_jax.inference.choices import listed_names
from tsm_jax.report import wording
from tsm_jax.report.charts import MOST_PANELS
from tsm_jax.report.drawing import COLOURS, STYLE, ChartFigure

if TYPE_CHECKING:
    from tsm_jax.studies.monte_carlo_result import MonteCarlo

_MOST_DRAWS = 100_000
_MOST_POINTS = 6
_TAIL = 0.005  # A few wild estimates would squeeze the rest into one bin.


def plot_study(study: "MonteCarlo", columns: Iterable[str] | str | None) -> Figure:
    """Return the figure of ``MonteCarlo.plot``."""
    names = study.main_columns[:MOST_PANELS] if columns is None else listed_names(columns)
    require_count("The number of columns", len(names), 1, MOST_PANELS)
    points, truths = study.design["grid"][:_MOST_POINTS], study.truths[:_MOST_POINTS]
    across = min(len(names), 3)
    down = math.ceil(len(names) / across)
    with mpl.rc_context(STYLE):
        figure = ChartFigure(figsize=(max(3 * across, 6), 0.8 + 1.9 * down), layout="constrained")
        handles: dict[str, Artist] = {}
        for place, name in enumerate(names):
            unit = wording.declared_unit(study.declarations, name) if name in truths[0] else ""
            scale, axes = wording.SCALES[unit], figure.add_subplot(down, across, place + 1)
            draws = [scale * each[np.isfinite(each)] for each in _draws(study, name, len(points))]
            edges = _edges(np.concatenate(draws), study.replications)
            for point, values, colour in zip(points, draws, COLOURS, strict=False):
                if values.size:
                    shares = np.histogram(values, edges)[0] / values.size
                    axes.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
                    line = axes.stairs(shares, edges, color=colour)
                    handles[wording.describe_point(point)] = line
            for value in {true.get(name, np.nan) for true in truths}:
                if np.isfinite(value):
                    handles["True value"] = axes.axvline(scale * value, color="black", ls="--")
            axes.set(title=f"{name} ({unit})" if unit else name, yticks=[])
            axes.spines["left"].set_visible(False)
            axes.locator_params("x", nbins=5)
        if labels := sorted(filter(None, handles), key="True value".__eq__):
            keys = [handles[label] for label in labels]
            figure.legend(keys, labels, loc="outside lower center", ncols=min(len(keys), 3))
    return figure


def first_draws(study: "MonteCarlo") -> pd.DataFrame:
    """Return the first 100,000 draws of the first 24 main values, at the grid's first point."""
    names = study.main_columns[:MOST_PANELS]
    return pd.DataFrame({name: _draws(study, name, 1)[0] for name in names})


def _draws(study: "MonteCarlo", name: str, points: int) -> list[np.ndarray]:
    return [each[:_MOST_DRAWS].copy() for each in itertools.islice(study.draws_of(name), points)]


def _edges(values: np.ndarray, replications: int) -> np.ndarray:
    ends = np.quantile(values, [_TAIL, 1 - _TAIL]) if values.size else np.zeros(2)
    if np.ptp(ends) <= 1e-12 * np.abs(ends).max():  # Too close to divide into bins.
        ends += np.array([-1, 1]) * (0.01 * abs(ends[0]) or 1)
    return np.linspace(ends[0], ends[1], min(41, 6 + replications // 15))
