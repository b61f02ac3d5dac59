"""Find the header among the titles and notes at the top of a sheet."""

import collections
import itertools

from tsm_jax.data.cells import DATE_HEADER, Row
from tsm_jax.data.dates import is_date
from tsm_jax.data.labels import maturity_unit_in, read_label
from tsm_jax.data.maturities import from_label
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.errors import InputError

SEARCHED = 200  # Rows.
_DATED_NOTES = 2  # Lines such as "Sample, 1990, 2020" that may lie above a header of 3m and 10y.


def header_position(rows: list[Row]) -> int:
    """The row that names maturities above numbers, or else the one that heads the dates."""
    head = [row.cells for row in rows[:SEARCHED]]
    dates = [first_date(cells) for cells in head]
    found = _by_maturities(head, dates)
    return _by_dates(head, dates) if found is None else found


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
        below = [head[i] for i in range(position + 1, len(head)) if dates[i] is not None][:10]
        labelled = [index for index in labelled if _heads_numbers(cells[index], index, below)]
        merit = any(from_label(cells[index]) is not None for index in labelled), len(labelled)
        if passed and not merit[0]:
            continue
        if labelled and len(cells) > 1 and merit >= best_merit:
            best, best_merit = position, merit
        elif best_merit[1] == 1 and cells[0].lower() == "date" and any(cells[1:]):
            best, best_merit = None, (False, 0)  # That was a note such as "Frequency, 1 month".
    return best


def _heads_numbers(name: str, column: int, below: list[list[str]]) -> bool:
    cells = [row[column] for row in below if column < len(row)]
    if from_label(name) is not None:  # Bad cells under it get a message of their own.
        return not mostly([read_label(cell) is not None for cell in cells])
    return mostly([is_number(cell) or is_missing(cell) for cell in cells])


def _by_dates(head: list[list[str]], dates: list[int | None]) -> int:
    data = [i for i, date in enumerate(dates) if date is not None and _has_number(head[i], date)]
    if not data:
        return max(range(len(head)), key=lambda position: sum(map(bool, head[position])))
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

    def merit(position: int) -> tuple[bool, bool, int, int]:
        cells = head[position]
        corner = cells[column or 0 :][:1]
        filled = sum(map(bool, cells))
        named = any(map(DATE_HEADER.fullmatch, corner)) or bool(maturity_unit_in(corner))
        wide = 2 * filled > sum(map(bool, head[start]))
        distinct = len(set(filter(None, cells)) | set(corner))
        return wide, named and filled > 1, distinct, position

    return max(above, key=merit)
