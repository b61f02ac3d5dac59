"""From a sheet to its table: a header, and rows that each have a date."""

import dataclasses
import functools
import itertools
import re

from tsm_jax.data.cells import DATE_HEADER, Row, Sheet
from tsm_jax.data.dates import is_date
from tsm_jax.data.header import SEARCHED, first_date, header_position, mostly
from tsm_jax.data.labels import read_label, units_in
from tsm_jax.data.maturities import from_label
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.errors import InputError

_REMARK = re.compile(
    r"#|\W*((grand )?total|sum|average|mean|median|min(imum)?|max(imum)?|std|count"
    r"|sources?|notes?)\b",
    re.IGNORECASE,
)
_DATE_PARTS = {
    "year": r"year|yr|yyyy|jahr|ann[ée]e|a[ñn]o",
    "quarter": r"quarter|qtr|quartal|trimestre",
    "month": r"month|mm|monat|mois|mes",
    "day": r"day|dd|tag|jour|d[íi]a",
}
_MOST_NOTICES = 5


@dataclasses.dataclass(frozen=True)
class Table:
    """Cells under a header. The columns that held the dates have lost their names."""

    header: list[str]
    rows: list[Row]
    dates: list[str]
    notes: list[str]  # Titles, units and footnotes, nearest the header first.
    notices: list[str]
    layout: str = "wide"
    set_aside: tuple[str, ...] = ()  # Columns of a long table that were not used.
    units: str | None = None  # Those that a long table gives its values.

    @functools.cached_property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def require_cells(self, columns: list[int]) -> None:
        """Refuse a row that stops before these columns, or runs on past the header."""
        last = max(columns)
        for line, cells in self.rows:
            if len(cells) <= last or any(cells[len(self.header) :]):
                raise InputError(
                    f"Line {line} has {len(cells)} cells, but the header has {len(self.header)}."
                )


def find_table(sheet: Sheet) -> Table:
    turned = _with_dates_down(sheet.rows)
    rows = turned or sheet.rows
    position = 0 if sheet.headed or turned else header_position(rows)
    header, body = rows[position].cells, rows[position + 1 :]
    above = sheet.rows[:SEARCHED] if turned else rows[:position]
    notes = [cell for row in reversed(above) for cell in row.cells if cell and not is_number(cell)]
    if not body:
        raise InputError(f"The table has a header but no rows: {','.join(header)[:80]!r}.")
    if read_label(header[0]) and len(body[0].cells) == len(header) + 1:
        header = ["", *header] if is_date(body[0].cells[0]) else header  # R names no row names.
    if position:
        header = _with_groups(header, rows[position - 1].cells)
    columns, template = _date_columns(header, [row.cells for row in body[:SEARCHED]])
    notes[:0] = [header[columns[0]]]

    kept: list[Row] = []
    dates, skipped = [], []
    for row in body:
        parts = [row.cells[index] if index < len(row.cells) else "" for index in columns]
        date = parts[0] if len(parts) == 1 else template.format(*map(_date_part, parts))
        if is_date(date) or _is_misdated(row, parts[0], header, begun=bool(kept)):
            kept.append(row)
            dates.append(date)
            continue
        texts = [cell for cell in row.cells if not is_missing(cell) or units_in([cell])]
        notes += texts
        if texts and (kept or not units_in(texts)):
            skipped.append(f"Line {row.line} holds no data, and was skipped: {texts[0][:60]!r}.")
    if not kept:
        raise InputError(f"The table has a header but no rows: {','.join(header)[:80]!r}.")
    if len(skipped) > _MOST_NOTICES:
        skipped[_MOST_NOTICES:] = [f"So were {len(skipped) - _MOST_NOTICES:,} more such lines."]
    names = ["" if index in columns else name for index, name in enumerate(header)]
    return Table(names, kept, dates, notes, skipped, "dates across" if turned else "wide")


def _is_misdated(row: Row, date: str, header: list[str], *, begun: bool) -> bool:
    """Whether a row with no date holds data all the same, and so must not be passed over."""
    filled = [cell for cell in row.cells if cell]
    if row.cells == header or _REMARK.match(date or filled[0]):
        return False
    if len(filled) == 1 and re.search(r"[^\W\d]{3}", filled[0]):
        return False
    labels = [(old, new) for old, new in zip(header, row.cells, strict=False) if read_label(old)]
    if begun and any(old != new and read_label(new) for old, new in labels):
        raise InputError(f"Line {row.line} heads a second table. Save each table by itself.")
    return any(map(is_number, filled))


def _date_part(text: str) -> str:
    return text.removesuffix(".0").lstrip("Qq")


def _date_columns(header: list[str], body: list[list[str]]) -> tuple[list[int], str]:
    """The column of dates, or those of year and month or quarter; and how to join them."""

    def holds_dates(index: int) -> bool:
        cells = [row[index] for row in body if index < len(row) and sum(map(bool, row)) > 1]
        return mostly([is_date(cell) for cell in cells if cell])

    others = [index for index, name in enumerate(header) if from_label(name) is None]
    if not others or len(header) < 2:
        raise InputError(
            "The table needs a date column and columns such as 3m or 10y. It has: "
            f"{', '.join(header)[:200]}."
        )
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


def _with_groups(header: list[str], above: list[str]) -> list[str]:
    """Where maturities repeat, put before each the title that spans it in the row above."""
    labels = [name for name in header if read_label(name)]
    if len(set(labels)) == len(labels) or sum(map(bool, above)) < 2:
        return header
    padded = above + [""] * len(header)
    groups = list(itertools.accumulate(padded, _last_filled))
    return [
        f"{group} {name}".strip() if name in labels else name
        for group, name in zip(groups, header, strict=False)
    ]


def _last_filled(earlier: str, cell: str) -> str:
    return cell or earlier


def _with_dates_down(rows: list[Row]) -> list[Row] | None:
    """A table with dates across and maturities down, turned; None for any other."""
    for position, (line, cells) in enumerate(rows[:SEARCHED]):
        if any(map(read_label, cells)):
            return None
        first = first_date(cells)
        if not first or not all(is_date(cell) for cell in cells[first:] if cell):
            continue
        below = [row for row in rows[position + 1 :] if any(row.cells[first:])]
        names = [" ".join(row.cells[:first]).strip() for row in below]
        if below and all(map(read_label, names)):
            if uneven := [row.line for row in below if len(row.cells) != len(cells)]:
                raise InputError(f"Lines {line} and {uneven[0]} differ in their number of cells.")
            turned = zip(cells[first:], *(row.cells[first:] for row in below), strict=True)
            return [Row(line, ["date", *names]), *(Row(line, list(c)) for c in turned if any(c))]
    return None
