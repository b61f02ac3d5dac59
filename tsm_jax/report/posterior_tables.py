"""Posterior draws and the effects of official demand as tables for a terminal."""

from collections.abc import Mapping

import pandas as pd
from rich.console import Group

from tsm_jax.data.maturities import to_label
from tsm_jax.models.registry import name_of
from tsm_jax.report import wording
from tsm_jax.report.tables import as_text, describe, four_digits, printed, text_table
from tsm_jax.sampling.result import Posterior

DIAGNOSTICS = {"rhat": 3, "ess_bulk": 0, "ess_tail": 0, "cd": 2}  # The decimals of each.

_REGRESSIONS = {
    "coefficients": "The demand factor on the measures",
    "residual": "Unexplained demand on other variables",
}
_EFFECTS = {"effects": "Effects on yields", "scenario": "The scenario's effect on yields"}


def posterior_table(posterior: Posterior) -> pd.DataFrame:
    """Return a posterior's summary, with each parameter in its declared unit."""
    summary = posterior.summary().rename(columns=wording.ENDS)
    summary = summary[[*summary.columns.drop(list(DIAGNOSTICS)), *DIAGNOSTICS]]
    return wording.in_declared_units(posterior.fit.model.declarations(), summary, DIAGNOSTICS)


def posterior_report(posterior: Posterior) -> Group:
    """Return what ``tsm sample`` prints: each parameter's posterior and its diagnostics."""
    fit, (sampler, chains, draws, *_) = posterior.fit, posterior.settings
    table = posterior_table(posterior)
    rows = as_text(table)
    for name, decimals in DIAGNOSTICS.items():
        rows[name.replace("_", " ")] = [f"{value:.{decimals}f}" for value in table[name]]
    lines = [
        f"Posterior of the {name_of(type(fit.model))} model, by {sampler}",
        describe(fit.data),
        f"{chains} chains of {draws:,} draws; {posterior.divergences:,} divergences; "
        f"{posterior.failed:,} failed solves",
    ]
    if flat := [name for name in fit.free if name not in posterior.priors]:
        lines.append(f"Flat priors on {', '.join(flat)}")
    if (evidence := posterior.log_marginal_likelihood) is not None:
        error = posterior.log_marginal_likelihood_error
        lines.append(
            f"Log marginal likelihood {evidence:.3f}" + (f" ± {error:.3f}" if error else "")
        )
    return printed(*lines, text_table("parameter", rows))


def demand_report(heading: str, tables: Mapping[str, pd.DataFrame]) -> Group:
    """Return what ``tsm official-demand`` prints.

    Args:
        heading: the first line.
        tables: the regressions and the effects, by name. Effects are printed in basis points, with
            a column for each maturity.
    """
    parts: list = [heading]
    for name, title in _REGRESSIONS.items():
        if name in tables:
            shown = tables[name].drop(columns=["ess_bulk", "ess_tail"], errors="ignore")
            parts += [title, text_table("term", shown.map(four_digits))]
    for name, title in _EFFECTS.items():
        if name in tables:
            parts += [f"{title}, in basis points", text_table("", _by_maturity(tables[name]))]
    return printed(*parts)


def _by_maturity(effects: pd.DataFrame) -> pd.DataFrame:
    rows: dict[str, dict[str, str]] = {}
    for row in effects.reset_index().to_dict("records"):
        label = f"{row['episode']}: {row['measure']}" if "episode" in row else "effect"
        mean, lower, upper = (round(1e4 * row[name]) for name in ("mean", "lower", "upper"))
        rows.setdefault(label, {})[to_label(row["maturity"])] = f"{mean} ({lower}, {upper})"
    return pd.DataFrame.from_dict(rows, orient="index")
