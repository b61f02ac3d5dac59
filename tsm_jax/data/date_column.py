"""Find the columns that date a table's rows, or date the rows of a table that has none."""

import itertools
import re

import pandas as pd

from tsm_jax.data.calendar import parse_period
from tsm_jax.data.cells import Row
from tsm_jax.data.dates import is_date
from tsm_jax.data.header import SEARCHED, first_date, is_metadata, mostly
from tsm_jax.data.labels import DATE_HEADER
from tsm_jax.data.maturities import from_label
from tsm_jax.data.options import setting
from tsm_jax.errors import InputError

_DATE_PARTS = {
    "year": r"year|yr|yyyy|jahr|ann[ée]e|a[ñn]o",
    "quarter": r"quarter|qtr|quartal|trimestre",
    "month": r"month|mm|monat|mois|mes",
    "day": r"day|dd|tag|jour|d[íi]a",
}


def find_dates(header: list[str], body: list[Row]) -> tuple[list[int], list[str]] | None:
    """Return the columns that hold the dates, and each row's date as text; None if none does."""
    head = [row.cells for row in body[:SEARCHED] if not is_metadata(row.cells)]
    head = list(itertools.dropwhile(lambda cells: first_date(cells) is None, head))
    if (found := _date_columns(header, head)) is None:
        return None
    columns, template = found
    parts = [[cells[i] if i < len(cells) else "" for i in columns] for _, cells in body]
    dates = [p[0] if len(p) == 1 else template.format(*map(_date_part, p)) for p in parts]
    return (columns, dates) if any(map(is_date, dates)) else None


def are_row_numbers(cells: list[str]) -> bool:
    """Whether the cells count the rows from 0 or 1."""
    return any(cells == [str(n + first) for n in range(len(cells))] for first in (0, 1))


def no_dates(rows: list[Row]) -> InputError:
    """Return the error for a table without dates."""
    first = [row.cells[0] for row in rows]
    seen = "is row numbers" if are_row_numbers(first) else f"starts with {first[0][:40]!r}"
    return InputError(
        f"No column holds dates: the first column {seen}. Add a date column, with dates such as "
        "2001-01-31, 2001-01 or 2001Q1. If the rows are consecutive months, quarters or years, "
        f"oldest first, you can set {setting('first_date')} instead."
    )


def counted_dates(rows: list[Row], first: object) -> list[str]:
    """Return one month, quarter or year for each row, from ``first`` on."""
    period = parse_period(str(first))
    if period is None or period.freqstr == "D":
        raise InputError(
            f"The first date must be a month, a quarter or a year, such as 2001-01, 2001Q1 or "
            f"2001, not {first!r}. It also gives the spacing of the rows."
        )
    for earlier, later in itertools.pairwise(rows):
        if later.line != earlier.line + 1:
            raise InputError(
                f"Line {earlier.line + 1} holds no data, so the dates after it cannot be counted. "
                "Delete it, or fill it with NA if it is a period without values."
            )
    return list(map(str, pd.period_range(period, periods=len(rows))))


def _date_part(text: str) -> str:
    return text.removesuffix(".0").lstrip("Qq")


def _date_columns(header: list[str], body: list[list[str]]) -> tuple[list[int], str] | None:
    """The column of dates, or those of year and month or quarter; and how to join them."""

    def holds_dates(index: int) -> bool:
        cells = [row[index] for row in body if index < len(row) and sum(map(bool, row)) > 1]
        return mostly([is_date(cell) for cell in cells if cell])

    others = [index for index, name in enumerate(header) if from_label(name) is None]
    if not others:
        return None
    named = [index for index in others if DATE_HEADER.fullmatch(header[index])]
    named.sort(key=lambda index: header[index].lower() != "date")
    column = next(filter(holds_dates, named + others), (named or others)[0])
    parts = {
        part: index
        for index, name in enumerate(header)
        for part, names in _DATE_PARTS.items()
        if re.fullmatch(names, name, re.IGNORECASE)
    }
    years = [row[column] for row in body if column < len(row)]
    if parts.get("year") == column and mostly([len(_date_part(year)) == 4 for year in years]):
        if fuller := [index for index in named if index != column and holds_dates(index)]:
            return fuller[:1] if len(set(years)) < len(years) else [column], "{}"
        for names, template in (
            ("month day", "{}-{}-{}"),
            ("month", "{}-{}"),
            ("quarter", "{}Q{}"),
        ):
            if parts.keys() >= set(names.split()):
                return [column, *(parts[name] for name in names.split())], template
    return [column], "{}"
