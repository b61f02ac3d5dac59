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
from tsm_jax.evaluation.statistics import PRICING_ERRORS
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import name_of
from tsm_jax.report import exports, wording

_RATES = ("_yield", "_std", "_dispersion", "_mean")  # Endings of the figures that are rates.
_SAME_MAXIMUM = 0.01
_ERRORS = {
    "independent": "",
    "persistent": " with persistent pricing errors",
    "by-maturity": " with persistent pricing errors that differ by maturity",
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
    lines = [_line(name, value) for name, value in shown.items() if name not in curves]
    rows = pd.DataFrame(curves, list(map(to_label, maturities))).map("{:.4f}".format)
    title = f"Equilibrium of the {name_of(type(model))} model"
    return printed(title, text_table("maturity", rows), *lines)


def fit_lines(fit: Fit) -> list[str]:
    """Return lines of text that give a fit's method, its data, and how its search ended."""
    lines = [
        f"{fit.estimator.title}, {name_of(type(fit.model))} model{_ERRORS[fit.errors]}",
        describe(fit.data) if fit.has_yields else "No data: the targets were typed in",
    ]
    if fit.estimator.searches:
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
        if fit.estimator.uses_priors and not fit.estimated_on:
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
    if not (fit.matching or fit.anchors):
        return {}
    table = fit.matching.table if fit.matching else fit.anchor_summary()
    title = "Moments" if fit.matching else "Anchors"
    return {title: wording.in_units(table, _unit_of_moment, table.columns[3:])}


def _unit_of_moment(name: str) -> str:
    return "%" if is_rate(name) else ""


def fit_report(fit: Fit, figures: Mapping[str, Any]) -> Group:
    """Return what ``tsm fit`` prints.

    Args:
        fit: the fit, whose estimates are given in their declared units.
        figures: further values to print, by name.
    """
    table = estimates(fit)
    rows = as_text(table.drop(columns="status"))
    for status, word in {"fixed": "fixed", "at a bound": "at bound"}.items():
        rows.loc[table["status"] == status, rows.columns[1:]] = [word, *[""] * (rows.shape[1] - 2)]
    targets = map(labelled_table, target_tables(fit).values())
    return printed(*fit_lines(fit), *figure_lines(figures), text_table("parameter", rows), *targets)


def estimates(fit: Fit) -> pd.DataFrame:
    """Return the estimates and their standard errors in their declared units.

    The HAC errors are there if they add anything. The last column, ``status``, says ``"fixed"`` or
    ``"at a bound"``, and is otherwise blank.
    """
    table, hac = fit.summary(), fit.hac_covariance
    if hac is not None and not hac.equals(fit.robust_covariance):
        table["hac_std_error"] = pd.Series(np.sqrt(np.diag(hac)), hac.index)
    fixed, bound = table.pop("fixed"), table.index.isin(fit.at_bound)
    table["status"] = np.select([bound, fixed], ["at a bound", "fixed"], "")
    return wording.in_declared_units(fit.model.declarations(), table, ["status"])


def derivation(fit: Fit) -> str:
    """Return what was done to a fit after its estimation, in words."""
    return "corrected for bias" if fit.uncorrected_model else "applied to these data"


def check_table(check: Check, errors_in: str = "%") -> pd.DataFrame:
    """Return the check's statistics, with rates in percent and pricing errors in ``errors_in``."""

    def unit_of(name: str) -> str:
        return errors_in if name == PRICING_ERRORS[0] else _unit_of_moment(name)

    table = check.summary().rename(columns=wording.ENDS).rename_axis("statistic")
    return wording.in_units(table, unit_of, table.columns[4:])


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
    return printed(table, *check_notes(check), "", check.message, *problems, *check.advice)


def profile_report(profile: Profile) -> Group:
    """Return what ``tsm profile`` prints: the objective over the grid, and the interval."""
    table = profile.summary()[["objective", "drop", "outcome", "at_bound"]]
    table = table.set_axis(pd.Index([f"{value:.5g}" for value in table.index], name=profile.name))
    lower, upper = (
        f"{e:.5g}" if np.isfinite(e) else "open" for e in (profile.lower, profile.upper)
    )
    return printed(
        labelled_table(table),
        f"{profile.name} is {profile.estimate:.5g} at the estimate. Rates are decimals a year.",
        f"{100 * profile.level:g}% interval: {lower} to {upper}",
    )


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


def describe(data: Panel) -> str:
    return f"{data.description}; {np.isnan(data.yields).sum():,} missing"


def printed(*parts: str | Table) -> Group:
    """Return lines and tables one below the other. A line stays text, and is never markup."""
    return Group(*(Text(part) if isinstance(part, str) else part for part in parts))


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Return one of our own tables with four significant digits, under a terminal's headings."""

    def heading(name: str) -> str:
        return "mcse" if name.endswith("mcse") else wording.ENDS.get(name, name.replace("_", " "))

    return table.map(four_digits).rename(columns=heading)


def four_digits(value: float) -> str:
    return "n/a" if np.isnan(value) else f"{value:.4g}"


def labelled_table(table: pd.DataFrame) -> Table:
    """Return any DataFrame as a table for a terminal, with the digits of ``exports.shown``."""
    labels = [", ".join(row) if isinstance(row, tuple) else row for row in table.index]
    corner = ", ".join(map(str, table.index.names))
    return text_table(corner, table.astype(object).map(exports.shown).set_axis(labels))


def text_table(corner: str, rows: pd.DataFrame) -> Table:
    def cells(values: Iterable) -> list[Text]:
        return [Text(str(value)) for value in values]

    table = Table(box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
    for index, header in enumerate(cells([corner, *rows.columns])):
        table.add_column(header, justify="right" if index else "left", overflow="fold")
    for label, row in rows.iterrows():
        table.add_row(*cells([label, *row]))
    return table
