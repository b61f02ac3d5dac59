"""The arguments of the commands that check a fit."""

from collections.abc import Callable
from typing import Annotated

from typer import Option

from tsm_jax.cli.options import Device, FitFolder, Json, Overwrite, Seed
from tsm_jax.cli.startup import loading


def check(
    fit_dir: FitFolder,
    samples: Annotated[int, Option(help="Samples to simulate, from 99 to 100,000.")] = 999,
    seed: Seed = 0,
    posterior: Annotated[
        bool, Option("--posterior", help="Simulate from the posterior saved in the folder.")
    ] = False,
    save: Annotated[
        bool, Option("--save", help="Keep the check in the folder, for `tsm report`.")
    ] = False,
    overwrite: Overwrite = False,
    device: Device = None,
    json: Json = False,
) -> None:
    """Compare the data with samples simulated from a fit, and list what is fragile."""
    with loading(device):
        from tsm_jax.cli import check_commands as commands
    commands.check(fit_dir, samples, seed, posterior, save, overwrite, device).emit(json)


def profile(
    fit_dir: FitFolder,
    of: Annotated[
        str,
        Option(metavar="NAME", help="A parameter, a moment, or a figure that `tsm solve` prints."),
    ],
    grid: Annotated[
        str | None,
        Option(metavar="A,B,C", help="The values (2% is 0.02), or FIRST:LAST:COUNT."),
    ] = None,
    level: Annotated[float, Option(help="The interval's coverage.")] = 0.95,
    device: Device = None,
    json: Json = False,
) -> None:
    """Fit again with one quantity held at each of several values, and give its interval."""
    with loading(device):
        from tsm_jax.cli import check_commands as commands
    commands.profile(fit_dir, of, grid, level, device).emit(json)


COMMANDS: tuple[Callable[..., None], ...] = (check, profile)
