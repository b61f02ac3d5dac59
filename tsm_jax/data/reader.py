"""From a tidy table, with a date column and one column a maturity, to a panel."""

import dataclasses
import os
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.calendar import on_regular_dates, parse_dates
from tsm_jax.data.cells import Cells, read_cells
from tsm_jax.data.maturities import Maturities, from_label, in_years
from tsm_jax.data.panel import Panel
from tsm_jax.data.series import PLAIN, RATES
from tsm_jax.data.values import Units, to_yields
from tsm_jax.errors import DataWarning, InputError

Source = str | os.PathLike[str] | pd.DataFrame

_DATE_HEADER = re.compile(r"(.*[\W_])?dates?([\W_].*)?|time.*|period|month|quarter|year", re.I)


@dataclasses.dataclass(frozen=True)
class Reading:
    """A panel, and how it was read. ``notices`` are its changes and doubts."""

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
        units: ``"percent"``, ``"decimal"`` or ``"bp"``. Percent by default, but a table with
            nearly all values below 1 must say.
    """
    reading = read_table(source, start=start, end=end, maturities=maturities, units=units)
    for notice in reading.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return reading.panel


def read_table(
    source: Source, *, start: Any, end: Any, maturities: Maturities | None, units: Units | None
) -> Reading:
    """``read_yields``, with an account of what was done."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Give a file's path or a DataFrame, not {type(source).__name__}.")
    cells = _frame_cells(source) if isinstance(source, pd.DataFrame) else read_cells(Path(source))
    date_column, columns = _find_columns(cells.header)
    rows, notices = _data_rows(cells, date_column, list(columns))
    dates = parse_dates([(line, row[date_column]) for line, row in rows])
    yields, units, doubts = to_yields(
        [(line, [row[column] for column in columns]) for line, row in rows],
        [cells.header[column] for column in columns],
        units,
        cells.decimal_comma,
    )
    ignored = [n for i, n in enumerate(cells.header) if n and i != date_column and i not in columns]
    if numbered := [name for name in ignored if re.search(r"\d", name)]:
        doubts.append(f"Not read as maturities, and left out: {', '.join(numbered)}.")

    frame = pd.DataFrame(yields, dates, list(columns.values())).sort_index(axis=1)
    names = [name for name in ignored if name in RATES + PLAIN]
    for name in names:
        texts = [row[cells.header.index(name)] for _, row in rows]
        divisor = {"percent": 100, "decimal": 1, "bp": 10_000}[units] if name in RATES else 1
        frame[name] = pd.to_numeric(np.array(texts), errors="coerce") / divisor
        ignored.remove(name)
    frame, frequency, changes = on_regular_dates(frame, end)
    series = {name: frame.pop(name).to_numpy() for name in names}
    panel = Panel(
        frame.to_numpy(), frame.columns, frequency=frequency, start=frame.index[0], series=series
    )
    selected = panel.select(start=start, end=end, maturities=maturities)
    return Reading(selected, units, ignored, notices + doubts + changes)


def _frame_cells(frame: pd.DataFrame) -> Cells:
    """A DataFrame as text, so that one set of rules serves. Numeric column labels are years."""
    header = [
        f"{name:.15g}y" if isinstance(name, int | float | np.number) else str(name).strip()
        for name in frame.columns
    ]
    table = frame.astype(object).to_numpy().tolist()
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    labelled = not isinstance(frame.index, pd.RangeIndex)
    if dated or (labelled and not any(map(_DATE_HEADER.fullmatch, header))):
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
