"""The arguments of every command. The library loads only once they have been parsed."""

import enum
import os
import sys
from pathlib import Path
from types import ModuleType
from typing import Annotated

import platformdirs
import typer
from typer import Argument, Option

import tsm_jax
from tsm_jax.errors import InputError, SolveError

app = typer.Typer(
    help="Solve, simulate, fit and bootstrap structural models of the yield curve.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
data_app = typer.Typer(help="Work with files of yields.", no_args_is_help=True)
app.add_typer(data_app, name="data")


class ModelName(enum.StrEnum):
    HABITAT = "habitat"
    SPECULATION = "speculation"


Model = Annotated[ModelName, Argument(metavar="MODEL", help=f"One of: {', '.join(ModelName)}.")]
DataFile = Annotated[Path, Argument(help="A CSV file: a date column, and columns such as 3m, 10y.")]
Params = Annotated[Path | None, Option(help="A TOML file of values that replace the paper's.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter (2% is 0.02) or an option."),
]
Solver = Annotated[str | None, Option(help="Speculation: limit (default) or hierarchy.")]
Order = Annotated[int | None, Option(help="The hierarchy's highest order; 40 by default.")]
Closure = Annotated[str | None, Option(help="The hierarchy's closure: last (default) or zero.")]
Maturities = Annotated[str | None, Option(help="Years or labels, such as 1,2,5 or 3m,10y.")]
Start = Annotated[str | None, Option(help="The first date to use, such as 2001-01.")]
End = Annotated[str | None, Option(help="The last date to use.")]
Units = Annotated[str | None, Option(help="The file's units: percent (default), decimal or bp.")]
Seed = Annotated[int, Option(help="The same seed gives the same draws.")]
Folder = Annotated[Path, Option(help="The folder to save the result in.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a different result in --out.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, with rates as decimals.")]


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
def solve(
    model: Model,
    params: Params = None,
    settings: Settings = None,
    solver: Solver = None,
    order: Order = None,
    closure: Closure = None,
    maturities: Maturities = None,
    data: Annotated[Path | None, Option(help="Also give the log-likelihood of this file.")] = None,
    start: Start = None,
    end: End = None,
    units: Units = None,
    json: Json = False,
) -> None:
    """Find the equilibrium, and print mean yields, volatilities and loadings."""
    if data is None and (start or end or units):
        raise InputError("--start, --end and --units describe a file: give it with --data.")
    commands = _commands()
    built = commands.build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    panel = None if data is None else commands.read(data, start, end, maturities, units).panel
    commands.solve(built, maturities, panel).emit(json)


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
    commands = _commands()
    built = commands.build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    commands.simulate(built, periods, maturities, frequency, seed, out, overwrite).emit(json)


@app.command()
def fit(
    model: Model,
    data: DataFile,
    out: Folder,
    maturities: Maturities = None,
    start: Start = None,
    end: End = None,
    units: Units = None,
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
    commands = _commands()
    built = commands.build_model(
        model, params, settings, solver=solver, order=order, closure=closure
    )
    panel = commands.read(data, start, end, maturities, units).panel
    request = commands.fit_request(built, panel, fix, free, objective, starts, max_steps)
    commands.fit(request, out, overwrite).emit(json)


@app.command()
def bootstrap(
    fit_dir: Annotated[Path, Argument(help="A folder saved by `tsm fit`.")],
    out: Folder,
    replications: Annotated[int, Option("--replications", "-n", help="Samples to refit.")] = 1000,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    json: Json = False,
) -> None:
    """Simulate from a fit and refit each sample, for standard errors, bias and intervals."""
    _commands().bootstrap(fit_dir, replications, seed, out, overwrite).emit(json)


@app.command()
def demo(out: Folder = Path("results/demo"), overwrite: Overwrite = False) -> None:
    """Fit and bootstrap the habitat model on the McCulloch-Kwon yields, and plot the result."""
    _commands().demo(out, overwrite)


@data_app.command()
def show(
    file: DataFile,
    maturities: Maturities = None,
    start: Start = None,
    end: End = None,
    units: Units = None,
    json: Json = False,
) -> None:
    """Show a file as the other commands read it."""
    commands = _commands()
    commands.show(commands.read(file, start, end, maturities, units)).emit(json)


def _commands() -> ModuleType:
    """Load the library, with compiled programs kept in the user's cache folder."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("tsm_jax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    from tsm_jax.cli import commands

    return commands


def main(arguments: list[str] | None = None) -> None:
    """Exits 2 on bad input, and 1 if a solve or fit failed."""
    try:
        app(arguments, prog_name="tsm")
    except (InputError, SolveError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
