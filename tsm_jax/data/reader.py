"""From a tidy table, with a date column and one column a maturity, to a panel."""

import dataclasses
import os
import re
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from tsm_jax.data.calendar import on_regular_dates, parse_dates
from tsm_jax.data.cells import Cells, read_cells
from tsm_jax.data.maturities import Maturities, from_label, in_years, to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import DataWarning, InputError, unknown_name

Units = Literal["percent", "decimal", "bp"]
Source = str | os.PathLike[str] | pd.DataFrame

_DIVISORS = {"percent": 100, "decimal": 1, "bp": 10_000}
_MISSING = {"", ".", "-", "--", "na", "n/a", "#n/a", "nan", "nd", "null", "none", "<na>"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?")
_DATE_HEADER = re.compile(r".*date.*|time.*|period|month|quarter|year", re.IGNORECASE)
_LOWEST, _HIGHEST = -0.5, 5.0  # Past these a value is a missing-value code, or in other units.


@dataclasses.dataclass(frozen=True)
class Reading:
    """A panel, and how it was read. ``notices`` are the changes made to the table."""

    panel: Panel
    units: Units
    ignored_columns: list[str]
    notices: list[str]


def read_yields(
    source: Source,
    *,
    start: Any = None,
    end: Any = None,
    maturities: Maturities | None = None,
    units: Units | None = None,
) -> Panel:
    """Read continuously compounded zero-coupon yields from a CSV file or a DataFrame.

    Args:
        source: a date column (or a DataFrame's index), and columns such as ``3m`` and ``10y``.
        start, end: the first and last dates to keep, such as ``"2001-01"`` or ``"2012Q4"``.
        maturities: those to keep, in years or as labels.
        units: ``"percent"``, ``"decimal"`` or ``"bp"``. Percent by default, but a table with no
            value of 1 or more must say.
    """
    reading = read_table(source, start=start, end=end, maturities=maturities, units=units)
    for notice in reading.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return reading.panel


def read_table(
    source: Source, *, start: Any, end: Any, maturities: Maturities | None, units: Units | None
) -> Reading:
    """``read_yields``, with an account of what was done."""
    if units is not None and units not in _DIVISORS:
        raise unknown_name("units", units, _DIVISORS)
    cells = _frame_cells(source) if isinstance(source, pd.DataFrame) else read_cells(Path(source))
    date_column, columns = _find_columns(cells.header)
    rows, notices = _data_rows(cells, date_column, list(columns))
    dates = parse_dates([(line, row[date_column]) for line, row in rows])
    values = np.array(
        [[_number(row[c], line, cells.header[c], cells) for c in columns] for line, row in rows]
    )
    if np.isnan(values).all():
        raise InputError("The table holds no yields: every cell is empty.")
    marked_percent = any(row[column].endswith("%") for _, row in rows for column in columns)
    units = units or ("percent" if marked_percent else _default_units(values))
    yields = values / _DIVISORS[units]
    for row, column in np.argwhere((yields < _LOWEST) | (yields > _HIGHEST))[:1]:
        raise InputError(
            f"Line {rows[row][0]} holds {values[row, column]:g}, which read as {units} is a yield "
            f"of {100 * yields[row, column]:g}%. Leave missing values empty, or set the units "
            "(--units on the command line)."
        )

    frame = pd.DataFrame(yields, dates, list(columns.values())).sort_index(axis=1)
    frame, frequency, changes = on_regular_dates(frame)
    panel = Panel(frame.to_numpy(), frame.columns, frequency=frequency, start=frame.index[0])
    used = {date_column, *columns}
    return Reading(
        panel.select(start=start, end=end, maturities=maturities),
        units,
        [name for index, name in enumerate(cells.header) if name and index not in used],
        notices + changes,
    )


def _frame_cells(frame: pd.DataFrame) -> Cells:
    """A DataFrame as text, so that one set of rules serves. Numeric column labels are years."""
    header = [
        to_label(float(name)) if isinstance(name, int | float | np.number) else str(name).strip()
        for name in frame.columns
    ]
    table = frame.astype(object).to_numpy().tolist()
    if not any(map(_DATE_HEADER.fullmatch, header)) and not isinstance(frame.index, pd.RangeIndex):
        header = ["date", *header]
        table = [[date, *row] for date, row in zip(frame.index, table, strict=True)]
    rows = [(number, [str(cell).strip() for cell in row]) for number, row in enumerate(table, 1)]
    return Cells(header, rows, decimal_comma=False)


def _find_columns(header: list[str]) -> tuple[int, dict[int, float]]:
    """The position of the dates, and the years of each column of yields."""
    labelled = [index for index, name in enumerate(header) if from_label(name) is not None]
    others = [index for index in range(len(header)) if index not in labelled]
    if not labelled or not others:
        raise InputError(
            "The table needs a date column and columns such as 3m or 10y. It has: "
            f"{', '.join(header)}."
        )
    if {"3 Mo", "10 Yr"} <= set(header):
        raise InputError(
            "This header is that of the US Treasury's par yield curve, and the models need "
            "zero-coupon yields. If yours are, rename the columns to 3m, 10y and so on."
        )
    named = [index for index in others if _DATE_HEADER.fullmatch(header[index])]
    named.sort(key=lambda index: header[index].lower() != "date")
    years = in_years([header[index] for index in labelled])
    return (named or others)[0], dict(zip(labelled, years, strict=True))


def _data_rows(
    cells: Cells, date_column: int, columns: list[int]
) -> tuple[list[tuple[int, list[str]]], list[str]]:
    """The rows that hold data; a line of words alone, such as a footnote, is skipped."""
    rows, notices = [], []
    for line, row in cells.rows:
        filled = [cell for cell in row if cell]
        if row == cells.header or (len(filled) == 1 and re.search(r"[^\W\d]{3}", filled[0])):
            notices.append(f"Line {line} holds no data, and was skipped: {filled[0][:60]!r}.")
        elif len(row) <= max(date_column, *columns) or any(row[len(cells.header) :]):
            raise InputError(
                f"Line {line} has {len(row)} cells, but the header has {len(cells.header)}."
            )
        else:
            rows.append((line, row))
    if not rows:
        raise InputError("The table has a header but no rows.")
    return rows, notices


def _number(cell: str, line: int, column: str, cells: Cells) -> float:
    text = cell.lower().removesuffix("%").strip().replace("−", "-")
    if text in _MISSING:
        return np.nan
    if cells.decimal_comma:
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise InputError(f"Line {line}, column {column}: {cell[:40]!r} is not a number.")
    return float(text)


def _default_units(values: np.ndarray) -> Units:
    if np.nanmax(np.abs(values)) < 1:
        raise InputError(
            "Every yield is below 1, so they may be decimals or low rates in percent. Set the "
            "units to 'decimal' or 'percent' (--units on the command line)."
        )
    if np.nanmedian(np.abs(values)) > 50:
        raise InputError(
            "Most yields are above 50, so they may be basis points or high rates in percent. Set "
            "the units to 'bp' or 'percent' (--units on the command line)."
        )
    return "percent"
