"""The Matplotlib figures that the results' ``plot`` methods return."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from tsm_jax.data.maturities import in_years, to_label
from tsm_jax.errors import unknown_name
from tsm_jax.report import charts, paths
from tsm_jax.report.charts import MOST_STATES, PERCENT, Chart, Plot
from tsm_jax.report.drawing import STYLE, ChartFigure, to_figure
from tsm_jax.report.drawing import to_png as to_png
from tsm_jax.report.paths import BAND_DRAWS

if TYPE_CHECKING:
    from tsm_jax.evaluation.profile import Profile
    from tsm_jax.inference.result import Fit
    from tsm_jax.sampling.result import Posterior
    from tsm_jax.studies.result import Bootstrap


def plot_fit(fit: "Fit", kind: str, maturity: float | str | None) -> Figure:
    """Return the figure of ``Fit.plot``.

    Args:
        fit: the fit to draw.
        kind: ``"decomposition"``, ``"fit"``, ``"residuals"``, ``"loadings"`` or ``"states"``.
        maturity: the yield to decompose. None means the data's maturity nearest ten years.
    """
    years = _maturity(fit, maturity)

    def fitted() -> Figure:
        observed = fit.data.to_frame()
        return to_figure(Chart(charts.fitted_plots(observed, paths.fitted_rates(fit))), height=2.0)

    figures = {
        "decomposition": lambda: decomposition_figure(fit, years),
        "fit": fitted,
        "residuals": lambda: to_figure(Chart(charts.error_plots(fit.residuals()))),
        "loadings": lambda: _first_columns(paths.loadings(fit), ""),
        "states": lambda: _first_columns(fit.states(), ""),
    }
    return _chosen(figures, kind)


def plot_posterior(posterior: "Posterior", kind: str, maturity: float | str | None) -> Figure:
    """Return the figure of ``Posterior.plot``. Lines are medians, with 95% bands from 200 draws.

    Args:
        posterior: the draws.
        kind: ``"histograms"``, ``"traces"``, ``"decomposition"``, ``"states"`` or ``"loadings"``.
        maturity: the yield to decompose. None means the data's maturity nearest ten years.
    """

    def banded(table: Any, unit: str) -> Figure:
        return _first_columns(table["median"], unit, table)

    def decomposition() -> Figure:
        years = _maturity(posterior.fit, maturity)
        table = posterior.decompose([years], draws=BAND_DRAWS)
        figure = banded(100 * table.droplevel("maturity", axis=1), PERCENT)
        return _titled(figure, years, table.attrs["includes"])

    figures = {
        "histograms": lambda: _small(charts.histograms(posterior.draws)),
        "traces": lambda: _small(charts.traces(posterior.draws)),
        "decomposition": decomposition,
        "states": lambda: banded(posterior.states(draws=BAND_DRAWS), ""),
        "loadings": lambda: banded(posterior.loadings(draws=BAND_DRAWS), ""),
    }
    return _chosen(figures, kind)


def plot_bootstrap(result: "Bootstrap", kind: str, maturity: float | str | None) -> Figure:
    """Return the figure of ``Bootstrap.plot``.

    Args:
        result: the refits.
        kind: ``"histograms"``, with a line at each estimate, or ``"decomposition"``.
        maturity: the yield to decompose. None means the data's maturity nearest ten years.
    """
    figures = {
        "histograms": lambda: _small(
            charts.histograms(result.draws, result.point_estimate().to_dict())
        ),
        "decomposition": lambda: decomposition_figure(result.fit, maturity, result),
    }
    return _chosen(figures, kind)


def plot_profile(profile: "Profile") -> Figure:
    """Return a figure of the objective over a profile's grid, with the interval's cut-off."""
    title = f"The profile of {profile.name}, with the {100 * profile.level:g}% cut-off"
    failed = "; dotted lines mark refits that failed" if profile.failed else ""
    grid, cutoff = pd.Index(profile.grid, name=profile.name + failed), profile.cutoff
    table = pd.DataFrame({"objective": profile.objective - profile.maximum}, grid)
    plot = Plot(title, table, "objective less its maximum", reference=cutoff - profile.maximum)
    figure = to_figure(Chart([plot]), height=3.5)
    figure.axes[0].lines[0].set_marker("o")
    for value in grid[np.isnan(profile.objective)]:
        figure.axes[0].axvline(value, color="tab:red", linestyle=":")
    return figure


def decomposition_figure(
    fit: "Fit", maturity: float | str | None, parameters: "Bootstrap | Posterior | None" = None
) -> Figure:
    """Return a figure of each part of one yield over time, in percent a year, with 95% bands.

    Args:
        fit: the fit to draw.
        maturity: the yield to decompose. None means the data's maturity nearest ten years.
        parameters: where the bands' parameters are drawn from, as for ``Fit.decompose_bands``.

    Returns:
        The figure. A line beneath it says what the bands allow for.
    """
    years = _maturity(fit, maturity)
    parts = fit.decompose([years]).droplevel("maturity", axis=1)
    table = fit.decompose_bands([years], draws=paths.PREMIUM_DRAWS, parameters=parameters)
    plots = charts.line_plots(100 * parts, PERCENT, 100 * table.droplevel("maturity", axis=1))
    return _titled(to_figure(Chart(plots)), years, table.attrs["includes"])


def lines_figure(
    panels: Mapping[str, pd.DataFrame], unit: str, *, columns: int = 2, log: bool = False
) -> ChartFigure:
    """Return a figure with a panel for each table, and a line for each of its columns.

    Args:
        panels: tables by title. Columns called ``lower`` and ``upper`` make a band.
        unit: the label of every vertical axis.
        columns: the number of panels in a row.
        log: whether the vertical axes are logarithmic.
    """
    plots = [Plot(str(title), table, unit, log=log) for title, table in panels.items()]
    return to_figure(Chart(plots), columns, 2.5)


def _chosen(figures: Mapping[str, Callable[[], Figure]], kind: str) -> Figure:
    if kind not in figures:
        raise unknown_name("plot", kind, figures)
    return figures[kind]()


def _maturity(fit: "Fit", maturity: float | str | None) -> float:
    if maturity is None:
        return charts.nearest_ten_years(fit.data.maturities)
    return in_years([maturity])[0]


def _titled(figure: Figure, maturity: float, includes: str) -> Figure:
    with mpl.rc_context(STYLE):
        figure.suptitle(f"The {to_label(maturity)} yield and its parts", x=0.01, ha="left")
        figure.supxlabel(includes, x=0.01, ha="left", fontsize="medium", wrap=True)
    return figure


def _first_columns(lines: pd.DataFrame, unit: str, bands: Any = None) -> Figure:
    return to_figure(Chart(charts.line_plots(lines.iloc[:, :MOST_STATES], unit, bands)))


def _small(plots: list[Plot]) -> Figure:
    return to_figure(Chart(plots, small=True), 3, 1.8)
