"""The results of studies as tables for a terminal."""

from functools import partial

import pandas as pd
from rich.console import Group

from tsm_jax.core.model import Model
from tsm_jax.report.tables import as_text, printed, text_table
from tsm_jax.report.wording import declared_unit, in_declared_units, in_units
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.ratio_result import LikelihoodRatioTest
from tsm_jax.studies.result import Bootstrap

COVERAGE = ["coverage", "coverage_mcse"]

_MCSE = "mcse: the Monte Carlo standard error of the figure before it"


def unit_of_statistic(name: str) -> str:
    return "%" if name.startswith(("mean_yield[", "yield_std[")) else ""


def bootstrap_report(result: Bootstrap, corrected: Model | None = None) -> Group:
    """Return what ``tsm bootstrap`` prints, with parameters in their declared units.

    Args:
        result: the bootstrap.
        corrected: the bias-corrected model, whose values then form a last column.
    """
    shown = ["estimate", "bias", "bias_mcse", "std_error", "std_error_mcse", "lower", "upper"]
    summary = result.summary()[shown]
    if corrected is not None:
        summary["corrected"] = result.fit.objective_function.flatten(corrected.params).tolist()
    title = f"Parametric bootstrap: {result.replications:,} replications, {result.failed:,} failed"
    rows = as_text(in_declared_units(result.fit.model.declarations(), summary))
    return printed(title, text_table("parameter", rows), _MCSE)


def ratio_report(result: LikelihoodRatioTest) -> Group:
    """Return what ``tsm lrtest`` prints: the likelihood ratio and its two p-values."""
    return printed(
        f"Likelihood-ratio test: {result.replications:,} replications, {result.failed:,} failed",
        f"Ratio {result.statistic:.3f}; restrictions: {result.degrees_of_freedom}",
        f"Bootstrap p-value {result.p_value:.4f} (Monte Carlo error {result.p_value_mcse:.4f})",
        f"Chi-squared p-value {result.chi_squared_p_value:.4g}",
    )


def monte_carlo_report(result: MonteCarlo, accuracy: pd.DataFrame | None) -> Group:
    """Return what ``tsm montecarlo`` prints, with one table for each point of the grid.

    Args:
        result: the study.
        accuracy: the study's ``accuracy()``, or None to print its summary instead.
    """
    design = result.design
    title = (
        f"Monte Carlo study of the {design['model']} model: {result.replications:,} replications"
        f"{' at each point' if len(design['grid']) > 1 else ''}, {result.failed:,} failed"
    )
    parts: list = [title]
    summary, declared, truths = result.summary(), result.declarations, result.truths
    points = len(design["grid"])
    for place, point in enumerate(design["grid"]):
        labels = {"periods": design["periods"]} | point
        parts.append(", ".join(f"{name} = {value}" for name, value in labels.items()))
        rows = _at_point(summary, place, points)
        if accuracy is not None:
            known = _at_point(accuracy, place, points).dropna(subset="truth")
            if len(known):
                text = as_text(in_declared_units(declared, known, COVERAGE))
                text = text.rename(columns={"coverage": "95% coverage"})
                parts.append(text_table("parameter", text))
            # The estimates of another model have no true values.
            rows = rows.loc[[*truths[place]]].drop(known.index).query("count > 0")
        if len(rows):
            shown = rows[["mean", "mean_mcse", "std", "std_mcse", "lower", "median", "upper"]]
            unit_of = unit_of_statistic if accuracy is None else partial(declared_unit, declared)
            text = as_text(in_units(shown, unit_of))
            text.insert(0, "count", [f"{count:,}" for count in rows["count"]])
            parts.append(text_table("statistic", text))
    return printed(*parts, _MCSE)


def _at_point(table: pd.DataFrame, place: int, points: int) -> pd.DataFrame:
    size = len(table) // points
    return table.set_axis(table.index.get_level_values(-1)).iloc[place * size : (place + 1) * size]
