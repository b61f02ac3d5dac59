"""From a sheet to its table: a header, and rows that each have a date."""

import dataclasses
import functools
import re

from tsm_jax.data.cells import Row, Sheet
from tsm_jax.data.date_blocks import with_one_date_column
from tsm_jax.data.date_column import counted_dates, find_dates, no_dates
from tsm_jax.data.dates import is_date
from tsm_jax.data.header import SEARCHED, header_position, is_metadata
from tsm_jax.data.labels import maturity_unit_in, read_label, units_in
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.data.options import ReadingOptions, column_letters, setting
from tsm_jax.data.reshaping import with_dates_down, with_groups
from tsm_jax.errors import InputError

_REMARK = re.compile(
    r"#|\W*((grand )?total|sum|average|mean|median|min(imum)?|max(imum)?|std|count"
    r"|sources?|notes?)\b",
    re.IGNORECASE,
)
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
    headings: tuple[Row, ...] = ()  # The other rows above the data, before or after the header.
    header_line: int = 0
    date_columns: tuple[int, ...] = ()
    first_column: int | None = None  # Where the cells start in the file, if it has such a grid.

    @functools.cached_property
    def columns(self) -> list[int]:
        """The positions of all columns but those of the dates."""
        return [index for index in range(len(self.header)) if index not in self.date_columns]

    @functools.cached_property
    def numeric_columns(self) -> list[int]:
        return [index for index in self.columns if any(map(is_number, self.column(index)))]

    @functools.cached_property
    def distinct(self) -> dict[int, set[str]]:
        """The distinct cells of each column that has a name and holds anything."""
        found = {i: set(self.column(i)) - {""} for i, name in enumerate(self.header) if name}
        return {index: cells for index, cells in found.items() if cells}

    @property
    def repeats_dates(self) -> bool:
        return len(set(self.dates)) < len(self.dates)

    def corner(self, cells: list[str]) -> str:
        """The cell that says what a row of the header holds, such as "Units"."""
        before = cells[: 1 + max(self.date_columns, default=-1)]
        return next(filter(None, reversed(before)), "")

    def letters(self, index: int) -> str | None:
        """The column's letter in a spreadsheet, if the table lies in the file as it does here."""
        return None if self.first_column is None else column_letters(self.first_column + index)

    def place(self, line: int, index: int) -> str | None:
        """A cell's address in a spreadsheet, such as B2."""
        return (letters := self.letters(index)) and f"{letters}{line}"

    def name(self, index: int) -> str:
        """The column's name in the header, or in another row above it, or else its letter."""
        rows = [cells for _, cells in self.headings if len(cells) == len(self.header)]
        others = (cells[index] for cells in rows if index and not is_metadata(cells))
        unnamed = f"column {self.letters(index) or index + 1}"
        return self.header[index] or next(filter(None, others), unnamed)

    @functools.cached_property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    def column(self, index: int) -> list[str]:
        return [cells[index] if index < len(cells) else "" for _, cells in self.rows]

    def chosen_columns(self, options: ReadingOptions) -> list[int]:
        """The positions that the option ``columns`` matches, in the header or a row beside it."""
        for _, cells in reversed(self.headings):
            if not _matches(options, self.header) and _matches(options, cells):
                return [index for index in options.chosen_columns(cells) if index in self.columns]
        return options.chosen_columns(self.header)

    def require_cells(self, columns: list[int]) -> None:
        """Refuse a row that stops before these columns, or runs on past the header."""
        last = max(columns)
        for line, cells in self.rows:
            if len(cells) <= last or any(cells[len(self.header) :]):
                raise InputError(
                    f"Line {line} has {len(cells)} cells, but the header has {len(self.header)}."
                )


def _matches(options: ReadingOptions, names: list[str]) -> bool:
    try:
        return bool(options.chosen_columns(names))
    except InputError:
        return False


def find_table(sheet: Sheet, options: ReadingOptions) -> Table:
    """Return the sheet's table, with its dates running down one column."""
    turned = with_dates_down(sheet.rows, options.maturity_unit)
    rows, aligned = (turned, []) if turned else with_one_date_column(sheet.rows, options)
    position = 0 if sheet.headed or turned else header_position(rows)
    header, body = rows[position].cells, rows[position + 1 :]
    above = sheet.rows[:SEARCHED] if turned else rows[:position]
    notes = [cell for row in reversed(above) for cell in row.cells if cell and not is_number(cell)]
    no_rows = InputError(f"The table has a header but no rows: {','.join(header)[:80]!r}.")
    if not body:
        raise no_rows
    is_title = len(header) == 1 and len(header[0].split()) > 2
    if read_label(header[0]) and not is_title and len(body[0].cells) == len(header) + 1:
        first = body[0].cells[0]  # R gives no name to its column of row names.
        header = ["", *header] if is_date(first) or first == "1" else header
    if position:
        header = with_groups(header, rows[position - 1].cells)
    if len(header) < 2 and not options.first_date:
        raise InputError(
            "The table needs a date column and columns such as 3m or 10y. It has: "
            f"{', '.join(header)[:200]}."
        )
    columns, dates, notices = _dated(header, body, options.first_date)
    notes[:0] = [header[columns[0]] if columns else "", *filter(None, sheet.captions)]
    headings = [Row(0, list(sheet.captions))] if sheet.captions else rows[:position]

    kept: list[tuple[Row, str]] = []
    skipped = []
    for row, date in zip(body, dates, strict=True):
        corner = "".join(row.cells[columns[0] :][:1]) if columns else row.cells[0]
        heading = not kept and _is_worded(corner)
        if is_date(date) or (
            columns and not heading and _is_misdated(row, corner, header, begun=bool(kept))
        ):
            kept.append((row, date))
            continue
        texts = [cell for cell in row.cells if not is_missing(cell) or units_in([cell])]
        notes += texts
        if not kept:
            headings.append(row)
        known = is_metadata(row.cells) or maturity_unit_in([corner])
        if texts and (kept or (any(map(is_number, texts)) and not known)):
            skipped.append(f"Line {row.line} holds no data, and was skipped: {texts[0][:60]!r}.")
    if not kept:
        raise no_rows
    if len(skipped) > _MOST_NOTICES:
        skipped[_MOST_NOTICES:] = [f"So were {len(skipped) - _MOST_NOTICES:,} more such lines."]
    names = ["" if index in columns else name for index, name in enumerate(header)]
    if any(len(cells) == len(kept[0][0].cells) and cells[-1] for _, cells in headings):
        names += [""] * (len(kept[0][0].cells) - len(names))  # Another row names more columns.
    return Table(
        names,
        [row for row, _ in kept],
        [date for _, date in kept],
        notes,
        [*sheet.notices, *aligned, *notices, *skipped],
        "dates across" if turned else "wide",
        headings=tuple(headings),
        header_line=rows[position].line,
        date_columns=tuple(columns),
        first_column=None if turned or sheet.headed else sheet.first_column,
    )


def _dated(
    header: list[str], body: list[Row], first: object
) -> tuple[list[int], list[str], list[str]]:
    """The columns of dates, each row's date, and a notice if the dates were counted."""
    if (found := find_dates(header, body)) is not None:
        if first is not None:
            raise InputError(f"The table has its own dates. Leave out {setting('first_date')}.")
        return *found, []
    data = [row for row in body if _holds_values(row.cells)]
    if first is None or not data:
        raise no_dates(data or body)
    dates = dict(zip((row.line for row in data), counted_dates(data, first), strict=True))
    notice = f"The rows were dated from {dates[data[0].line]} to {dates[data[-1].line]}."
    return [], [dates.get(row.line, "") for row in body], [notice]


def _holds_values(cells: list[str]) -> bool:
    if is_metadata(cells) or (_REMARK.match(cells[0]) and not is_missing(cells[0])):
        return False
    return any(map(is_number, cells)) or (all(map(is_missing, cells)) and not units_in(cells))


def _is_worded(corner: str) -> bool:
    """Whether a cell above the dates is a name, such as "Decimals", and not a mistyped date."""
    return bool(re.search(r"[^\W\d_]{2}", corner)) and not re.search(r"\d", corner)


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
