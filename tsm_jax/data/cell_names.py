"""Words for the cells and dates that a warning names."""

from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool

from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import RateKind

_MOST_NAMED = 6


class Names:
    """The words for the cells of a table of rates."""

    def __init__(self, table: pd.DataFrame, kind: RateKind = "zero") -> None:
        self.dates, self.years = table.index, table.columns.to_numpy(float)
        self._noun = "yield" if kind == "zero" else "forward rate"

    def rate(self, column: Any) -> str:
        return f"the {to_label(float(self.years[column]))} {self._noun}"

    def cell(self, row: Any, column: Any) -> str:
        return f"{self.rate(column)} in {self.dates[row]}"

    def spans(self, marks: Bool[np.ndarray, "dates m"]) -> list[str]:
        """Return the dates that are marked throughout, and then each column's other marks."""
        whole = marks.all(1) & (marks.shape[1] > 1)
        columns = {"every rate": whole} | {
            self.rate(column): marks[:, column] & ~whole for column in np.flatnonzero(marks.any(0))
        }
        return [
            f"{name} in {date_spans(self.dates, marked)}"
            for name, marked in columns.items()
            if marked.any()
        ]


def date_spans(dates: pd.Index, marked: Bool[np.ndarray, " dates"]) -> str:
    """Return the marked dates in words, such as ``2001-03 to 2001-05, 2004-01``."""
    spans = (
        f"{dates[a]} to {dates[b - 1]}" if b - a > 1 else f"{dates[a]}" for a, b in runs(marked)
    )
    return listed(list(spans), ", ")


def listed(items: list[str], separator: str = "; ") -> str:
    """Return the first few items, and the number of the others."""
    more = [f"and {len(items) - _MOST_NAMED:,} more"] * (len(items) > _MOST_NAMED)
    return separator.join(items[:_MOST_NAMED] + more)


def percent(rate: Any) -> str:
    """Return a decimal rate in percent, to four digits."""
    return f"{100 * rate:.4g}%"


def runs(marked: Bool[np.ndarray, " dates"]) -> np.ndarray:
    """Return the start and the stop of each run of marks."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
