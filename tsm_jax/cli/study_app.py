"""The arguments of the commands that repeat a computation on simulated samples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from tsm_jax.cli.options import Folder, Json, Overwrite, Seed, load


def register(app: Typer) -> None:
    app.command()(bootstrap)


def bootstrap(
    fit_dir: Annotated[Path, Argument(help="A folder saved by `tsm fit`.")],
    out: Folder,
    replications: Annotated[int, Option("--replications", "-n", help="Samples to refit.")] = 1000,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Simulate from a fit and refit each sample, for standard errors, bias and intervals."""
    load("study_commands").bootstrap(fit_dir, replications, seed, out, overwrite).emit(json)
