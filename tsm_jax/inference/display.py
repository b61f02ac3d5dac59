"""How a result shows itself in a notebook, and passes its warnings on to its tables."""

import functools
import html
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import pandas as pd

_MOST_ROWS = 60

Method = TypeVar("Method", bound=Callable[..., pd.DataFrame])


def with_warnings(method: Method) -> Method:
    """Put a result's warnings in the ``attrs`` of this method's table, where exports find them."""

    @functools.wraps(method)
    def carrying(self: Any, *arguments: Any, **keywords: Any) -> pd.DataFrame:
        table = method(self, *arguments, **keywords)
        messages = (*table.attrs.get("warnings", ()), *self.warnings)
        table.attrs["warnings"] = tuple(dict.fromkeys(messages))
        return table

    return cast(Method, carrying)


def warnings_column(messages: Iterable[str], rows: int) -> list[str]:
    """Return an exported table's column of warnings. No row is blank, so none hides them."""
    return [" ".join(messages), *["See the first row."] * (rows - 1)]


class Shown:
    """A result that a notebook shows as its ``repr``, a table and its warnings."""

    def __init_subclass__(cls) -> None:
        # IPython prefers a class's own __repr__ to this method of its base.
        cls._repr_pretty_ = cls._repr_pretty_  # type: ignore[method-assign]

    def _shown_table(self) -> pd.DataFrame:
        return self.summary()  # type: ignore[attr-defined]

    def _shown_notes(self) -> list[str]:
        warnings = (f"Warning: {message}" for message in getattr(self, "warnings", ()))
        return ["Rates are decimals a year.", *warnings]

    def __str__(self) -> str:
        table = self._shown_table().to_string(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        return "\n".join([repr(self), table, *self._shown_notes()])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        table = self._shown_table().to_html(float_format="{:.4g}".format, max_rows=_MOST_ROWS)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._shown_notes())
        return f"<p><b>{html.escape(repr(self).strip('<>'))}</b></p>{table}{notes}"
