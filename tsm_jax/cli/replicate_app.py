"""The arguments of ``tsm replicate``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.options import Device, Overwrite
from tsm_jax.cli.startup import loading

_PAPERS = (
    "barillas-nimark (or speculation), kaminska-zinna (or habitat), or bansal-shaliastovich (or "
    "long-run-risks)."
)


def replicate(
    paper: Annotated[str, Argument(help=_PAPERS)],
    data: Annotated[
        Path | None,
        Option(envvar="TSM_DATA_DIR", help="The folder of tables from `tsm data download PAPER`."),
    ] = None,
    out: Annotated[
        Path | None, Option(help="The folder for the results; results/PAPER by default.")
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="PART,PART", help="The parts to run; all by default.")
    ] = None,
    overwrite: Overwrite = False,
    device: Device = None,
    json: Annotated[
        bool, Option("--json", help="Print one JSON object, with tables in their labelled units.")
    ] = False,
) -> None:
    """Regenerate a paper's tables and figures, with its numbers beside ours."""
    with loading(device):
        from tsm_jax.cli import replicate_commands
        from tsm_jax.runtime.devices import on_device
    with on_device(device):
        replicate_commands.replicate(paper, data, out, only or [], overwrite).emit(json)
