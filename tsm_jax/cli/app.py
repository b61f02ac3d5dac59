"""The ``tsm`` program. The library loads only once a command's arguments have been parsed.

To add a command, declare its flags as a class in ``cli.flags``, which may use the groups of
``cli.options``. Then write the function that the declaration names, in a ``*_commands`` module. It
takes the flags and returns an ``Output``, and ``cli.dispatch`` does the rest.
"""

import io
import sys
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperGroup

import tsm_jax
from tsm_jax.cli import flags
from tsm_jax.cli.data_app import data_app
from tsm_jax.cli.startup import Process
from tsm_jax.errors import InputError, SolveError
from tsm_jax.runtime import interrupts


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        """Typer would exit without a word, when ``main`` is called from Python."""
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as stop:
            print("Interrupted.", *getattr(stop, "__notes__", ()), file=sys.stderr)
            raise typer.Exit(interrupts.EXIT_CODE) from None


app = typer.Typer(
    cls=_Commands,
    help="Solve, estimate and simulate structural models of the yield curve.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(flags.app)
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


def main(arguments: list[str] | None = None) -> None:
    """Exits 2 on bad input, 1 if a solve or fit failed, 3 if data look wrong, and 130 at Ctrl-C."""
    Process.is_a_command = arguments is None
    if Process.is_a_command:
        interrupts.exit_when_interrupted()
        if isinstance(sys.stdout, io.TextIOWrapper):  # A Windows pipe lacks most of Unicode.
            sys.stdout.reconfigure(errors="backslashreplace")
    try:
        # On Windows, Typer would replace a pattern of columns by the files that it matches.
        app(arguments, prog_name="tsm", windows_expand_args=False)
    except (InputError, SolveError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
