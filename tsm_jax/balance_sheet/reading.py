"""Read a plan from a table."""

import numpy as np
import pandas as pd

from tsm_jax.balance_sheet.plan import MOST_ROWS, Plan
from tsm_jax.balance_sheet.schedules import positive
from tsm_jax.data.cells import Row, Source, read_sheets
from tsm_jax.data.maturities import from_label
from tsm_jax.data.numbers import Notation, is_number, marked_units, require_plain_points
from tsm_jax.data.options import ReadingOptions
from tsm_jax.errors import InputError, require_count, unknown_name

_COLUMNS = {
    "month": "a whole number, counted from 0 at the first announcement",
    "maturity": "years, or a label such as 6m",
    "amount": "a number",
    "short_rate": "a number",
    "announced": "a month, counted from 0",
}
_UNITS = {None: 1.0, "percent": 0.01, "bp": 0.0001}


def read_plan(source: Source, *, gdp: float | None = None, decimal_mark: str | None = None) -> Plan:
    """Return the plan in a table that has a row for each trade.

    The columns are ``month``, counted from 0; ``maturity``, in years or as a label such as ``6m``;
    and ``amount``, which is positive for a purchase. Two more are optional. ``announced`` is the
    month in which markets learn of a row, and is 0 where it is empty. ``short_rate`` is guidance:
    the change in the short rate in that one month, in decimals a year. An amount or a change may
    also be written with a percent sign.

    Args:
        source: A DataFrame, or the path of a CSV, Excel or Parquet file.
        gdp: Annual nominal GDP, if the amounts are in currency. By default they are shares of GDP.
        decimal_mark: ``"point"`` or ``"comma"``, for ambiguous amounts such as 1,500.

    Examples:
        ```python
        import pandas as pd
        import tsm_jax as tsm

        table = pd.DataFrame({"month": [1, 2], "maturity": [10, 10], "amount": [300, 300]})
        print(tsm.read_plan(table, gdp=15_000).to_frame())
        ```
    """
    gdp = None if gdp is None else positive("gdp", gdp)
    options = ReadingOptions(decimal_mark=decimal_mark)
    if isinstance(source, pd.DataFrame):
        source = source.reset_index(drop=not any(source.index.names))
    sheet, *others = read_sheets(source, options)
    if others:
        raise InputError(f"A plan must be the only sheet in its workbook, and {source} has more.")
    header, *rows = sheet.rows
    require_count("The number of rows in a plan", len(rows), 1, MOST_ROWS)
    cells, lines = _columns(header, rows), [row.line for row in rows]
    if gdp and any(map(marked_units, cells["amount"])):
        raise InputError("The amounts are marked as percentages, so they need no gdp (--gdp).")
    if gdp and sheet.separator == ";" and decimal_mark is None:
        require_plain_points(cells["amount"])
    labels = [from_label(text) for text in cells["maturity"]]
    cells["maturity"] = ["0" if n else t for n, t in zip(labels, cells["maturity"], strict=True)]
    month, maturity, amount, rate, announced = (
        _numbers(name, column, lines, options, large=name == "amount" and gdp is not None)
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


def _numbers(
    name: str, texts: list[str], lines: list[int], options: ReadingOptions, large: bool
) -> np.ndarray:
    """An error such as #REF! must not pass for an empty cell, which has a meaning here."""
    units = [marked_units(text) for text in texts]
    for line, text, unit in zip(lines, texts, units, strict=True):
        usable = is_number(text) and (unit is None or name in ("amount", "short_rate"))
        if not (usable or text.lower() in ("", "na", "nan")):
            raise InputError(
                f"Line {line}, column {name}: give {_COLUMNS[name]}, not {text!r:.40}."
            )
    values = Notation(texts, options, large=large).column(name, texts, lines)
    if len({unit for unit, value in zip(units, values, strict=True) if abs(value) > 0}) > 1:
        raise InputError(f"The column {name} mixes units. Mark all of its values alike, or none.")
    return values * [_UNITS[unit] for unit in units]


def _columns(header: Row, rows: list[Row]) -> dict[str, list[str]]:
    """Each known column's text, which is empty if the table lacks it."""
    names = [name.lower() for name in header.cells]
    for name in filter(None, names):  # Row labels have no name.
        if name not in _COLUMNS:
            raise unknown_name("column of a plan", name, _COLUMNS)
        if names.count(name) > 1:
            raise InputError(f"The plan has two columns called {name}.")
    for name in list(_COLUMNS)[: 1 if "short_rate" in names else 3]:
        if name not in names:
            raise InputError(
                f"A plan needs the columns month, maturity and amount. It lacks {name}."
            )
    for line, cells in rows:
        if any(cell and not "".join(names[at : at + 1]) for at, cell in enumerate(cells) if at):
            raise InputError(f"Line {line} of the plan has a value in a column without a name.")
    table = [dict(zip(names, row.cells, strict=False)) for row in rows]
    return {name: [row.get(name, "") for row in table] for name in _COLUMNS}
