"""The arguments of the commands that repeat a computation on simulated samples."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.options import (
    FitFolder,
    FitOptions,
    Frequency,
    Json,
    Maturities,
    ModelOptions,
    StudyOptions,
)
from tsm_jax.cli.startup import loading

Replications = Annotated[int, Option("--replications", "-n", help="The samples to simulate.")]


def bootstrap(
    fit_dir: FitFolder,
    study: StudyOptions,
    replications: Replications = 1000,
    correct: Annotated[
        list[str] | None, Option(metavar="A,B", help="Parameters to correct for bias, or all.")
    ] = None,
    json: Json = False,
) -> None:
    """Simulate from a fit and refit each sample, for standard errors, bias and intervals."""
    with loading(study.local_device):
        from tsm_jax.cli import study_commands
    study_commands.bootstrap(fit_dir, replications, correct, study).emit(json)


def lrtest(
    restricted: Annotated[Path, Argument(help="A fit with the tested parameters fixed.")],
    unrestricted: Annotated[Path, Argument(help="A fit to the same data with them free.")],
    study: StudyOptions,
    replications: Replications = 999,
    json: Json = False,
) -> None:
    """Test restrictions by the bootstrap distribution of the likelihood ratio."""
    with loading(study.local_device):
        from tsm_jax.cli import study_commands
    study_commands.lrtest(restricted, unrestricted, replications, study).emit(json)


def montecarlo(
    model: ModelOptions,
    periods: Annotated[str, Option(metavar="T", help="The sample length, or several: 80,168.")],
    study: StudyOptions,
    refit: FitOptions,
    replications: Replications = 1000,
    statistic: Annotated[str, Option(help="moments, regressions or refit.")] = "moments",
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=A,B", help="Sweep a parameter or an option.")
    ] = None,
    maturities: Maturities = None,
    frequency: Frequency = None,
    json: Json = False,
) -> None:
    """Simulate a model many times, and summarise a statistic of the samples.

    --fix, --free, --objective, --preset, --anchors and --moments apply to --statistic refit.
    """
    with loading(study.local_device):
        from tsm_jax.cli import models, study_commands
    built = models.build_model(model)
    chosen = study_commands.choose_statistic(statistic, refit, model.errors)
    study_commands.montecarlo(
        built, chosen, replications, periods, grid, maturities, frequency, study
    ).emit(json)
