"""The arguments of ``tsm data``. The library loads only once they have been parsed."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from tsm_jax.cli.data_options import DataFile, with_reading_options
from tsm_jax.data.options import ReadingOptions

data_app = typer.Typer(help="Read and download files of yields.", no_args_is_help=True)

_NAMES = (
    "fed-nominal, fed-tips, spf, spf-bills, boe or fred:ID for a publisher's files; "
    "barillas-nimark, kaminska-zinna, bansal-shaliastovich or acm for a paper's tables."
)


@data_app.command()
@with_reading_options
def show(
    file: DataFile,
    reading: ReadingOptions,
    series: Annotated[bool, Option("--series", help="Show it as series, not yields.")] = False,
    json: Annotated[
        bool, Option("--json", help="Print one JSON object, with yields as decimals.")
    ] = False,
) -> None:
    """Show a file as the other commands read it, or as series if it holds no yields."""
    from tsm_jax.cli import data_commands

    data_commands.show(file, reading, as_series=series).emit(json)


@data_app.command()
def download(
    name: Annotated[str, Argument(help=_NAMES)],
    out: Annotated[Path, Option(help="The folder to put the files in.")] = Path("data"),
    cache: Annotated[
        Path | None, Option(envvar="TSM_DOWNLOADS", help="The folder that keeps downloads.")
    ] = None,
    mirror: Annotated[
        str | None, Option(envvar="TSM_MIRROR", help="Fetch each file from this address instead.")
    ] = None,
    refresh: Annotated[bool, Option("--refresh", help="Download cached files again.")] = False,
    offline: Annotated[bool, Option("--offline", help="Use only cached files.")] = False,
    timeout: Annotated[float, Option(help="Seconds to wait for a server to answer.")] = 30,
    retries: Annotated[int, Option(help="Further tries if a server is busy or silent.")] = 3,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace different files.")] = False,
    json: Annotated[bool, Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Fetch a publisher's files, or build a paper's tables from them."""
    from tsm_jax.cli import data_commands

    access = {"mirror": mirror, "refresh": refresh, "offline": offline, "timeout": timeout}
    data_commands.download(name, out, cache, overwrite, retries=retries, **access).emit(json)
