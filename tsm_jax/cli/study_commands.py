"""What the study commands ask of the library, and what they report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.cli.models import parse_value
from tsm_jax.cli.options import FitOptions, StudyOptions, names
from tsm_jax.cli.output import Output
from tsm_jax.core.model import Model
from tsm_jax.errors import InputError
from tsm_jax.inference.result import Fit
from tsm_jax.report import study_tables
from tsm_jax.runtime.execution import Unfinished, as_a_step
from tsm_jax.studies import resampling, restrictions, simulation
from tsm_jax.studies.bias import chosen_entries
from tsm_jax.studies.export import require_exportable
from tsm_jax.studies.refit_job import Refit


def bootstrap(
    fit_dir: Path, replications: int, correct: list[str] | None, study: StudyOptions
) -> Output:
    fitted = Fit.load(fit_dir)
    corrected = list(fitted.free) if correct == ["all"] else names(correct)
    chosen_entries(fitted, corrected)
    require_exportable(study.export)
    try:
        with as_a_step():
            result = resampling.bootstrap(fitted, replications, **study.keywords())
    except Unfinished as state:
        return _waiting(state, study.out, "std_error")
    summary, warnings, model = result.summary().drop(columns="estimate"), result.warnings, None
    fields: dict[str, Any] = {n: fitted.by_name(summary[n].to_numpy()) for n in summary.columns}
    failure = "Fewer than two refits converged." if replications - result.failed < 2 else None
    if corrected and not failure:
        model, share, messages = result.bias_correction(corrected)
        fields |= {"bias_corrected": model.params, "bias_share_removed": share}
        warnings += tuple(messages)
    fields |= _finish(result, study) | {"warnings": warnings}
    return Output(fields, study_tables.bootstrap_report(result, model), warnings, failure)


def lrtest(restricted: Path, unrestricted: Path, replications: int, study: StudyOptions) -> Output:
    fits = Fit.load(restricted), Fit.load(unrestricted)
    require_exportable(study.export)
    try:
        with as_a_step():
            result = restrictions.likelihood_ratio_test(*fits, replications, **study.keywords())
    except Unfinished as state:
        return _waiting(state, study.out, "p_value")
    fields = {str(name): column.iloc[0] for name, column in result.summary().items()}
    fields |= _finish(result, study)
    failure = "Every replication failed." if result.failed == replications else None
    return Output(fields, study_tables.ratio_report(result), result.warnings, failure)


def choose_statistic(name: str, refit: FitOptions, errors: Any) -> Refit | str:
    if name == "refit":
        return Refit(**refit.keywords(), errors=errors)
    if refit != FitOptions():
        raise InputError(
            "Options of a fit, such as --fix and --preset, apply only with --statistic refit."
        )
    return name


def montecarlo(
    model: Model,
    statistic: Refit | str,
    replications: int,
    periods: str,
    sweeps: list[str] | None,
    maturities: str | None,
    frequency: Any,
    study: StudyOptions,
) -> Output:
    grid: dict[str, list[Any]] = {}
    for sweep in sweeps or []:
        name, _, text = (part.strip() for part in sweep.partition("="))
        if not (name and text) or name in grid:
            raise InputError(f"--grid takes NAME=A,B, once for each name, not {sweep!r}.")
        grid[name] = _parse_list(text)
    lengths = _parse_list(periods)
    require_exportable(study.export)
    try:
        with as_a_step():
            result = simulation.monte_carlo(
                model,
                statistic,
                replications,
                periods=lengths[0] if len(lengths) == 1 else lengths,
                grid=grid,
                maturities=maturities,
                frequency=frequency,
                **study.keywords(),
            )
    except Unfinished as state:
        return _waiting(state, study.out, "mean", "std")
    design, summary = result.design, result.summary()
    accuracy = result.accuracy() if design["statistic"] == "refit" else None
    fields = _by_point(summary) | ({} if accuracy is None else _by_point(accuracy))
    fields |= {name: design[name] for name in ("model", "statistic", "periods", "maturities")}
    if design["grid"] != [{}]:
        fields["grid"] = design["grid"]
    fields |= _finish(result, study)
    failure = "No statistic has two finite values." if summary["count"].max() < 2 else None
    report = study_tables.monte_carlo_report(result, model, accuracy)
    return Output(fields, report, result.warnings, failure)


def _finish(result: Any, study: StudyOptions) -> dict:
    """Export the draws if asked, and give the keys that every study has."""
    if study.export is not None:
        result.export(study.export, overwrite=study.overwrite)
    fields = {n: getattr(result, n) for n in ("replications", "failed", "failures", "warnings")}
    return fields | {"complete": True, "seed": study.seed, "out": str(study.out)}


def _waiting(state: Unfinished, out: Path, *figures: str) -> Output:
    """No figures until every shard is in: they would depend on which had finished."""
    fields = {"complete": False, "replications": state.saved, "out": str(out)}
    report = f"{state} When all are done, run the command without --shard for the summary."
    return Output(fields | dict.fromkeys(("failed", *figures)), report)


def _by_point(table: pd.DataFrame) -> dict[str, Any]:
    """Each column keyed by the row's name; with a grid, a list of those, one a point."""
    names = table.index.get_level_values(-1).unique()

    def keyed(column: pd.Series) -> Any:
        points = [
            dict(zip(names, row, strict=True))
            for row in np.reshape(column.to_numpy(), (-1, len(names)))
        ]
        return points if table.index.nlevels > 1 else points[0]

    return {str(name): keyed(column) for name, column in table.items()}


def _parse_list(text: str) -> list[Any]:
    """Values between commas. An array's own commas are inside its brackets."""
    values = parse_value(f"[{text}]")
    return values if isinstance(values, list) else [parse_value(p.strip()) for p in text.split(",")]
