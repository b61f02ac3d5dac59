"""How a result shows itself in a notebook."""

import html
from typing import Any

import pandas as pd

_MOST_ROWS = 60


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
