"""What a report says of each kind of result."""

import json

import numpy as np
import pandas as pd

from tsm_jax.core.released import has_equilibrium
from tsm_jax.data.maturities import to_label
from tsm_jax.evaluation.check import Check
from tsm_jax.inference.result import Fit
from tsm_jax.report import plots, tables
from tsm_jax.report.page import Section
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

_ENDS = {"lower": "2.5%", "upper": "97.5%"}
_UNITLESS = ["rhat", "ess_bulk", "ess_tail", "cd"]
_MCSE = "Columns that end in mcse are Monte Carlo standard errors."
_FIRST_PANELS = f"Figures show at most {plots.MOST_PANELS} quantities, in the units of the API."


def of_fit(fit: Fit, parameters: Bootstrap | Posterior | None = None) -> list[Section]:
    """The bands of the decomposition allow for ``parameters``, if they are given."""
    summary = fit.summary()
    estimates = tables.in_declared_units(fit.model, summary.drop(columns="fixed"))
    estimates["status"] = np.where(summary["fixed"], "fixed", "estimated")
    estimates.loc[summary.index.isin(fit.at_bound), "status"] = "at a bound"
    shown = {"Estimates": estimates} | tables.target_tables(fit)
    sections = [
        Section("Estimates", tables.fit_lines(fit), fit.warnings, shown),
        *_paths(fit, parameters),
    ]
    if fit.objective == "regression":  # There was no search.
        return sections
    searches = fit.searches[["outcome", "evaluations", "objective"]]
    note = f"The gradient at the estimate is {fit.gradient_norm:.2g} standard errors long."
    return [*sections, Section("Diagnostics", [note], tables={"Searches": searches})]


def of_check(check: Check | None, fit: Fit) -> Section:
    """A saved check, or how to make one. A report runs none, since that can take a minute."""
    remedy = "Run tsm check FOLDER --save, or fit.check().save(folder), and write the report again."
    if check is None:
        return Section("Check", [f"This report has no verdict on the fit. {remedy}"])
    if check.fit_request != fit.request:
        return Section("Check", warnings=[f"The saved check is of an earlier fit. {remedy}"])
    notes = [check.message, *tables.check_notes(check)]
    return Section("Check", notes, check.problems, {"Check": tables.check_table(check)})


def _paths(fit: Fit, parameters: Bootstrap | Posterior | None) -> list[Section]:
    """The sections that need an equilibrium, or the reason why there are none."""
    if not has_equilibrium(fit.model):
        return [Section("States", ["This model has no solve method, so it has no states to show."])]
    if not fit.has_yields:
        return [Section("States", ["This fit has no yields, so it has no states to show."])]
    if not fit.equilibrium.ok:
        return [Section("States", warnings=[f"No equilibrium. {fit.equilibrium.message}"])]
    errors = 1e4 * fit.residuals().rename(columns=to_label)
    columns = {
        "mean (bp)": errors.mean(),
        "rmse (bp)": (errors**2).mean() ** 0.5,
        "autocorrelation": errors.corrwith(errors.shift()),
        "dates": errors.count(),
    }
    decomposition = plots.decomposition_figure(fit, None, parameters)
    includes = [decomposition.get_supxlabel()]
    if parameters is None:
        includes.append("Save a bootstrap or a posterior beside the fit, and they will.")
    return [
        Section(
            "Fit",
            tables={"Residuals: observed less fitted": pd.DataFrame(columns)},
            figures={
                "Observed and fitted yields": fit.plot("fit"),
                "Residuals": fit.plot("residuals"),
            },
        ),
        Section(
            "States",
            figures={
                "Loadings of yields on the first states": fit.plot("loadings"),
                "The first states, given the whole sample": fit.plot("states"),
            },
        ),
        Section(
            "Decomposition",
            includes,
            figures={"Parts of a yield, with 95% bands": decomposition},
        ),
    ]


def of_bootstrap(result: Bootstrap) -> list[Section]:
    summary = tables.in_declared_units(result.fit.model, result.summary()).rename(columns=_ENDS)
    count = f"{result.replications:,} replications, {result.failed:,} failed."
    figures = {"Refits, with a line at the estimate": result.plot()}
    notes = [count, _MCSE, _FIRST_PANELS]
    return [Section("Bootstrap", notes, result.warnings, {"Bootstrap": summary}, figures)]


def of_posterior(posterior: Posterior) -> list[Section]:
    summary, model = posterior.summary().rename(columns=_ENDS), posterior.fit.model
    table = tables.in_declared_units(model, summary.drop(columns=_UNITLESS))
    table[_UNITLESS] = summary[_UNITLESS].to_numpy()
    priors = {name: str(posterior.priors.get(name, "flat")) for name in posterior.fit.free}
    sampler, chains, draws, *_ = posterior.settings
    notes = [
        f"{chains} chains of {draws:,} draws by {sampler}; {posterior.divergences:,} divergences; "
        f"{posterior.failed:,} failed solves.",
        _FIRST_PANELS,
    ]
    if (evidence := posterior.log_marginal_likelihood) is not None:
        notes.append(f"The log marginal likelihood is {evidence:.2f}.")
    kinds = {"Marginal posteriors": "histograms", "Each chain": "traces"}
    if has_equilibrium(model):
        kinds |= {
            f"{k.capitalize()}, with 95% credible bands": k
            for k in ("loadings", "states", "decomposition")
        }
    shown = {
        "Posterior": table,
        "Priors": pd.Series(priors).rename_axis("parameter").to_frame("prior"),
    }
    figures = {caption: posterior.plot(kind) for caption, kind in kinds.items()}
    return [Section("Posterior", notes, posterior.warnings, shown, figures)]


def of_study(study: MonteCarlo) -> list[Section]:
    shown = {"Study": study.summary().rename(columns=_ENDS)}
    if study.has_truth:
        shown["Accuracy"] = study.accuracy()
    notes = [
        f"{study.replications:,} replications at each point of the grid; {study.failed:,} failed.",
        f"Rates are decimals a year. {_MCSE}",
        _FIRST_PANELS,
    ]
    figures = {"Distributions at the first point of the grid": study.plot()}
    return [Section("Monte Carlo study", notes, study.warnings, shown, figures)]


def reproduction(results: list, folder: str, classes: list[str]) -> Section:
    """Python that repeats each result from what its folder holds."""
    lines = ["import jax", "import tsm_jax as tsm"]
    for result in results:
        own = (
            f", classes=[{', '.join(classes)}]"
            if classes and not isinstance(result, MonteCarlo)
            else ""
        )
        lines += ["", f"saved = tsm.{type(result).__name__}.load({folder!r}{own})"]
        if isinstance(result, Fit):
            lines += _repeating(result)
        elif isinstance(result, Bootstrap):
            lines.append(f"tsm.bootstrap(saved.fit, {result.replications}, seed={result.seed})")
        elif isinstance(result, Posterior):
            settings = ", ".join(f"{k}={v!r}" for k, v in result.settings._asdict().items())
            lines.append(f"settings = dict({settings})")
            lines.append(
                "tsm.sample(saved.fit, key=jax.random.key(0), priors=saved.priors, **settings)"
            )
        else:
            design = {k: v for k, v in result.design.items() if k not in ("columns", "checksum")}
            lines += [f"# {name}: {json.dumps(value)[:500]}" for name, value in design.items()]
    note = (
        "The saved folder holds the data and settings. A fit restarts from its estimates, and "
        "posterior draws repeat exactly only with the original seed."
    )
    return Section("How to reproduce it", [note], code="\n".join(lines))


def _repeating(fit: Fit) -> list[str]:
    if fit.estimated_on:
        return ["# Its parameters were estimated on other data.", "fit = saved.apply(saved.data)"]
    if fit.objective == "regression":
        return ["fit = tsm.fit(saved.model, saved.data)"]
    arguments = [
        "saved.model",
        "saved.data" if fit.has_yields else "None",
        f"fixed={[name for name in fit.model.params if name not in fit.free]}",
        "free=saved.free",
        f"objective={fit.objective!r}",
        "moments=saved.targets" if fit.targets else "priors=saved.priors",
        *(["anchors=saved.anchors"] if fit.anchors else []),
        f"starts={len(fit.searches)}",
    ]
    return ["fit = tsm.fit(", *(f"    {each}," for each in arguments), ")"]
