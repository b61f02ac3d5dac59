"""The arguments of the commands that solve, simulate and fit a model, and report the results."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.data_options import with_reading_options
from tsm_jax.cli.options import (
    Device,
    FederalFunds,
    FitOptions,
    Folder,
    Frequency,
    JobOptions,
    Json,
    Maturities,
    ModelOptions,
    Overwrite,
    Seed,
    SurveyFiles,
    names,
)
from tsm_jax.cli.startup import loading
from tsm_jax.data.options import ReadingOptions, flag
from tsm_jax.errors import InputError


@with_reading_options
def solve(
    model: ModelOptions,
    reading: ReadingOptions,
    data: Annotated[Path | None, Option(help="Also give the log-likelihood of this file.")] = None,
    json: Json = False,
) -> None:
    """Find the equilibrium, and print mean yields, volatilities and loadings."""
    given = [name for name, value in vars(reading).items() if value and name != "maturities"]
    if data is None and given:
        raise InputError(f"{flag(given[0])} describes a file: give it with --data.")
    with loading():
        from tsm_jax.cli import commands, models
    built = models.build_model(model)
    panel = None if data is None else commands.read_for(built, data, reading)
    commands.solve(built, reading.maturities, panel).emit(json)


def simulate(
    model: ModelOptions,
    periods: Annotated[int, Option(help="The number of dates, from the year 2000 on.")],
    out: Annotated[Path, Option(help="The CSV file to write, in percent.")],
    maturities: Maturities = None,
    frequency: Frequency = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write simulated yields to a file that `tsm fit` reads."""
    with loading():
        from tsm_jax.cli import commands, models
    built = models.build_model(model)
    commands.simulate(built, periods, maturities, frequency, seed, out, overwrite).emit(json)


@with_reading_options
def fit(
    model: ModelOptions,
    job: JobOptions,
    reading: ReadingOptions,
    choices: FitOptions,
    data: Annotated[
        Path | None, Argument(help="A table of yields. Only typed-in --moments can do without.")
    ] = None,
    survey: SurveyFiles = None,
    federal_funds: FederalFunds = None,
    starts: Annotated[int | None, Option(help="The searches, if not the model's number.")] = None,
    max_steps: Annotated[int, Option(help="The most evaluations in one search.")] = 1000,
    json: Json = False,
) -> None:
    """Estimate a model, print estimates with standard errors, and save the fit."""
    with loading(job.device):
        from tsm_jax.cli import commands, models
        from tsm_jax.inference.estimation import fit
        from tsm_jax.report.sources import record_source
    if data is None and (choices.moments is None or federal_funds):
        raise InputError("Give the file of yields after the model: tsm fit MODEL DATA --out DIR.")
    built = models.build_model(model)
    panel = None if data is None else commands.read_for(built, data, reading, federal_funds)
    surveys = commands.read_survey_files(survey)
    with commands.estimating():
        result = fit(
            built,
            panel,
            surveys=surveys,
            errors=model.errors,  # type: ignore[arg-type]
            starts=starts,
            max_steps=max_steps,
            **choices.keywords(),
            **job.keywords(),
        )
    if data is not None:
        record_source(job.out, result.data, data.name)
    commands.fit_output(result, job.out).emit(json)


def report(
    folder: Annotated[Path, Argument(help="A folder of saved results.")],
    out: Annotated[Path | None, Option(help="The page; report.html in the folder.")] = None,
    tables: Annotated[Path | None, Option(help="A folder for the tables as CSV and LaTeX.")] = None,
    data_source: Annotated[
        str | None, Option(help="Where the data came from, in the words that the page prints.")
    ] = None,
    parameters: Annotated[
        str | None, Option(help="For the bands: corrected, fixed, bootstrap or posterior.")
    ] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write one self-contained HTML page about a folder's fit, backtest or study."""
    with loading():
        from tsm_jax.cli import commands
    commands.report(folder, out, tables, overwrite, data_source, parameters).emit(json)


def demo(
    out: Folder = Path("results/demo"), overwrite: Overwrite = False, device: Device = None
) -> None:
    """Fit and check the multifactor habitat model on US yields of 1952-91, and write a report."""
    with loading(device):
        from tsm_jax.cli import commands
        from tsm_jax.runtime.devices import on_device
    with on_device(device):
        commands.demo(out, overwrite)


def doctor(
    models: Annotated[
        list[str] | None, Option(metavar="A,B", help="The models to run; all by default, or none.")
    ] = None,
    json: Json = False,
) -> None:
    """List versions and devices, and compare each GPU's answers and times with the CPU's."""
    with loading():
        from tsm_jax.cli import doctor_commands
    doctor_commands.doctor(names(models)).emit(json)
