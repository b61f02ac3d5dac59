"""What a page says of a bootstrap, a posterior and a Monte Carlo study."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from tsm_jax.core.model import Model
from tsm_jax.core.parameters import Declaration, declared_fields
from tsm_jax.data.maturities import to_label
from tsm_jax.models.registry import MODELS
from tsm_jax.report import charts, plots, tables, wording
from tsm_jax.report.charts import MOST_CURVES, MOST_PANELS, Chart
from tsm_jax.report.page import Page, Section, Verdict
from tsm_jax.report.study_tables import RATE_STATISTICS
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

_ENDS = {"lower": "2.5%", "upper": "97.5%"}
_UNITLESS = ["rhat", "ess_bulk", "ess_tail", "cd"]
_MCSE = "MCSE is the Monte Carlo standard error, which more replications would reduce."
_TRACE_DRAWS = 250


def of_bootstrap(result: Bootstrap) -> Section:
    """Return the section with a bootstrap's biases, standard errors, intervals and histograms."""
    model = result.fit.model
    summary = tables.in_declared_units(model, result.summary()).rename(columns=_ENDS)
    draws = _in_declared_units(model, result.draws)
    histograms = charts.histograms(draws, summary["estimate"].to_dict())
    notes = [
        f"The model was estimated again on samples simulated from the estimate: "
        f"{result.replications:,} replications, {result.failed:,} failed. {_MCSE}"
    ]
    chart = Chart(histograms, f"The black line is the estimate. {_first(draws.shape[1])}", True)
    return Section(
        "Diagnostics: the bootstrap",
        notes,
        tables={"The refits' bias and spread": wording.headed(summary)},
        figures={"Distribution of the refits": chart},
        files={"Bootstrap": summary},
        folded=True,
    )


def of_posterior(posterior: Posterior, premia: Mapping[str, Any]) -> Section:
    """Return the section with a posterior's summary, priors, histograms and chains.

    Args:
        posterior: the draws.
        premia: a chart of the premia by its caption, if the first screen's bands are not from here.
    """
    summary, model = posterior.summary().rename(columns=_ENDS), posterior.fit.model
    table = tables.in_declared_units(model, summary.drop(columns=_UNITLESS))
    table[_UNITLESS] = summary[_UNITLESS].to_numpy()
    named = {name: str(posterior.priors.get(name, "flat")) for name in posterior.fit.free}
    priors = pd.Series(named).rename_axis("parameter").to_frame("prior")
    sampler, chains, length, *_ = posterior.settings
    notes = [
        f"{chains} chains of {length:,} draws by {sampler}; {posterior.divergences:,} divergences; "
        f"{posterior.failed:,} failed solves.",
        "NSE is the numerical standard error of the mean. "
        "R-hat is near one if the chains agree. ESS is the effective number of independent draws. "
        "Geweke's CD compares the two halves of the chains, and should be within about two of "
        "zero.",
    ]
    if (evidence := posterior.log_marginal_likelihood) is not None:
        notes.append(f"The log marginal likelihood is {evidence:.2f}.")
    draws, step = _in_declared_units(model, posterior.draws), math.ceil(length / _TRACE_DRAWS)
    chain, draw = (draws.index.get_level_values(level) for level in ("chain", "draw"))
    thinned = f"One draw in {step} is shown. " * (step > 1)
    thinned += f"These are the first {MOST_CURVES} chains. " * (chains > MOST_CURVES)
    traces = charts.traces(draws[(chain < MOST_CURVES) & (draw % step == 0)])
    first = _first(draws.shape[1])
    digits = zip(_UNITLESS, (3, 0, 0, 2), strict=True)
    rounded = table.assign(**{name: wording.rounded(table[name], n) for name, n in digits})
    return Section(
        "Diagnostics: the posterior",
        notes,
        tables={
            "The posterior of each parameter": wording.headed(rounded),
            "Priors, as they are typed, with rates in decimals": priors,
        },
        figures={
            **{f"{caption}, with posterior bands": chart for caption, chart in premia.items()},
            "Marginal posteriors": Chart(charts.histograms(draws), first, small=True),
            "Each chain": Chart(traces, thinned + first, small=True),
        },
        files={"Posterior": table, "Priors": priors},
        folded=True,
    )


def study_page(study: MonteCarlo, classes: Iterable[Any]) -> Page:
    """Return the page of a Monte Carlo study.

    Args:
        study: the study.
        classes: a user's classes. If the study's model is among them, its units are used.
    """
    design = study.design
    known = MODELS | {getattr(each, "__name__", ""): each for each in classes}
    declared = declared_fields(known[design["model"]]) if design["model"] in known else {}

    def units(names: Iterable[str]) -> list[str]:
        if not study.has_truth:
            return ["%" if name.startswith(RATE_STATISTICS) else "" for name in names]
        return wording.parameter_units(
            declared, (n.removeprefix("std_error[").rstrip("]") for n in names)
        )

    files = {"Study": study.summary().rename(columns=_ENDS)}
    shown = {}
    if study.has_truth:
        files["Accuracy"] = study.accuracy()
        caption = (
            f"Accuracy of the estimates, and coverage of their {100 * design['level']:g}% intervals"
        )
        shown[caption] = _scaled(files["Accuracy"], units, ["coverage", "coverage_mcse"], declared)
    summary = _scaled(study.summary(), units, ["count"], declared)
    errors = summary.columns.str.startswith("MCSE")
    shown["Each statistic over the replications"] = summary.loc[:, ~errors]
    draws, points = plots.first_draws(study), design["grid"]
    note = "These are at the first point of the grid. " * (len(points) > 1)
    chart = Chart(
        charts.histograms(wording.in_units(draws, units(draws.columns))),
        note + _first(len(study.columns)),
        small=True,
    )
    sections = [
        Section(
            "Results",
            [f"A rate is a decimal a year unless its label gives a unit. {_MCSE}"],
            tables=shown,
            files=files,
        ),
        Section("Distributions", figures={"Distribution of each statistic": chart}),
        Section(
            "Diagnostics: Monte Carlo errors",
            tables={"Monte Carlo standard errors": summary.loc[:, errors]},
            files={},
            folded=True,
        ),
    ]
    grid = f", at each of {len(points):,} points of a grid" * (len(points) > 1)
    length = "varying numbers of" if "periods" in points[0] else f"{design['periods']:,}"
    facts = {
        "Source": "Samples simulated from the model",
        "Sample": f"{length} {design['frequency']} dates at "
        f"{', '.join(map(to_label, design['maturities']))}",
        "Design": f"{study.replications:,} replications of {design['statistic']}{grid}",
    }
    verdict = Verdict("good", "No replication failed.")
    if study.warnings:
        cause = "some replications failed" if study.failed else "the code changed during the study"
        verdict = Verdict("caution", f"Use with caution: {cause}.", study.warnings)
    return Page(f"A Monte Carlo study of the {design['model']} model", facts, verdict, sections)


def _scaled(
    table: pd.DataFrame, units: Any, unitless: list[str], declared: Mapping[str, Declaration]
) -> pd.DataFrame:
    """A study's table with its rows, and the values of its grid, in the page's units."""
    *grid, names = (table.index.get_level_values(n) for n in range(table.index.nlevels))
    rates = table.drop(columns=unitless).set_axis(names)
    scaled = wording.in_units(rates.T, units(names)).T
    scaled = scaled.assign(**{name: table[name].to_numpy() for name in unitless})[table.columns]
    levels = []
    for values in grid:
        (unit,) = wording.parameter_units(declared, [str(values.name)])
        if unit and values.dtype.kind in "fi":
            values = (values * tables.SCALES[unit]).rename(f"{values.name} ({unit})")
        levels.append(values)
    index = pd.MultiIndex.from_arrays([*levels, scaled.index.rename(names.name)])
    return wording.headed(scaled).set_axis(index)


def _in_declared_units(model: Model, draws: pd.DataFrame) -> pd.DataFrame:
    return wording.in_units(draws, wording.parameter_units(model.declarations(), draws.columns))


def _first(count: int) -> str:
    return f"These are the first {MOST_PANELS} of {count:,}." if count > MOST_PANELS else ""
