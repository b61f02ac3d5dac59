"""What the study commands ask of the library, and what they report."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.cli.models import _parse_value
from tsm_jax.cli.output import Output
from tsm_jax.core.model import Model
from tsm_jax.errors import InputError
from tsm_jax.inference.result import Fit
from tsm_jax.report import study_tables
from tsm_jax.studies import resampling, restrictions, simulation
from tsm_jax.studies.bias import chosen_entries
from tsm_jax.studies.export import require_exportable
from tsm_jax.studies.grid import GridJob
from tsm_jax.studies.refit_job import Refit
from tsm_jax.studies.runner import Execution, Unfinished


def bootstrap(
    fit_dir: Path,
    replications: int,
    seed: int,
    out: Path,
    overwrite: bool,
    *,
    correct: list[str] | None = None,
    export: Path | None = None,
    **execution: Any,
) -> Output:
    fitted = Fit.load(fit_dir)
    corrected = list(fitted.free) if correct == ["all"] else _names(correct)
    chosen_entries(fitted, corrected)
    require_exportable(export)
    try:
        result = resampling.run_bootstrap(
            fitted, replications, seed, True, out=out, overwrite=overwrite, **execution
        )
    except Unfinished as state:
        return _waiting(state, out, "std_error")
    summary, warnings, model = result.summary().drop(columns="estimate"), result.warnings, None
    fields: dict[str, Any] = {n: fitted.by_name(summary[n].to_numpy()) for n in summary.columns}
    failure = "Fewer than two refits converged." if replications - result.failed < 2 else None
    if corrected and not failure:
        model, share, messages = result.bias_correction(corrected)
        fields |= {"bias_corrected": model.params, "bias_share_removed": share}
        warnings += tuple(messages)
    fields |= _finish(result, seed, out, export, overwrite) | {"warnings": warnings}
    return Output(fields, study_tables.bootstrap_report(result, model), warnings, failure)


def lrtest(
    restricted: Path,
    unrestricted: Path,
    replications: int,
    seed: int,
    export: Path | None,
    **options: Any,
) -> Output:
    fits, execution = map(Fit.load, (restricted, unrestricted)), Execution(progress=True, **options)
    require_exportable(export)
    try:
        result = restrictions.run_test(next(fits), next(fits), replications, seed, execution)
    except Unfinished as state:
        return _waiting(state, execution.out, "p_value")
    names = "statistic", "degrees_of_freedom", "p_value", "p_value_mcse", "chi_squared_p_value"
    fields = {name: getattr(result, name) for name in names}
    fields |= _finish(result, seed, execution.out, export, execution.overwrite)
    failure = "Every replication failed." if result.failed == replications else None
    return Output(fields, study_tables.ratio_report(result), result.warnings, failure)


def choose_statistic(
    name: str, fix: list[str] | None, free: list[str] | None, objective: Any
) -> Refit | str:
    if name == "refit":
        return Refit(fixed=_names(fix), free=_names(free), objective=objective)
    if fix or free or objective:
        raise InputError("--fix, --free and --objective apply only with --statistic refit.")
    return name


def make_study(
    model: Model,
    statistic: Refit | str,
    periods: str,
    seed: int,
    sweeps: list[str] | None,
    maturities: str | None,
    frequency: Any,
) -> GridJob:
    grid: dict[str, list[Any]] = {}
    for sweep in sweeps or []:
        name, _, text = (part.strip() for part in sweep.partition("="))
        if not (name and text) or name in grid:
            raise InputError(f"--grid takes NAME=A,B, once for each name, not {sweep!r}.")
        grid[name] = _parse_list(text)
    lengths = _parse_list(periods)
    swept = lengths[0] if len(lengths) == 1 else lengths
    return simulation.make_job(model, statistic, swept, seed, grid, maturities, frequency)


def montecarlo(job: GridJob, replications: int, export: Path | None, **options: Any) -> Output:
    execution = Execution(progress=True, **options)
    require_exportable(export)
    try:
        result = simulation.run_monte_carlo(job, replications, execution)
    except Unfinished as state:
        return _waiting(state, execution.out, "mean", "std")
    design, summary = result.design, result.summary()
    accuracy = result.accuracy() if design["statistic"] == "refit" else None
    fields = _by_point(summary) | ({} if accuracy is None else _by_point(accuracy))
    fields |= {name: design[name] for name in ("model", "statistic", "periods", "maturities")}
    if design["grid"] != [{}]:
        fields["grid"] = design["grid"]
    fields |= _finish(result, job.seed, execution.out, export, execution.overwrite)
    failure = "No statistic has two finite values." if summary["count"].max() < 2 else None
    report = study_tables.monte_carlo_report(result, job.model, accuracy)
    return Output(fields, report, result.warnings, failure)


def _finish(result: Any, seed: int, out: Any, export: Path | None, overwrite: bool) -> dict:
    """Export the draws if asked, and give the keys that every study has."""
    if export is not None:
        result.export(export, overwrite=overwrite)
    fields = {n: getattr(result, n) for n in ("replications", "failed", "failures", "warnings")}
    return fields | {"complete": True, "seed": seed, "out": str(out)}


def _waiting(state: Unfinished, out: Any, *figures: str) -> Output:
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


def _names(groups: list[str] | None) -> list[str]:
    return [name.strip() for group in groups or [] for name in group.split(",") if name.strip()]


def _parse_list(text: str) -> list[Any]:
    """Values between commas. An array's own commas are inside its brackets."""
    values = _parse_value(f"[{text}]")
    return (
        values if isinstance(values, list) else [_parse_value(p.strip()) for p in text.split(",")]
    )
