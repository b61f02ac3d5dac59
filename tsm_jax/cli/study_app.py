"""The arguments of the commands that repeat a computation on simulated samples."""

import contextlib
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Annotated, Any

from typer import Argument, Exit, Option, Typer

from tsm_jax.cli import options
from tsm_jax.cli.options import Folder, Json, Overwrite, Seed, load
from tsm_jax.errors import InputError

Replications = Annotated[int, Option("--replications", "-n", help="The samples to simulate.")]
BatchSize = Annotated[int | None, Option(help="The most replications in one saved batch.")]
Device = Annotated[str | None, Option(help="cpu or gpu; a GPU by default, if there is one.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Shard = Annotated[
    str | None, Option(metavar="I/N", help="Run one of N shares; I counts from 0 or from 1.")
]
Export = Annotated[Path | None, Option(help="Also write every draw to this .csv or .parquet file.")]

_INTERRUPTED = 130  # The shell's exit code for Ctrl-C.


def register(app: Typer) -> None:
    for command in (bootstrap, lrtest, montecarlo):
        app.command()(command)


def bootstrap(
    fit_dir: Annotated[Path, Argument(help="A folder saved by `tsm fit`.")],
    out: Folder,
    replications: Replications = 1000,
    seed: Seed = 0,
    correct: Annotated[
        list[str] | None, Option(metavar="A,B", help="Parameters to correct for bias, or all.")
    ] = None,
    batch_size: BatchSize = None,
    device: Device = None,
    scheduler: Scheduler = None,
    shard: Shard = None,
    export: Export = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Simulate from a fit and refit each sample, for standard errors, bias and intervals."""
    with _study(batch_size, device, scheduler, shard) as (commands, execution):
        request = fit_dir, replications, seed, out, overwrite
        commands.bootstrap(*request, correct=correct, export=export, **execution).emit(json)


def lrtest(
    restricted: Annotated[Path, Argument(help="A fit with the tested parameters fixed.")],
    unrestricted: Annotated[Path, Argument(help="A fit to the same data with them free.")],
    out: Folder,
    replications: Replications = 999,
    seed: Seed = 0,
    batch_size: BatchSize = None,
    device: Device = None,
    scheduler: Scheduler = None,
    shard: Shard = None,
    export: Export = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Test restrictions by the bootstrap distribution of the likelihood ratio."""
    with _study(batch_size, device, scheduler, shard) as (commands, execution):
        request = restricted, unrestricted, replications, seed, export
        commands.lrtest(*request, out=out, overwrite=overwrite, **execution).emit(json)


def montecarlo(
    model: options.Model,
    periods: Annotated[str, Option(metavar="T", help="The sample length, or several: 80,168.")],
    out: Folder,
    replications: Replications = 1000,
    statistic: Annotated[str, Option(help="moments, regressions or refit.")] = "moments",
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=A,B", help="Sweep a parameter or an option.")
    ] = None,
    params: options.Params = None,
    settings: options.Settings = None,
    solver: options.Solver = None,
    order: options.Order = None,
    closure: options.Closure = None,
    maturities: options.Maturities = None,
    frequency: Annotated[str | None, Option(help="monthly, quarterly or annual.")] = None,
    fix: Annotated[list[str] | None, Option(metavar="A,B", help="Refit: more to hold.")] = None,
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Refit: more to estimate.")
    ] = None,
    objective: Annotated[str | None, Option(help="Refit: likelihood or posterior.")] = None,
    seed: Seed = 0,
    batch_size: BatchSize = None,
    device: Device = None,
    scheduler: Scheduler = None,
    shard: Shard = None,
    export: Export = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Simulate a model many times, and summarise a statistic of the samples."""
    with _study(batch_size, device, scheduler, shard) as (commands, execution):
        flags = {"solver": solver, "order": order, "closure": closure}
        built = load("models").build_model(model, params, settings, **flags)
        chosen = commands.choose_statistic(statistic, fix, free, objective)
        job = commands.make_study(built, chosen, periods, seed, grid, maturities, frequency)
        request = job, replications, export
        commands.montecarlo(*request, out=out, overwrite=overwrite, **execution).emit(json)


@contextlib.contextmanager
def _study(
    batch_size: int | None, device: str | None, scheduler: str | None, shard: str | None
) -> Iterator[tuple[ModuleType, dict[str, Any]]]:
    """Yields the commands, and the options that say where to run. Ctrl-C says what was saved."""
    execution: dict[str, Any] = {"batch_size": batch_size, "device": device, "client": scheduler}
    if shard is not None:
        if not (parts := re.fullmatch(r"(\d{1,9})/(\d{1,9})", shard.strip())):
            raise InputError(f"--shard takes I/N, such as 1/3, not {shard!r}.")
        execution["shard"] = int(parts[1]), int(parts[2])
    if device == "cpu":
        os.environ.setdefault("JAX_PLATFORMS", "cpu")  # Or JAX would reserve a GPU's memory.
    try:
        yield load("study_commands"), execution
    except KeyboardInterrupt as stop:
        print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
        raise Exit(_INTERRUPTED) from None
