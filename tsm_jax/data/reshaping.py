"""Bring grouped headers, and tables with dates across, to the usual shape."""

import itertools
from collections.abc import Iterator, Sequence

from tsm_jax.data.cells import Row
from tsm_jax.data.date_column import are_row_numbers
from tsm_jax.data.dates import is_date
from tsm_jax.data.header import SEARCHED, first_date, mostly
from tsm_jax.data.labels import (
    UNITS_A_YEAR,
    maturity_unit_in,
    names_maturities,
    read_label,
    unit_of_column,
)
from tsm_jax.data.maturities import same_maturity
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.errors import InputError


def with_groups(header: list[str], above: list[str]) -> list[str]:
    """Return the header with each repeated maturity prefixed by the title that spans it above."""
    labels = [name for name in header if read_label(name)]
    if len(set(labels)) == len(labels) or sum(map(bool, above)) < 2:
        return header
    padded = above + [""] * len(header)
    groups: Iterator[str] = itertools.accumulate(padded, lambda earlier, cell: cell or earlier)
    return [
        f"{group} {name}".strip() if name in labels else name
        for group, name in zip(groups, header, strict=False)
    ]


def with_dates_down(rows: list[Row], unit: str | None) -> list[Row] | None:
    """Return a table whose dates run across, transposed so that they run down, or else None."""
    for position, (line, cells) in enumerate(rows[:SEARCHED]):
        if any(map(read_label, cells)):
            return None
        unit = unit or maturity_unit_in(cells)
        first = first_date(cells)
        if not first or not all(is_date(cell) for cell in cells[first:] if cell):
            continue
        below = [row for row in rows[position + 1 :] if any(row.cells[first:])]
        if below and (names := _row_names(cells[:first], below, unit)):
            if uneven := [row.line for row in below if len(row.cells) != len(cells)]:
                raise InputError(f"Lines {line} and {uneven[0]} differ in their number of cells.")
            turned = zip(cells[first:], *(row.cells[first:] for row in below), strict=True)
            return [Row(line, list(c)) for c in [*(["date", *n] for n in names), *turned] if any(c)]
    return None


def _row_names(corner: list[str], below: list[Row], unit: str | None) -> list[list[str]]:
    """The maturities that the first columns give each row, once for each column that has them."""
    columns = dict(enumerate(zip(*(row.cells[: len(corner)] for row in below), strict=True)))
    numeric = [index for index, cells in columns.items() if all(map(is_number, cells))]
    keys = [index for index, cells in columns.items() if all(map(read_label, cells))]
    dated = any(mostly(list(map(is_date, cells))) for cells in columns.values())
    if keys:
        keys += [index for index in numeric if unit_of_column(corner[index])]
    elif not (dated or any(map(is_number, corner))):  # Else the dates may well run down.
        bare = [index for index in numeric if not are_row_numbers(list(columns[index]))] or numeric
        named = [index for index in numeric if names_maturities(corner[index])]
        keys = named or (bare if unit else [])
    if not keys:
        names = [" ".join(cells).strip() for cells in zip(*columns.values(), strict=True)]
        return [names] if all(map(read_label, names)) else []
    found = []
    for key in keys:
        own = unit_of_column(corner[key]) if key in numeric else None
        columns[key] = tuple(f"{cell} {own or ''}".strip() for cell in columns[key])
        parts = [cells for i, cells in columns.items() if i == key or i not in numeric + keys]
        found.append([" ".join(cells).strip() for cells in zip(*parts, strict=True)])
    for index in set(numeric).difference(keys):
        if not all(map(str.isdecimal, columns[index])) and not says_no_more(
            columns[index], found[0], unit
        ):
            raise InputError(
                f"Column {index + 1} holds numbers, but its heading {corner[index][:40]!r} is not "
                "a date. Correct the heading, or delete the column."
            )
    return found


def says_no_more(cells: Sequence[str], maturities: Sequence[str], unit: str | None) -> bool:
    """Whether a column only counts the rows, or repeats their maturities in some unit."""
    pairs = set(zip(maturities, cells, strict=True))
    known = [(x.years, b) for a, b in pairs if (x := read_label(a, unit)) and not is_missing(b)]

    def agrees(unit: str) -> bool:
        return all((x := read_label(text, unit)) and same_maturity(x.years, y) for y, text in known)

    return are_row_numbers(list(cells)) or (bool(known) and any(map(agrees, UNITS_A_YEAR)))
