"""What the study commands ask of the library, and what they report."""

import functools
from collections.abc import Callable
from typing import Any, get_args

import numpy as np
import pandas as pd

from tsm_jax.cli.flags import BootstrapFlags, LRTestFlags, MonteCarloFlags
from tsm_jax.cli.models import build_model
from tsm_jax.cli.options import FitOptions, ModelOptions, StudyOptions
from tsm_jax.cli.output import Output, figures_by_name
from tsm_jax.cli.parsing import names, parse_value
from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.errors import InputError
from tsm_jax.inference.result import Fit
from tsm_jax.report import study_tables
from tsm_jax.runtime.execution import Unfinished
from tsm_jax.studies import resampling, restrictions, simulation
from tsm_jax.studies.bias import chosen_entries
from tsm_jax.studies.export import require_exportable
from tsm_jax.studies.refit_options import Refit

Command = Callable[[Any], Output]


def _study(*figures: str) -> Callable[[Command], Command]:
    """Return a decorator for a study, which can be exported and run by shards.

    Its ``figures`` are null until every shard is in: they would depend on which had finished.
    """

    def decorate(command: Command) -> Command:
        def run(flags: Any) -> Output:
            require_exportable(flags.study.export)
            try:
                return command(flags)
            except Unfinished as state:
                out = str(flags.study.out)
                fields = {"complete": False, "replications": state.saved, "out": out}
                advice = "When all are done, run the command without --shard for the summary."
                return Output(fields | dict.fromkeys(("failed", *figures)), f"{state} {advice}")

        return run

    return decorate


@_study("std_error")
def bootstrap(flags: BootstrapFlags) -> Output:
    fitted, replications = Fit.load(flags.fit_dir, classes=flags.classes), flags.replications
    corrected = list(fitted.free) if flags.correct == ["all"] else names(flags.correct)
    chosen_entries(fitted, corrected)
    result = resampling.bootstrap(fitted, replications, **flags.study.keywords())
    summary, warnings, model = result.summary().drop(columns="estimate"), result.warnings, None
    fields = figures_by_name(fitted, summary)
    failure = "Fewer than two refits converged." if replications - result.failed < 2 else None
    if corrected and not failure:
        model, share, messages = result.bias_correction(corrected)
        fields |= {"bias_corrected": model.params, "bias_share_removed": share}
        warnings += tuple(messages)
    fields |= _finish(result, flags.study) | {"warnings": warnings}
    return Output(fields, study_tables.bootstrap_report(result, model), warnings, failure)


@_study("p_value")
def lrtest(flags: LRTestFlags) -> Output:
    load = functools.partial(Fit.load, classes=flags.classes)
    fits = load(flags.restricted), load(flags.unrestricted)
    result = restrictions.likelihood_ratio_test(*fits, flags.replications, **flags.study.keywords())
    fields = {str(name): column.iloc[0] for name, column in result.summary().items()}
    fields |= _finish(result, flags.study)
    failure = "Every replication failed." if result.failed == flags.replications else None
    return Output(fields, study_tables.ratio_report(result), result.warnings, failure)


def _statistic(flags: MonteCarloFlags) -> Refit | dict[str, Refit] | str:
    if flags.statistic != "refit":
        if flags.refit != FitOptions() or flags.estimate:
            raise InputError(
                "Options of a fit, such as --fix and --preset, apply only with --statistic refit."
            )
        return flags.statistic

    def refit(choice: str) -> Refit:
        name, errors = choice, None
        if choice.rpartition("/")[2] in get_args(ErrorKind):
            name, _, errors = choice.rpartition("/")
        other = None if name == flags.model.model else build_model(ModelOptions(name))
        kind: Any = errors or (flags.model.errors if other is None else None)
        return Refit(**flags.refit.keywords(), errors=kind, model=other)

    return {name: refit(name) for name in flags.estimate or ()} or refit(flags.model.model)


@_study("mean", "std")
def montecarlo(flags: MonteCarloFlags) -> Output:
    model = build_model(flags.model)
    statistic = _statistic(flags)
    grid: dict[str, list[Any]] = {}
    for sweep in flags.grid or []:
        name, _, text = (part.strip() for part in sweep.partition("="))
        if not (name and text) or name in grid:
            raise InputError(f"--grid takes NAME=A,B, once for each name, not {sweep!r}.")
        grid[name] = _parse_list(text)
    lengths = _parse_list(flags.periods)
    result = simulation.monte_carlo(
        model,
        statistic,
        flags.replications,
        periods=lengths[0] if len(lengths) == 1 else lengths,
        grid=grid,
        maturities=flags.maturities,
        frequency=flags.frequency,  # type: ignore[arg-type]
        **flags.study.keywords(),
    )
    design, summary = result.design, result.summary()
    accuracy = result.accuracy() if design["statistic"] == "refit" else None
    fields = _by_point(summary) | ({} if accuracy is None else _by_point(accuracy))
    fields |= {name: design[name] for name in ("model", "statistic", "periods", "maturities")}
    if design["grid"] != [{}]:
        fields["grid"] = design["grid"]
    fields |= _finish(result, flags.study)
    failure = "No statistic has two finite values." if summary["count"].max() < 2 else None
    report = study_tables.monte_carlo_report(result, accuracy)
    return Output(fields, report, result.warnings, failure)


def _finish(result: Any, study: StudyOptions) -> dict:
    """Export the draws if asked, and give the keys that every study has."""
    if study.export is not None:
        result.export(study.export, overwrite=study.overwrite)
    fields = {n: getattr(result, n) for n in ("replications", "failed", "failures", "warnings")}
    return fields | {"complete": True, "seed": study.seed, "out": str(study.out)}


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
