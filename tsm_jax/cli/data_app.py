"""The flags of ``tsm data``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from tsm_jax.cli.data_options import DataFile
from tsm_jax.cli.dispatch import command
from tsm_jax.data.options import ReadingOptions

data_app = Typer(help="Read and download files of yields.", no_args_is_help=True)

_NAMES = (
    "fed-nominal, fed-tips, spf, spf-bills, boe or fred:ID for a publisher's files; "
    "barillas-nimark, kaminska-zinna, bansal-shaliastovich or acm for a paper's tables."
)


@command(
    data_app,
    "data_commands.show",
    json="Print one JSON object, with yields as decimals.",
    computes=False,
)
class ShowFlags:
    """Show a file as the other commands read it, or as series if it holds no yields."""

    file: DataFile
    reading: ReadingOptions
    series: Annotated[bool, Option("--series", help="Show it as series, not yields.")] = False


@command(data_app, "data_commands.download", json="Print one JSON object.", computes=False)
class DownloadFlags:
    """Fetch a publisher's files, or build a paper's tables from them."""

    name: Annotated[str, Argument(help=_NAMES)]
    out: Annotated[Path, Option(help="The folder to put the files in.")] = Path("data")
    cache: Annotated[
        Path | None, Option(envvar="TSM_DOWNLOADS", help="The folder that keeps downloads.")
    ] = None
    mirror: Annotated[
        str | None, Option(envvar="TSM_MIRROR", help="Fetch each file from this address instead.")
    ] = None
    refresh: Annotated[bool, Option("--refresh", help="Download cached files again.")] = False
    offline: Annotated[bool, Option("--offline", help="Use only cached files.")] = False
    timeout: Annotated[float, Option(help="Seconds to wait for a server to answer.")] = 30
    retries: Annotated[int, Option(help="Further tries if a server is busy or silent.")] = 3
    overwrite: Annotated[bool, Option("--overwrite", help="Replace different files.")] = False
