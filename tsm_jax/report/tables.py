"""Results as tables for a terminal."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from tsm_jax.core.model import Model
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.evaluation.check import Check, is_rate
from tsm_jax.evaluation.profile import Profile
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import name_of
from tsm_jax.report import exports

SCALES = {"": 1, "%": 100, "bp": 10_000}
_RATES = ("_yield", "_std", "_dispersion", "_mean")  # Endings of the figures that are rates.
_SAME_MAXIMUM = 0.01
_ERRORS = {
    "independent": "",
    "persistent": " with persistent pricing errors",
    "by-maturity": " with persistent pricing errors that differ by maturity",
}
_METHODS = {
    "likelihood": "Maximum likelihood",
    "posterior": "Posterior mode",
    "moments": "Method of moments",
    "regression": "Regressions",
}


def solution_report(
    model: Model, maturities: tuple[float, ...], figures: Mapping[str, Any]
) -> Group:
    """Return what ``tsm solve`` prints, with rates in percent.

    Args:
        model: the model that was solved.
        maturities: in years.
        figures: values by name. Those with one value for each maturity form a table, and the
            others follow it.
    """
    shown = _in_percent(figures)
    curves = {name: value for name, value in shown.items() if value.shape == (len(maturities),)}
    lines = [Text(_line(name, value)) for name, value in shown.items() if name not in curves]
    rows = pd.DataFrame(curves, list(map(to_label, maturities))).map("{:.4f}".format)
    title = Text(f"Equilibrium of the {name_of(type(model))} model")
    return Group(title, _table("maturity", rows), *lines)


def fit_lines(fit: Fit) -> list[str]:
    """Return lines of text that give a fit's method, its data, and how its search ended."""
    lines = [
        f"{_METHODS[fit.objective]}, {name_of(type(fit.model))} model{_ERRORS[fit.errors]}",
        _describe(fit.data) if fit.has_yields else "No data: the targets were typed in",
    ]
    if fit.objective != "regression":
        lines += [_height(fit), _ending(fit)]
    if fit.estimated_on:
        lines.append(f"Estimated on {fit.estimated_on}, and then {derivation(fit)}")
    if sampled := sum(anchor.centre is None and not anchor.prior for anchor in fit.anchors):
        lines.append(
            f"{sampled} of {len(fit.anchors)} anchors are centred on the sample, which is thus "
            "used twice; the bootstrap allows for that, and these standard errors do not"
        )
    if fit.at_bound:
        lines.append(f"Set by a bound, and so without standard errors: {', '.join(fit.at_bound)}")
    lines += [f"Identified instead: {name} = {value:.4g}" for name, value in fit.identified.items()]
    return lines


def _ending(fit: Fit) -> str:
    if not fit.converged:
        return "NOT CONVERGED"
    reached = fit.searches.loc[fit.searches["outcome"] == "converged", "objective"]
    best = reached > reached.max() - _SAME_MAXIMUM
    line = f"Converged: {best.sum()} of {len(fit.searches)} starts reached this maximum"
    if not best.all():
        line += f"; the next best is {reached.max() - reached[~best].max():.2f} lower"
    return line


def _height(fit: Fit) -> str:
    if (matched := fit.matching) is None:
        line = f"Log-likelihood {fit.log_likelihood:.3f}"
        if fit.objective == "posterior" and not fit.estimated_on:
            line += f", log posterior {fit.log_likelihood + fit.log_prior:.3f}"
        return line
    if np.isnan(matched.p_value):
        return f"{len(matched.table)} moments, and no J test"
    return (
        f"{len(matched.table)} moments; J = {matched.j_statistic:.3g} with "
        f"{matched.degrees_of_freedom} degrees of freedom, p = {matched.p_value:.2g}"
    )


def target_tables(fit: Fit) -> dict[str, pd.DataFrame]:
    """Return a fit's table of anchors or of matched moments by title, with rates in percent."""
    if fit.matching:
        return {"Moments": _rates_in_percent(fit.matching.table, 3)}
    return {"Anchors": _rates_in_percent(fit.anchor_summary(), 3)} if fit.anchors else {}


def _rates_in_percent(table: pd.DataFrame, columns: int) -> pd.DataFrame:
    """In the first columns, scale each row that is a rate, and label it so."""
    table, rates = table.copy(), np.array([is_rate(name) for name in table.index])
    table.iloc[rates, :columns] *= 100
    return table.rename(index=lambda name: f"{name} (%)" if is_rate(name) else name)


def fit_report(fit: Fit, figures: Mapping[str, Any]) -> Group:
    """Return what ``tsm fit`` prints.

    Args:
        fit: the fit, whose estimates are given in their declared units.
        figures: further values to print, by name.
    """
    summary = fit.summary()
    rows = _in_units(fit.model, with_hac(fit))
    for status, chosen in (
        ("fixed", summary["fixed"]),
        ("at bound", summary.index.isin(fit.at_bound)),
    ):
        rows.iloc[np.flatnonzero(chosen), 1:] = [status, *[""] * (rows.shape[1] - 2)]
    lines = fit_lines(fit)
    lines += figure_lines(figures)
    targets = map(labelled_table, target_tables(fit).values())
    return Group(*map(Text, lines), _table("parameter", rows), *targets)


def with_hac(fit: Fit) -> pd.DataFrame:
    """Return the estimates and their standard errors, with the HAC ones if those add anything."""
    table, hac = fit.summary().drop(columns="fixed"), fit.hac_covariance
    if hac is not None and not hac.equals(fit.robust_covariance):
        table["hac_std_error"] = pd.Series(np.sqrt(np.diag(hac)), hac.index)
    return table


def derivation(fit: Fit) -> str:
    """Return what was done to a fit after its estimation, in words."""
    return "corrected for bias" if fit.uncorrected_model else "applied to these data"


def check_table(check: Check) -> pd.DataFrame:
    """Return the check's statistics, with rates in percent and labelled so."""
    table = check.summary().rename(columns={"lower": "2.5%", "upper": "97.5%"})
    return _rates_in_percent(table, 4).rename_axis("statistic")


def check_notes(check: Check) -> list[str]:
    """Return sentences that say how a check's samples were made, and what it left out."""
    origin = "the estimate" if check.source == "fit" else "draws from the posterior"
    return [
        f"{check.samples:,} samples were simulated from {origin}, with the data's length and gaps.",
        *check.notes,
        check.not_tested,
    ]


def check_report(check: Check) -> Group:
    """Return what ``tsm check`` prints: the statistics, the verdict and the problems."""
    problems = (f"- {problem}" for problem in check.problems)
    table = labelled_table(check_table(check))
    return Group(
        table, *map(Text, [*check_notes(check), "", check.message, *problems, *check.advice])
    )


def profile_report(profile: Profile) -> Group:
    """Return what ``tsm profile`` prints: the objective over the grid, and the interval."""
    table = profile.summary()[["objective", "drop", "outcome", "at_bound"]]
    table = table.set_axis(pd.Index([f"{value:.5g}" for value in table.index], name=profile.name))
    lower, upper = (
        f"{e:.5g}" if np.isfinite(e) else "open" for e in (profile.lower, profile.upper)
    )
    lines = [
        f"{profile.name} is {profile.estimate:.5g} at the estimate. Rates are decimals a year.",
        f"{100 * profile.level:g}% interval: {lower} to {upper}",
    ]
    return Group(labelled_table(table), *map(Text, lines))


def figure_lines(figures: Mapping[str, Any]) -> list[str]:
    """Return a line of text for each named value, with rates in percent."""
    return [_line(name, value) for name, value in _in_percent(figures).items()]


def _in_percent(figures: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Figures by their printed labels, with rates in percent."""
    scales = {name: (100, " (%)") if name.endswith(_RATES) else (1, "") for name in figures}
    return {
        name.replace("_", " ") + unit: scale * np.asarray(figures[name])
        for name, (scale, unit) in scales.items()
    }


def _line(label: str, value: np.ndarray) -> str:
    rows = (
        ", ".join("n/a" if np.isnan(entry) else f"{entry:.4f}" for entry in row.flat)
        for row in np.atleast_2d(value)
    )
    return f"{label.capitalize()}: {'; '.join(rows)}"


def _describe(data: Panel) -> str:
    return f"{data.description}; {np.isnan(data.yields).sum():,} missing"


def in_declared_units(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table with each parameter's row in the unit that the model declares for it.

    Args:
        model: the model.
        table: a row for each parameter, or for each entry of one, in decimals.

    Returns:
        The scaled table. A scaled row's label ends in its unit, as in ``sigma_r (%)``.
    """
    units = [model.declarations()[label.partition("[")[0]].unit for label in table.index]
    labels = [f"{n} ({u})" if u else n for n, u in zip(table.index, units, strict=True)]
    scaled = table.mul([SCALES[unit] for unit in units], axis=0)
    return scaled.set_axis(pd.Index(labels, name="parameter"))


def _in_units(model: Model, table: pd.DataFrame) -> pd.DataFrame:
    """The same as text."""
    text = in_declared_units(model, table).map(_figure)
    return text.rename(columns=lambda name: name.replace("_", " "))


def _figure(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.4g}"


def labelled_table(table: pd.DataFrame) -> Table:
    """Return any DataFrame as a table for a terminal, with the digits of ``exports.shown``."""
    labels = [", ".join(row) if isinstance(row, tuple) else row for row in table.index]
    corner = ", ".join(map(str, table.index.names))
    return _table(corner, table.astype(object).map(exports.shown).set_axis(labels))


def _table(corner: str, rows: pd.DataFrame) -> Table:
    def cells(values: Iterable) -> list[Text]:
        return [Text(str(value)) for value in values]

    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for index, header in enumerate(cells([corner, *rows.columns])):
        table.add_column(header, justify="right" if index else "left", overflow="fold")
    for label, row in rows.iterrows():
        table.add_row(*cells([label, *row]))
    return table
