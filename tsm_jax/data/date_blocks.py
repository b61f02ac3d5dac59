"""Put series that each have their own column of dates onto one column of dates."""

import itertools
import re

from tsm_jax.data.cells import Row
from tsm_jax.data.dates import is_date, parse_dates, repeated_date
from tsm_jax.data.header import SEARCHED, is_heading, mostly
from tsm_jax.data.labels import DATE_HEADER, read_label
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.data.options import ReadingOptions

_OTHER_DATES = re.compile(
    r"matur|matdt|expir|redemp|settle|issue|release|publi|revis|updat|vintage", re.IGNORECASE
)


def with_one_date_column(rows: list[Row], options: ReadingOptions) -> tuple[list[Row], list[str]]:
    """Return the rows with each value beside its own date, and a notice if any had to move.

    The values keep their columns, so that messages can name them by their letters.
    """
    start = next((i for i, row in enumerate(rows[:SEARCHED]) if _is_data(row.cells)), 0)
    if not start or len(blocks := _blocks(rows[start - 1].cells, rows[start:])) < 2:
        return rows, []
    width = max(len(cells) for _, cells in rows)
    rows = [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    dated = [row for row in rows[start:] if any(is_date(row.cells[date]) for date in blocks)]
    lines = {row.line for row in dated}
    head = [Row(line, _labels_over_values(cells, blocks)) for line, cells in rows[:start]]
    rest = [row for row in rows[start:] if row.line not in lines]
    notice = f"The table has {len(blocks)} columns of dates. Each value was dated by its own."
    differ = any(len({row.cells[date] for date in blocks}) > 1 for row in dated)
    return head + _merged(dated, blocks, options) + rest, [notice] if differ else []


def _is_data(cells: list[str]) -> bool:
    numbers = (is_number(cell) and not is_date(cell) for cell in cells)
    return any(numbers) and any(map(is_date, cells)) and not is_heading(cells)


def _blocks(names: list[str], body: list[Row]) -> dict[int, list[int]]:
    """The columns of numbers that go with each column of dates."""

    def filled(index: int, most: int | None = None) -> list[str]:
        cells = (row[index] for _, row in body if index < len(row) and not is_missing(row[index]))
        return list(itertools.islice(cells, most))

    width = max(len(cells) for _, cells in body)
    names = names + [""] * (width - len(names))
    first = {index: filled(index, 5) for index in range(width)}
    found = {i: filled(i) for i, cells in first.items() if mostly(list(map(is_date, cells)))}

    def has_twin(index: int) -> bool:
        """Whether numbers are dates. Basis points pass for years, and GDP for Excel's days."""
        others = [min(found)] if len(found[index][0]) == 4 else found.keys() - {index}
        return is_number(found[min(found)][0]) and any(
            "" != names[i] == names[index] or {*found[i]} & {*found[index]} for i in others
        )

    dates = [
        index
        for index, cells in found.items()
        if (read_label(names[index]) or not _OTHER_DATES.search(names[index]))
        and 2 * len(set(cells)) > len(cells)  # A long table's dates repeat.
        and (not is_number(cells[0]) or has_twin(index))
    ]
    if len(dates) < 2:
        return {}
    if not (values := [i for i in first if i not in dates and any(map(is_number, filled(i)))]):
        return {}
    if values[0] < dates[0] and values[-1] < dates[-1] and names[dates[0]] == names[dates[-1]]:
        edges = [0, *(date + 1 for date in dates[:-1]), width]  # The dates follow their values.
    else:
        dates = [
            a for a, b in itertools.pairwise([*dates, width]) if any(a < i < b for i in values)
        ]
        edges = [0, *dates[1:], width]
    spans = zip(dates, itertools.pairwise(edges), strict=False)
    return {date: [i for i in range(*span) if i in values] for date, span in spans}


def _labels_over_values(cells: list[str], blocks: dict[int, list[int]]) -> list[str]:
    """Move the labels of a row from above the dates to above their values."""
    first, *later = blocks
    if not any(cells[date] for date in later):  # A title, or the name of the whole row.
        return cells
    moved = ["" if index in later else cell for index, cell in enumerate(cells)]
    for date, columns in blocks.items():
        text, labelled = cells[date], read_label(cells[date]) is not None
        if labelled or not (DATE_HEADER.fullmatch(text) or any(cells[i] for i in columns)):
            moved[first] = "date" if labelled else ""
            text = re.sub(r"(?<![a-z])dates?(?![a-z])", "", text, flags=re.IGNORECASE).strip(" _")
            for index in columns:
                if not read_label(cells[index]):
                    moved[index] = f"{text} {cells[index]}".strip()
    return moved


def _merged(rows: list[Row], blocks: dict[int, list[int]], options: ReadingOptions) -> list[Row]:
    """One row for each date, or for each month if no series has more than one value in it."""
    entries = [
        (row, date)
        for date, columns in blocks.items()
        for row in rows
        if is_date(row.cells[date])
        or any(is_number(row.cells[i]) for i in columns if i > date or columns[-1] < date)
    ]
    periods, _ = parse_dates([(row.line, row.cells[i]) for row, i in entries], options.date_order)
    days, months = (
        list(zip((date for _, date in entries), each.asi8.tolist(), strict=True))
        for each in (periods, periods.asfreq("M"))
    )
    keys = months if len(set(months)) == len(set(days)) else days
    merged: dict[int, Row] = {}
    seen: dict[tuple[int, int], Row] = {}
    for (row, _), (date, period) in zip(entries, keys, strict=True):
        earlier = seen.setdefault((date, period), row)
        differs = any(earlier.cells[i] != row.cells[i] for i in blocks[date])
        if differs and options.duplicates is None:
            raise repeated_date(earlier.line, row.line, row.cells[date])
        cells = merged.setdefault(period, Row(row.line, [""] * len(row.cells))).cells
        cells[min(blocks)] = cells[min(blocks)] or row.cells[date]
        for index in blocks[date] if earlier is row or options.duplicates == "last" else ():
            cells[index] = row.cells[index]
    return [merged[period] for period in sorted(merged)]
