"""The table of commands. The library loads only once a command's arguments have been parsed.

To add a command, write a function in a module that imports no JAX, and list it in ``COMMANDS``.
It may take the option groups of ``cli.options``, and imports the library within ``loading()``.
"""

import io
import sys
from collections.abc import Callable
from typing import Annotated, Any

import typer
from typer import Option
from typer.core import TyperGroup

import tsm_jax
from tsm_jax.cli import (
    check_app,
    model_app,
    policy_app,
    replicate_app,
    sample_app,
    study_app,
    update_app,
)
from tsm_jax.cli.data_app import data_app
from tsm_jax.cli.options import with_option_groups
from tsm_jax.cli.startup import Process
from tsm_jax.errors import InputError, SolveError
from tsm_jax.runtime import interrupts

COMMANDS: tuple[Callable[..., None], ...] = (
    model_app.solve,
    model_app.simulate,
    model_app.fit,
    *check_app.COMMANDS,
    *update_app.COMMANDS,
    study_app.bootstrap,
    study_app.lrtest,
    study_app.montecarlo,
    sample_app.sample,
    sample_app.official_demand,
    policy_app.policy,
    replicate_app.replicate,
    model_app.report,
    model_app.demo,
    model_app.doctor,
)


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
for _command in COMMANDS:
    app.command()(with_option_groups(_command))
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
    """Exits 2 on bad input, 1 if a solve or fit failed, and 130 at Ctrl-C."""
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
