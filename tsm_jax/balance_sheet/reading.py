"""Read a plan from a table."""

import numpy as np

from tsm_jax.balance_sheet.plan import MOST_ROWS, Plan
from tsm_jax.data.cells import Row, Source, read_sheets
from tsm_jax.data.maturities import from_label
from tsm_jax.data.numbers import Notation, is_number, marked_units
from tsm_jax.data.options import ReadingOptions
from tsm_jax.errors import InputError, require_count, unknown_name

_COLUMNS = "month", "maturity", "amount", "short_rate", "announced"
_UNITS = {None: 1.0, "percent": 0.01, "bp": 0.0001}


def read_plan(source: Source, *, gdp: float | None = None) -> Plan:
    """Return the plan in a table that has a row for each trade.

    The columns are ``month``, counted from 0; ``maturity``, in years or as a label such as ``6m``;
    and ``amount``, which is positive for a purchase. Two more are optional. ``announced`` is the
    month in which markets learn of a row, and is 0 where it is empty. ``short_rate`` is guidance:
    the change in the short rate in that one month, in decimals a year. An amount or a change may
    also be written with a percent sign.

    Args:
        source: A DataFrame, or the path of a CSV, Excel or Parquet file.
        gdp: Annual nominal GDP, if the amounts are in currency. By default they are shares of GDP.

    Examples:
        ```python
        import pandas as pd
        import tsm_jax as tsm

        table = pd.DataFrame({"month": [1, 2], "maturity": [10, 10], "amount": [300, 300]})
        print(tsm.read_plan(table, gdp=15_000).to_frame())
        ```
    """
    if gdp is not None and not (isinstance(gdp, int | float) and 0 < gdp < np.inf):
        raise InputError(f"gdp must be a positive number, in the amounts' units, not {gdp!r}.")
    sheet, *others = read_sheets(source, ReadingOptions())
    if others:
        raise InputError(f"A plan must be the only sheet in its workbook, and {source} has more.")
    header, *rows = sheet.rows
    require_count("The number of rows in a plan", len(rows), 1, MOST_ROWS)
    cells, lines = _columns(header, rows), [row.line for row in rows]
    for line, text in zip(lines, cells["month"], strict=True):
        if text and not is_number(text):
            raise InputError(
                f"Line {line}: a month is a whole number, counted from 0 at the first "
                f"announcement, and not {text[:40]!r}."
            )
    if gdp is not None and any(map(marked_units, cells["amount"])):
        raise InputError("The amounts are marked as percentages, so they need no gdp (--gdp).")
    labels = [from_label(text) for text in cells["maturity"]]
    cells["maturity"] = ["0" if n else t for n, t in zip(labels, cells["maturity"], strict=True)]
    texts = [text for column in cells.values() for text in column]
    notation = Notation(texts, ReadingOptions(), large=gdp is not None)
    month, maturity, amount, rate, announced = (
        notation.column(name, column, lines) * [_UNITS[marked_units(text)] for text in column]
        for name, column in cells.items()
    )
    maturity += [years or 0 for years in labels]
    trade, guidance = ~np.isnan(amount), ~np.isnan(rate)
    lacking = {
        "a month": np.isnan(month),
        "a maturity above zero": trade & ~(maturity > 0),
        "an amount": ~trade & ~(guidance & np.isnan(maturity)),
    }
    for what, where in lacking.items():
        if where.any():
            raise InputError(f"Line {lines[where.argmax()]} of the plan lacks {what}.")
    announced = np.nan_to_num(announced)
    trades = np.array([month, maturity, amount / (gdp or 1), announced])[:, trade]
    return Plan(*np.hstack([trades, np.array([month, 0 * month, rate, announced])[:, guidance]]))


def _columns(header: Row, rows: list[Row]) -> dict[str, list[str]]:
    """Each known column's text, which is empty if the table lacks it."""
    names = [name.lower() for name in header.cells]
    for name in filter(None, names):  # Row labels have no name.
        if name not in _COLUMNS:
            raise unknown_name("column of a plan", name, _COLUMNS)
        if names.count(name) > 1:
            raise InputError(f"The plan has two columns called {name}.")
    for name in _COLUMNS[: 1 if "short_rate" in names else 3]:
        if name not in names:
            raise InputError(
                f"A plan needs the columns month, maturity and amount. It lacks {name}."
            )
    for line, cells in rows:
        if any(cells[len(names) :]):
            raise InputError(f"Line {line} has {len(cells)} cells, and the header {len(names)}.")
    table = [dict(zip(names, row.cells, strict=False)) for row in rows]
    return {name: [row.get(name, "") for row in table] for name in _COLUMNS}
