"""The arguments of the command that gives the effects of announced trades."""

import dataclasses
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.options import Json, Parameters, ParamsFile, Settings
from tsm_jax.cli.startup import loading
from tsm_jax.cli.update_app import Level, TableOptions


@dataclasses.dataclass(frozen=True)
class PolicyOptions:
    """The model, the plans, their scale, and what to report."""

    source: Annotated[
        str,
        Argument(metavar="FIT_DIR|MODEL", help="A saved fit, or habitat or multifactor-habitat."),
    ]
    trades: Annotated[
        Path, Option(help="A table of month, maturity (years) and amount (purchases are positive).")
    ]
    against: Annotated[Path | None, Option(help="Another such table, to compare with.")] = None
    gdp: Annotated[
        float | None,
        Option(help="Annual GDP, if the amounts are in currency and not shares of it."),
    ] = None
    decimal_mark: Annotated[
        str | None, Option(help="point or comma, for amounts such as 1,500.")
    ] = None
    risk_aversion: Annotated[
        str | None,
        Option(metavar="A|LOW:HIGH", help="The arbitrageurs' risk aversion, or a range."),
    ] = None
    scale_to: Annotated[
        str | None, Option(help="Or a published effect to scale to: belton or williams.")
    ] = None
    horizon: Annotated[int, Option(help="The last month to report.")] = 120
    maturities: Annotated[str, Option(help="Years, or labels such as 10y and 5y5y.")] = "2,5,10"
    level: Level = 0.95
    parameters: Parameters = "corrected"
    steps: Annotated[int, Option(help="The solver's steps in a month.")] = 1
    params: ParamsFile = None
    settings: Settings = None
    report: Annotated[Path | None, Option(help="An .html file for a page about them.")] = None


def policy(options: PolicyOptions, table: TableOptions, json: Json = False) -> None:
    """Give the effects on yields of announced purchases, sales and guidance."""
    with loading():
        from tsm_jax.cli import policy_commands
    policy_commands.policy(options, table).emit(json)
