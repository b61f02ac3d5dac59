"""Find the header among the titles and notes at the top of a sheet."""

import collections
import itertools
import re

from tsm_jax.data.cells import Row
from tsm_jax.data.dates import is_date
from tsm_jax.data.labels import DATE_HEADER, doubtful_codes, maturity_unit_in, read_label
from tsm_jax.data.maturities import from_label
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.errors import InputError

SEARCHED = 200  # Rows.
_DATED_NOTES = 2  # Lines such as "Sample, 1990, 2020" that may lie above a header of 3m and 10y.
_METADATA = re.compile(  # What starts a row that tells of the series, but not of their maturities.
    r"((last|time|unit|data|series|publication|sampling|release|number of|no\. of)[ _])?"
    r"(freq|frequency|frequenz|periodicity|spacing|interval|format|zeitformat|lag|settlement"
    r"|day count|digits|decimals?|dezimalstellen|precision|multiplier|scale|units?|sample"
    r"|updated?|published|downloaded|(?<=[ _])date|observations|column|row)"
    r"([ _](code|places|period|number|on|lag))?\W*",
    re.IGNORECASE,
)


def header_position(rows: list[Row]) -> int:
    """The row that names maturities above numbers, or else the one that heads the dates."""
    head = [row.cells for row in rows[:SEARCHED]]
    corners = collections.Counter(cells[0] for cells in head)
    dates = [
        None if corners[cells[0]] == 1 and is_heading(cells) else first_date(cells)
        for cells in head
    ]
    found = _by_maturities(head, dates)
    return _by_dates(head, dates) if found is None else found


def is_metadata(cells: list[str]) -> bool:
    """Whether the row is one such as "Frequency, 1 month" or "Decimals, 2"."""
    if not _METADATA.fullmatch(cells[0]):
        return False
    if cells[0].lower().endswith("date"):  # "Release date" may also head a column of dates.
        return all(is_date(cell) for cell in cells[1:] if cell)
    return not any(map(DATE_HEADER.fullmatch, cells[1:]))


def is_heading(cells: list[str]) -> bool:
    """Whether the row holds no data, though a cell, such as 1825 days, may pass for a date."""
    named = DATE_HEADER.fullmatch(cells[0]) or maturity_unit_in(cells[:1])
    return is_metadata(cells) or bool(named and all(is_number(c) for c in cells[1:] if c))


def first_date(cells: list[str]) -> int | None:
    return next((index for index, cell in enumerate(cells[:40]) if cell and is_date(cell)), None)


def mostly(flags: list[bool]) -> bool:
    return 2 * sum(flags) > len(flags)


def _has_number(cells: list[str], besides: int | None) -> bool:
    return any(is_number(cell) for index, cell in enumerate(cells) if index != besides)


def _by_maturities(head: list[list[str]], dates: list[int | None]) -> int | None:
    best, best_merit, passed = None, (False, 0), 0
    last_dated = max((i for i, date in enumerate(dates) if date is not None), default=len(head))
    for position, cells in enumerate(head[:last_dated]):
        labelled = [index for index, cell in enumerate(cells) if read_label(cell)]
        if dates[position] is not None and _has_number(cells, dates[position]):
            passed += best is not None
            if labelled or best_merit[0] or passed > _DATED_NOTES:  # The data have begun.
                break
            continue
        if is_metadata(cells) or doubtful_codes({index: cells[index] for index in labelled}):
            continue
        below = [head[i] for i in range(position + 1, len(head)) if dates[i] is not None][:10]
        labelled = [index for index in labelled if _heads_numbers(cells[index], index, below)]
        if _is_title(cells, below):
            continue
        merit = any(from_label(cells[index]) is not None for index in labelled), len(labelled)
        if passed and not merit[0]:
            continue
        if labelled and len(cells) > 1 and merit >= best_merit:
            best, best_merit = position, merit
        elif best_merit[1] == 1 and cells[0].lower() == "date" and any(cells[1:]):
            best, best_merit = None, (False, 0)  # That was a note such as "Frequency, 1 month".
    return best


def _is_title(cells: list[str], below: list[list[str]]) -> bool:
    """One cell, perhaps after a key such as "Title", cannot head several columns of values."""
    if DATE_HEADER.fullmatch(cells[0]) or sum(map(bool, cells[1:])) != 1 or not below:
        return False
    if any(from_label(cell) is not None for cell in cells):
        return False
    return max(sum(is_number(cell) and not is_date(cell) for cell in row) for row in below) > 1


def _heads_numbers(name: str, column: int, below: list[list[str]]) -> bool:
    cells = [row[column] for row in below if column < len(row)]
    if from_label(name) is not None:  # Bad cells under it get a message of their own.
        return not mostly([read_label(cell) is not None for cell in cells])
    return mostly([is_number(cell) or is_missing(cell) for cell in cells])


def _above_numbers(head: list[list[str]]) -> int:
    """The header of a table without dates: the last wide row before the first of numbers."""
    widths = [sum(map(bool, cells)) for cells in head]
    wide = [i for i, n in enumerate(widths) if 2 * n > max(widths) and not is_metadata(head[i])]
    names = itertools.takewhile(lambda position: not _has_number(head[position], None), wide)
    return [*wide[:1], *names][-1] if wide else 0


def _by_dates(head: list[list[str]], dates: list[int | None]) -> int:
    data = [i for i, date in enumerate(dates) if date is not None and _has_number(head[i], date)]
    if not data:
        return _above_numbers(head)
    column = collections.Counter(dates[i] for i in reversed(data)).most_common(1)[0][0]
    start = next(i for i in data if dates[i] == column)
    while start and dates[start - 1] == column:
        start -= 1
    above = list(itertools.takewhile(lambda i: dates[i] != column, range(start - 1, -1, -1)))
    if not above:
        raise InputError(
            "The table has no header. Put a line above it with a name for the dates, and "
            f"maturities such as 3m or 10y. It starts: {','.join(head[0])[:80]!r}."
        )

    def merit(position: int) -> tuple[bool, bool, bool, int, int]:
        cells = head[position]
        corner = cells[column or 0 :][:1]
        filled = sum(map(bool, cells))
        named = any(map(DATE_HEADER.fullmatch, corner)) or bool(maturity_unit_in(corner))
        wide = 2 * filled > sum(map(bool, head[start]))
        distinct = len(set(filter(None, cells)) | set(corner))
        return not is_metadata(cells), wide, named and filled > 1, distinct, position

    return max(above, key=merit)
