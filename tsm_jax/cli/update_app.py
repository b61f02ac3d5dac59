"""The arguments of the commands that apply a fit to new data, forecast, backtest and compare."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.data_options import DataFile, with_reading_options
from tsm_jax.cli.options import (
    FederalFunds,
    FitFolder,
    FitOptions,
    Json,
    ModelOptions,
    Parameters,
    StudyOptions,
    SurveyFiles,
)
from tsm_jax.cli.startup import loading
from tsm_jax.data.options import ReadingOptions

Filtered = Annotated[bool, Option("--filtered", help="Use only the data up to each date.")]
EachRow = Annotated[
    bool, Option("--every-date", help="Filtered values at each row of a daily or weekly --data.")
]
Horizon = Annotated[int, Option(help="The number of periods ahead.")]
Level = Annotated[float, Option(help="The probability within an interval.")]
Order = Annotated[
    str | None, Option(metavar="A,B", help="The states, in the order that identifies shocks.")
]


@dataclasses.dataclass(frozen=True)
class Applied:
    """A saved fit, and the data to apply it to."""

    fit_dir: FitFolder
    data: Annotated[Path | None, Option(help="A table of yields; by default the fit's own.")] = None
    survey: SurveyFiles = None
    federal_funds: FederalFunds = None


@dataclasses.dataclass(frozen=True)
class TableOptions:
    """Where a table goes."""

    out: Annotated[Path | None, Option(help="A .csv, .xlsx or .parquet file to write.")] = None
    overwrite: Annotated[bool, Option("--overwrite", help="Replace a different file.")] = False


@dataclasses.dataclass(frozen=True)
class BandOptions:
    """The bands of a decomposition."""

    bands: Annotated[bool, Option("--bands", help="Give a band for every part and date.")] = False
    change: Annotated[
        str | None, Option(metavar="A:B", help="Split the move between two dates, with bands.")
    ] = None
    bias_corrected: Annotated[
        bool, Option("--bias-corrected", help="Correct the estimate for the bias in persistence.")
    ] = False
    level: Level = 0.95
    parameters: Parameters = "corrected"


@with_reading_options
def decompose(
    source: Applied,
    table: TableOptions,
    wanted: BandOptions,
    reading: ReadingOptions,
    filtered: Filtered = False,
    every_date: EachRow = False,
    premia: Annotated[
        bool, Option("--premia", help="Give expected_short_rate and term_premium for any model.")
    ] = False,
    json: Json = False,
) -> None:
    """Split rates into expected short rates and premia.

    --maturities chooses the output, and may name forward rates such as 5y5y. --start and --end cut
    the sample.
    """
    with loading():
        from tsm_jax.cli import update_commands
    update_commands.decompose(source, reading, table, wanted, filtered, every_date, premia).emit(
        json
    )


@with_reading_options
def states(
    source: Applied,
    table: TableOptions,
    reading: ReadingOptions,
    filtered: Filtered = False,
    every_date: EachRow = False,
    json: Json = False,
) -> None:
    """Give the model's states at each date. --start and --end cut the sample."""
    with loading():
        from tsm_jax.cli import update_commands
    update_commands.states(source, reading, table, filtered, every_date).emit(json)


@with_reading_options
def forecast(
    source: Applied,
    table: TableOptions,
    reading: ReadingOptions,
    horizon: Horizon = 12,
    level: Level = 0.95,
    parameters: Parameters = "corrected",
    json: Json = False,
) -> None:
    """Forecast yields from the last date of the sample. --maturities chooses the output."""
    with loading():
        from tsm_jax.cli import update_commands
    update_commands.forecast(source, reading, table, horizon, level, parameters).emit(json)


@with_reading_options
def backtest(
    model: ModelOptions,
    data: DataFile,
    first: Annotated[str, Option(help="The first date to forecast from, such as 2010-01.")],
    study: StudyOptions,
    reading: ReadingOptions,
    choices: FitOptions,
    horizons: Annotated[str, Option(help="Periods ahead, such as 1,6,12.")] = "1,6,12",
    window: Annotated[
        int | None, Option(help="The dates in a rolling window; by default it expands.")
    ] = None,
    survey: SurveyFiles = None,
    starts: Annotated[int | None, Option(help="The starts of a full search.")] = None,
    search_every: Annotated[int, Option(help="The origins from one full search to the next.")] = 12,
    max_steps: Annotated[int, Option(help="The most evaluations in one search.")] = 1000,
    level: Level = 0.95,
    json: Json = False,
) -> None:
    """Estimate and forecast at every date from --first, and score the forecasts."""
    with loading(study.local_device):
        from tsm_jax.cli import backtest_commands
    search = {"starts": starts, "search_every": search_every, "max_steps": max_steps}
    keywords = {"first": first, "window": window, **search, **choices.keywords()}
    backtest_commands.backtest(model, data, reading, survey, horizons, level, study, keywords).emit(
        json
    )


def responses(
    fit_dir: FitFolder,
    table: TableOptions,
    horizon: Horizon = 60,
    maturities: Annotated[str | None, Option(help="Years or labels, such as 2,10.")] = None,
    order: Order = None,
    shares: Annotated[
        bool, Option("--shares", help="Give shares of forecast-error variance instead.")
    ] = False,
    bands: Annotated[
        str, Option(help="corrected, delta, or the bootstrap or posterior saved with the fit.")
    ] = "corrected",
    level: Level = 0.95,
    json: Json = False,
) -> None:
    """Give the responses of yields, premia and states to each shock, with bands."""
    with loading():
        from tsm_jax.cli import scenario_commands
    chosen = {"maturities": maturities, "order": order, "level": level}
    scenario_commands.responses(fit_dir, table, horizon, shares, bands, chosen).emit(json)


@with_reading_options
def scenario(
    source: Applied,
    table: TableOptions,
    reading: ReadingOptions,
    given: Annotated[
        list[str] | None,
        Option(metavar="NAME@H=VALUE", help="A yield or state H periods ahead: 10y@12=5%."),
    ] = None,
    shock: Annotated[
        list[str] | None,
        Option(metavar="NAME@H=SIZE", help="A shock in standard deviations: demand@1=-1."),
    ] = None,
    horizon: Horizon = 12,
    order: Order = None,
    level: Level = 0.95,
    parameters: Parameters = "corrected",
    json: Json = False,
) -> None:
    """Forecast, given future yields, states or shocks. --maturities chooses the output."""
    with loading():
        from tsm_jax.cli import scenario_commands
    chosen = {"order": order, "level": level, "parameters": parameters}
    scenario_commands.scenario(source, reading, table, horizon, given, shock, chosen).emit(json)


def compare(
    fit_dirs: Annotated[
        list[Path], Argument(help="Saved fits. A backtest in the same folder is compared too.")
    ],
    table: TableOptions,
    maturity: Annotated[
        str | None, Option(help="The premium's; by default the shared one nearest 10y.")
    ] = None,
    published: Annotated[
        str | None, Option(metavar="FILE[:A,B]", help="Published premia in percent, by date.")
    ] = None,
    check: Annotated[bool, Option(help="Run each fit's check, for its verdict.")] = True,
    plot: Annotated[Path | None, Option(help="A .png file for the premia.")] = None,
    report: Annotated[Path | None, Option(help="An .html file for a page about them.")] = None,
    json: Json = False,
) -> None:
    """Set fits side by side. --out writes their premia, and --report a page."""
    with loading():
        from tsm_jax.cli import compare_commands
    compare_commands.compare(fit_dirs, table, maturity, published, check, plot, report).emit(json)


COMMANDS: tuple[Callable[..., None], ...] = (
    decompose,
    states,
    forecast,
    backtest,
    responses,
    scenario,
    compare,
)
