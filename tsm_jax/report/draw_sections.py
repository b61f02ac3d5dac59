"""What a page says of a bootstrap, a posterior and a Monte Carlo study."""

import math
from collections.abc import Callable, Mapping

import pandas as pd

from tsm_jax.core.parameters import Declaration
from tsm_jax.data.maturities import to_label
from tsm_jax.report import charts, study_plots, wording
from tsm_jax.report.charts import MOST_CURVES, MOST_PANELS, Chart
from tsm_jax.report.page import Page, Section, Verdict
from tsm_jax.report.posterior_tables import DIAGNOSTICS, posterior_table
from tsm_jax.report.study_tables import COVERAGE, unit_of_statistic
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

_MCSE = "MCSE is the Monte Carlo standard error, which more replications would reduce."
_TRACE_DRAWS = 250


def of_bootstrap(result: Bootstrap) -> Section:
    """Return the section with a bootstrap's biases, standard errors, intervals and histograms."""
    declared = result.fit.model.declarations()
    summary = wording.in_declared_units(declared, result.summary().rename(columns=wording.ENDS))
    draws = wording.in_declared_units(declared, result.draws.T).T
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


def of_posterior(posterior: Posterior, premia: Mapping[str, Chart]) -> Section:
    """Return the section with a posterior's summary, priors, histograms and chains.

    Args:
        posterior: the draws.
        premia: a chart of the premia by its caption, if the first screen's bands are not from here.
    """
    table, declared = posterior_table(posterior), posterior.fit.model.declarations()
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
    draws = wording.in_declared_units(declared, posterior.draws.T).T
    step = math.ceil(length / _TRACE_DRAWS)
    chain, draw = (draws.index.get_level_values(level) for level in ("chain", "draw"))
    thinned = f"One draw in {step} is shown. " * (step > 1)
    thinned += f"These are the first {MOST_CURVES} chains. " * (chains > MOST_CURVES)
    traces = charts.traces(draws[(chain < MOST_CURVES) & (draw % step == 0)])
    first = _first(draws.shape[1])
    rounded = {name: wording.rounded(table[name], n) for name, n in DIAGNOSTICS.items()}
    return Section(
        "Diagnostics: the posterior",
        notes,
        tables={
            "The posterior of each parameter": wording.headed(table.assign(**rounded)),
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


def study_page(study: MonteCarlo, declared: Mapping[str, Declaration]) -> Page:
    """Return the page of a Monte Carlo study.

    Args:
        study: the study.
        declared: the declarations of its model's parameters, for their units, if they are known.
    """
    design, names = study.design, study.main_columns

    def unit_of(name: str) -> str:
        if not study.has_truth:
            return unit_of_statistic(name)
        return wording.declared_unit(declared, name.removeprefix("std_error[").rstrip("]"))

    files = {"Study": study.summary().rename(columns=wording.ENDS)}
    shown = {}
    if study.has_truth:
        files["Accuracy"] = study.accuracy()
        caption = (
            f"Accuracy of the estimates, and coverage of their {100 * design['level']:g}% intervals"
        )
        shown[caption] = _scaled(files["Accuracy"], unit_of, COVERAGE, declared)
    summary = _scaled(study.summary(), unit_of, ["count"], declared)
    errors = summary.columns.str.startswith("MCSE")
    shown["Each statistic over the replications"] = summary.loc[:, ~errors]
    draws, points = wording.in_units(study_plots.first_draws(study).T, unit_of).T, design["grid"]
    note = "These are at the first point of the grid. " * (len(points) > 1)
    truth = wording.in_units(pd.DataFrame([study.truths[0]], columns=names).T, unit_of)[0]
    marks = {name: None if pd.isna(value) else value for name, value in truth.items()}
    note += "A rule marks the true value. " * truth.notna().any().item()
    chart = Chart(charts.histograms(draws, marks), note + _first(len(names)), small=True)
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
    table: pd.DataFrame, unit_of: Callable, unitless: list[str], declared: Mapping[str, Declaration]
) -> pd.DataFrame:
    """A study's table with its rows, and the values of its grid, in the page's units."""
    *grid, names = (table.index.get_level_values(n) for n in range(table.index.nlevels))
    scaled = wording.in_units(table.set_axis(names), unit_of, unitless)
    for place, values in enumerate(grid):
        unit = wording.declared_unit(declared, str(values.name))
        if unit and values.dtype.kind in "fi":
            grid[place] = (values * wording.SCALES[unit]).rename(f"{values.name} ({unit})")
    return wording.headed(scaled).set_axis(pd.MultiIndex.from_arrays([*grid, scaled.index]))


def _first(count: int) -> str:
    return f"These are the first {MOST_PANELS} of {count:,}." if count > MOST_PANELS else ""
