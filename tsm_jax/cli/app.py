"""The arguments of every command. The library loads only once they have been parsed."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import tsm_jax
from tsm_jax.cli import replicate_app, sample_app, study_app
from tsm_jax.cli.data_app import data_app
from tsm_jax.cli.data_options import DataFile, with_reading_options
from tsm_jax.cli.options import (
    Closure,
    Folder,
    Json,
    Maturities,
    Model,
    Order,
    Overwrite,
    Params,
    Process,
    Seed,
    Settings,
    Solver,
    load,
)
from tsm_jax.data.options import ReadingOptions, flag
from tsm_jax.errors import InputError, SolveError

app = typer.Typer(
    help="Solve, estimate and simulate structural models of the yield curve.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(data_app, name="data")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"tsm_jax {tsm_jax.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
@with_reading_options
def solve(
    model: Model,
    *,
    params: Params = None,
    settings: Settings = None,
    solver: Solver = None,
    order: Order = None,
    closure: Closure = None,
    data: Annotated[Path | None, Option(help="Also give the log-likelihood of this file.")] = None,
    reading: ReadingOptions,
    json: Json = False,
) -> None:
    """Find the equilibrium, and print mean yields, volatilities and loadings."""
    given = [name for name, value in vars(reading).items() if value and name != "maturities"]
    if data is None and given:
        raise InputError(f"{flag(given[0])} describes a file: give it with --data.")
    commands = load("commands")
    built = load("models").build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    panel = None if data is None else commands.read_for(built, data, reading)
    commands.solve(built, reading.maturities, panel).emit(json)


@app.command()
def simulate(
    model: Model,
    periods: Annotated[int, Option(help="The number of dates, from the year 2000 on.")],
    out: Annotated[Path, Option(help="The CSV file to write, in percent.")],
    params: Params = None,
    settings: Settings = None,
    solver: Solver = None,
    order: Order = None,
    closure: Closure = None,
    maturities: Maturities = None,
    frequency: Annotated[str | None, Option(help="monthly, quarterly or annual.")] = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write simulated yields to a file that `tsm fit` reads."""
    commands = load("commands")
    built = load("models").build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    commands.simulate(built, periods, maturities, frequency, seed, out, overwrite).emit(json)


@app.command()
@with_reading_options
def fit(
    model: Model,
    data: DataFile,
    out: Folder,
    reading: ReadingOptions,
    params: Params = None,
    settings: Settings = None,
    solver: Solver = None,
    order: Order = None,
    closure: Closure = None,
    fix: Annotated[
        list[str] | None, Option(metavar="A,B", help="Parameters to hold, besides the usual ones.")
    ] = None,
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Usually fixed parameters to estimate.")
    ] = None,
    objective: Annotated[str | None, Option(help="likelihood, or posterior for the mode.")] = None,
    starts: Annotated[
        int | None, Option(help="The number of searches, if not the model's.")
    ] = None,
    max_steps: Annotated[int, Option(help="The most evaluations in one search.")] = 1000,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Estimate a model, print estimates with standard errors, and save the fit."""
    commands = load("commands")
    built = load("models").build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    panel = commands.read_for(built, data, reading)
    request = commands.fit_request(built, panel, fix, free, objective, starts, max_steps)
    commands.fit(request, out, overwrite).emit(json)


study_app.register(app)
sample_app.register(app)
replicate_app.register(app)


@app.command()
def report(
    folder: Annotated[Path, Argument(help="A saved fit, bootstrap, posterior or study.")],
    out: Annotated[Path | None, Option(help="The page; report.html in the folder.")] = None,
    tables: Annotated[Path | None, Option(help="A folder for the tables as CSV and LaTeX.")] = None,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Write one self-contained HTML page about every result in a folder."""
    load("commands").report(folder, out, tables, overwrite).emit(json)


@app.command()
def demo(out: Folder = Path("results/demo"), overwrite: Overwrite = False) -> None:
    """Fit and bootstrap the habitat model on the McCulloch-Kwon yields, and write a report."""
    load("commands").demo(out, overwrite)


def main(arguments: list[str] | None = None) -> None:
    """Exits 2 on bad input, and 1 if a solve or fit failed."""
    Process.is_a_command = arguments is None
    try:
        app(arguments, prog_name="tsm")
    except (InputError, SolveError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
