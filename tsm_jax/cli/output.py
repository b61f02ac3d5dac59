"""What a command prints: results on stdout, everything else on stderr."""

import json
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.console import Console, RenderableType

from tsm_jax.errors import SolveError
from tsm_jax.runtime.store import to_json

_PIPED_WIDTH = 10_000  # Output that is not a terminal is not wrapped.


class Output(NamedTuple):
    """A result for scripts and for people. ``failure`` makes the command exit 1."""

    fields: dict[str, Any]
    report: RenderableType | None
    warnings: Sequence[str] = ()
    failure: str | None = None
    exit_code: int = 0  # For failures that have been reported already.

    def emit(self, as_json: bool = False) -> None:
        if as_json:
            print(json.dumps(to_json(self.fields), allow_nan=False))
        elif self.report is not None:
            width = None if sys.stdout.isatty() else _PIPED_WIDTH
            Console(width=width, highlight=False, markup=False, emoji=False).print(self.report)
        for message in self.warnings:
            note(f"Warning: {message}")
        if self.failure:
            raise SolveError(self.failure)
        if self.exit_code:
            sys.exit(self.exit_code)


def figures_by_name(fit: Any, summary: Any) -> dict[str, Any]:
    """Return each column of a table of the free parameters, as arrays by name."""
    return {
        name: fit.by_name(column.to_numpy(), estimates=name in ("mean", "lower", "median", "upper"))
        for name, column in summary.items()
    }


def note(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
