"""Figures of results. They need no display, and leave Matplotlib's settings alone."""

import io
import math
from collections.abc import Callable, Mapping
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tsm_jax.data.maturities import in_years, to_label
from tsm_jax.errors import unknown_name
from tsm_jax.evaluation.profile import Profile
from tsm_jax.inference.result import Fit
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

MOST_PANELS = 24

_STYLE: Any = {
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
_MOST_CURVES = 8
_MOST_STATES = 6
_MOST_DRAWS = 100_000
_BESIDE: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_BAND = ["lower", "upper"]
_BAND_DRAWS = 200
_PERCENT = "percent a year"


def plot_fit(fit: Fit, kind: str, maturity: float | str | None) -> Figure:
    years = _maturity(fit, maturity)
    figures = {
        "decomposition": lambda: decomposition_figure(fit, years),
        "fit": lambda: _fitted(fit),
        "residuals": lambda: _residuals(fit),
        "loadings": lambda: _loadings(fit),
        "states": lambda: _panels(fit.states().iloc[:, :_MOST_STATES], None, None, ""),
    }
    return _styled(figures, kind)


def plot_posterior(posterior: Posterior, kind: str, maturity: float | str | None) -> Figure:
    def banded(table: Any, unit: str) -> Figure:
        ends = (table[end].iloc[:, :_MOST_STATES] for end in ("median", "lower", "upper"))
        return _panels(next(ends), next(ends), next(ends), unit)

    def decomposition() -> Figure:
        years = _maturity(posterior.fit, maturity)
        table = posterior.decompose([years], draws=_BAND_DRAWS)
        figure = banded(100 * table.droplevel("maturity", axis=1), _PERCENT)
        return _titled(figure, years, table.attrs["includes"])

    figures = {
        "histograms": lambda: _histograms(posterior.draws, None),
        "traces": lambda: _traces(posterior.draws),
        "decomposition": decomposition,
        "states": lambda: banded(posterior.states(draws=_BAND_DRAWS), ""),
        "loadings": lambda: banded(posterior.loadings(draws=_BAND_DRAWS), ""),
    }
    return _styled(figures, kind)


def plot_bootstrap(result: Bootstrap, kind: str, maturity: float | str | None) -> Figure:
    figures = {
        "histograms": lambda: _histograms(result.draws, result.point_estimate()),
        "decomposition": lambda: decomposition_figure(result.fit, maturity, result),
    }
    return _styled(figures, kind)


def plot_profile(profile: Profile) -> Figure:
    with mpl.rc_context(_STYLE):
        title = f"The profile of {profile.name}, with the {100 * profile.level:g}% cut-off"
        figure, (axes,) = _grid([title], 1, 3.5, longest_title=100)
        axes.plot(profile.grid, profile.objective - profile.maximum, marker="o", markersize=4)
        axes.axhline(profile.cutoff - profile.maximum, color="black", linewidth=0.8)
        for value in profile.grid[np.isnan(profile.objective)]:
            axes.axvline(value, color="tab:red", linestyle=":")
        failed = "; dotted lines mark refits that failed" if profile.failed else ""
        axes.set(xlabel=profile.name + failed, ylabel="objective less its maximum")
        return figure


def plot_study(study: MonteCarlo) -> Figure:
    names = study.columns[:MOST_PANELS]
    first_point = zip(names, study.draws_by_column(range(len(names))), strict=False)
    draws = pd.DataFrame({name: values[:_MOST_DRAWS].copy() for name, values in first_point})
    with mpl.rc_context(_STYLE):
        return _histograms(draws, None)


def decomposition_figure(
    fit: Fit, maturity: float | str | None, parameters: Bootstrap | Posterior | None = None
) -> Figure:
    """Each part of one yield over time, with its 95% band and a line on what that includes."""
    years = _maturity(fit, maturity)
    parts = fit.decompose([years]).droplevel("maturity", axis=1)
    table = fit.decompose_bands([years], draws=_BAND_DRAWS, parameters=parameters)
    bands: Any = 100 * table.droplevel("maturity", axis=1)
    with mpl.rc_context(_STYLE):
        figure = _panels(100 * parts, bands["lower"], bands["upper"], _PERCENT)
        return _titled(figure, years, table.attrs["includes"])


def lines_figure(
    panels: Mapping[str, pd.DataFrame], unit: str, *, columns: int = 2, log: bool = False
) -> Figure:
    """A panel a table, and a line a column. Columns ``lower`` and ``upper`` make a band."""
    with mpl.rc_context(_STYLE):
        figure, grid = _grid(panels, columns, 2.5, longest_title=60)
        for axes, table in zip(grid, panels.values(), strict=False):
            across, lines = np.asarray(_across(table)), table.drop(columns=_BAND, errors="ignore")
            if "lower" in table:
                axes.fill_between(across, *table[_BAND].to_numpy().T, alpha=0.3, linewidth=0)
            for name, line in lines.items():
                few = "o" if line.count() <= _MOST_CURVES else ""
                axes.plot(across, line.to_numpy(float), marker=few, markersize=4, label=str(name))
            if lines.shape[1] > 1:
                axes.legend(**_BESIDE if columns == 1 else {})
            label = {"date": "", "maturity": "years"}.get(str(table.index.name), table.index.name)
            axes.set(ylabel=unit, xlabel=label)
            _whole_years(axes, table)
            if log:
                axes.set_yscale("log")
                axes.yaxis.set_major_formatter("{x:g}")  # The default is mathtext, which is off.
                axes.yaxis.set_minor_formatter("")
        return figure


def to_png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with mpl.rc_context(_STYLE):
        figure.savefig(buffer, format="png", dpi=130)
    return buffer.getvalue()


def _styled(figures: Mapping[str, Callable[[], Figure]], kind: str) -> Figure:
    if kind not in figures:
        raise unknown_name("plot", kind, figures)
    with mpl.rc_context(_STYLE):
        return figures[kind]()


def _maturity(fit: Fit, maturity: float | str | None) -> float:
    """By default, the one in the data that is nearest ten years."""
    if maturity is None:
        return min(fit.data.maturities, key=lambda years: abs(years - 10))
    return in_years([maturity])[0]


def _titled(figure: Figure, maturity: float, includes: str) -> Figure:
    figure.suptitle(f"The {to_label(maturity)} yield and its parts", x=0.01, ha="left")
    figure.supxlabel(includes, x=0.01, ha="left", fontsize="medium")
    return figure


def _grid(
    names: Any, columns: int, height: float, longest_title: int = 40
) -> tuple[Figure, list[Axes]]:
    """One titled panel a name, up to ``MOST_PANELS``."""
    names = list(names)[:MOST_PANELS]
    columns = min(columns, len(names))
    rows = math.ceil(len(names) / columns)
    figure = Figure(figsize=(9, 0.4 + height * rows), layout="constrained")
    panels = [figure.add_subplot(rows, columns, place + 1) for place in range(len(names))]
    for axes, name in zip(panels, names, strict=True):
        axes.set_title(str(name)[:longest_title])
    return figure, panels


def _across(table: pd.DataFrame) -> Any:
    """Maturities, or dates as fractional years."""
    if not isinstance(table.index, pd.PeriodIndex):
        return table.index
    return table.index.year + (table.index.asfreq("M", "S").month - 1) / 12


def _whole_years(axes: Axes, table: pd.DataFrame) -> None:
    if isinstance(table.index, pd.PeriodIndex):
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))


def _panels(
    lines: pd.DataFrame, lower: pd.DataFrame | None, upper: pd.DataFrame | None, unit: str
) -> Figure:
    figure, panels = _grid([str(name).replace("_", " ") for name in lines], 2, 2.3)
    for axes, name in zip(panels, lines, strict=False):
        if lower is not None and upper is not None and name in lower:
            axes.fill_between(_across(lines), lower[name], upper[name], alpha=0.3, linewidth=0)
        axes.plot(_across(lines), lines[name].to_numpy())
        _whole_years(axes, lines)
        axes.set(ylabel=unit, xlabel="years" if lines.index.name == "maturity" else "")
    return figure


def _shown_maturities(fit: Fit) -> list[float]:
    years = fit.data.maturities
    places = np.unique(np.linspace(0, len(years) - 1, _MOST_CURVES).round().astype(int))
    return [years[place] for place in places]


def _fitted(fit: Fit) -> Figure:
    observed, fitted = 100 * fit.data.to_frame(), 100 * fit.decompose()["fitted"]
    years = _shown_maturities(fit)
    figure, panels = _grid(map(to_label, years), 2, 2.0)
    for axes, maturity in zip(panels, years, strict=True):
        axes.plot(_across(observed), observed[maturity], color="0.7", lw=2.5, label="observed")
        axes.plot(_across(observed), fitted[maturity], color="black", lw=0.8, label="fitted")
        axes.set_ylabel(_PERCENT)
        _whole_years(axes, observed)
    panels[0].legend()
    return figure


def _residuals(fit: Fit) -> Figure:
    residuals = 1e4 * fit.residuals()[_shown_maturities(fit)].rename(columns=to_label)
    return _panels(residuals, None, None, "basis points")


def _loadings(fit: Fit) -> Figure:
    years = tuple(sorted(fit.data.maturities))
    design = np.asarray(fit.equilibrium.state_space(years, fit.data.frequency).design)
    names = fit.equilibrium.names_of_states(design.shape[1])
    table = pd.DataFrame(design, pd.Index(years, name="maturity"), names)
    return _panels(table.iloc[:, :_MOST_STATES], None, None, "")


def _histograms(draws: pd.DataFrame, marks: pd.Series | None) -> Figure:
    figure, panels = _grid(draws, 3, 1.8)
    for axes, (name, column) in zip(panels, draws.items(), strict=False):
        values = column.to_numpy()[np.isfinite(column)]
        if values.size and np.ptp(values) > 1e-12 * np.abs(values).max():
            axes.hist(values, bins=min(40, 5 + len(values) // 10), color="tab:blue", alpha=0.6)
        elif values.size:
            axes.axvline(values[0], color="tab:blue", linewidth=4)
        if marks is not None:
            axes.axvline(marks[str(name)], color="black")
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=4)
    return figure


def _traces(draws: pd.DataFrame) -> Figure:
    figure, panels = _grid(draws, 3, 1.8)
    for axes, (_, column) in zip(panels, draws.items(), strict=False):
        axes.plot(column.unstack("chain").to_numpy(), linewidth=0.4, alpha=0.7)
    return figure
