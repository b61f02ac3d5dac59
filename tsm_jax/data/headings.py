"""Settle each column's maturity from all the rows that head the table."""

import re
from typing import NamedTuple

from tsm_jax.data.cells import Row
from tsm_jax.data.header import is_metadata, mostly
from tsm_jax.data.labels import (
    DATE_HEADER,
    UNITS_A_YEAR,
    Kind,
    Label,
    doubtful_codes,
    kind_in,
    maturity_unit_in,
    names_yields,
    read_labels,
    units_in,
)
from tsm_jax.data.maturities import from_label, same_maturity, to_label
from tsm_jax.data.numbers import is_number
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

STATE_THEM = f"state the maturities with {setting('column_maturities')}"

_SPACING = re.compile("freq|periodicity|spacing|interval|format|lag|day count", re.IGNORECASE)
_MATURITY = re.compile("maturit|tenor", re.IGNORECASE)
# Of the kinds that a column's headings give it, the first here holds: a "zero-coupon discount
# factor" or a "zero-coupon forward rate" is no yield.
_KIND_ORDER: tuple[Kind, ...] = "discount", "forward", "par", "zero", "other"


class Disagreement(InputError):
    """The error for two cells that give one column different maturities."""


class Cell(NamedTuple):
    """A cell that gives a maturity. ``place`` is such as ``B2``, or None outside a file's grid."""

    place: str | None
    text: str

    def __str__(self) -> str:
        return f"cell {self.place}, {self.text[:120]!r}" if self.place else repr(self.text[:120])


class Claim(NamedTuple):
    """What one header cell says about its column."""

    cell: Cell
    label: Label


class Headings(NamedTuple):
    """What the header rows say of each column, the main header first.

    ``doubtful`` are codes such as ``P1D`` or ``XY100D``, which only look like maturities.
    """

    claims: dict[int, list[Claim]]
    doubtful: dict[int, Cell]

    @property
    def labels(self) -> dict[int, Label]:
        """One label a column, with all that its cells say."""
        return {index: _merged(claims) for index, claims in self.claims.items()}

    def is_plain(self, index: int) -> bool:
        """Whether a cell names the column by a maturity alone, such as ``10y``."""
        return any(from_label(claim.cell.text) is not None for claim in self.claims[index])

    def require_agreement(self, table: Table, columns: list[int]) -> None:
        """Refuse, with both readings, if two cells give one of these columns two maturities."""
        for index in columns:
            first, *others = self.claims[index]
            for other in others:
                if not same_maturity(first.label.years, other.label.years):
                    raise Disagreement(
                        f"The header rows disagree on the maturity of a column: {_said(first)}, "
                        f"but {_said(other)}. Correct or delete the wrong row, or {STATE_THEM}, "
                        f"as in '{table.letters(index) or table.name(index)}=10y'."
                    )


def maturity_unit(table: Table, options: ReadingOptions) -> str | None:
    """The unit of bare numbers. The file may say what kind of days the user means."""
    stated, own = options.maturity_unit, maturity_unit_in(table.notes)
    return own if stated is None or (stated, own) == ("days", "business_days") else stated


def read_headings(table: Table, options: ReadingOptions) -> Headings:
    """Return the maturities that each row above the data gives to the columns."""
    unit = maturity_unit(table, options)
    others = [row for row in table.headings if _heads_columns(row.cells, table)]
    main = read_labels(table.header, unit)
    if _SPACING.search(table.notes[0]) and is_metadata([table.notes[0], *table.header[1:]]):
        main = {}  # For want of a header, a row such as "Frequency, 1 month" was taken for it.
    labelled = [(Row(table.header_line, table.header), main, table.notes[0])]
    for row in others:
        corner = table.corner(row.cells)
        if not is_metadata([corner, *row.cells[1:]]):
            labelled.append((row, _labels_beside(main, row.cells, table, unit), corner))
    read = []
    doubtful: dict[int, Cell] = {}
    for (line, cells), labels, corner in labelled:
        claims = {
            index: Claim(Cell(table.place(line, index), cells[index]), label)
            for index, label in labels.items()
            if label.years and index not in table.date_columns
        }
        if not _MATURITY.match(corner):
            doubts = doubtful_codes({index: cells[index] for index in claims})
            doubtful |= {index: claims.pop(index).cell for index in sorted(doubts)}
        read.append(claims)
    if any(len({claim.label.years for claim in row.values()}) > 1 for row in read):
        read = [row for row in read if not _says_one_thing(row)]
    columns = sorted({index for row in read for index in row})
    found = {index: [row[index] for row in read if index in row] for index in columns}
    for _, cells in others:
        _add_kinds_and_units(found, cells)
    return Headings(found, doubtful)


def _labels_beside(
    main: dict[int, Label], cells: list[str], table: Table, unit: str | None
) -> dict[int, Label]:
    """The labels of a row other than the header. Its bare numbers count only if it says so."""
    corner, worded = table.corner(cells), read_labels(cells, None)

    def in_units(unit: str | None) -> dict[int, Label]:
        return worded | {i: x for i, x in read_labels(cells, unit).items() if is_number(cells[i])}

    def agreement(labels: dict[int, Label]) -> int:
        return sum(same_maturity(x.years, main[i].years) for i, x in labels.items() if i in main)

    if own := maturity_unit_in([corner]):
        return read_labels(cells, own)
    if _MATURITY.match(corner) and main and unit is None:  # Some unit must make the rows agree.
        return max(map(in_units, UNITS_A_YEAR), key=agreement)
    # If neither of two rows of bare numbers says what it is, neither is more likely to be right.
    rival = not _may_head_numbers(table.notes[0]) and any(is_number(table.header[i]) for i in main)
    return in_units(unit) if rival or _may_head_numbers(corner) else worded


def _add_kinds_and_units(claims: dict[int, list[Claim]], cells: list[str]) -> None:
    """Take in a row such as "Units, bp, percent", which tells the columns apart."""
    texts = {index: cells[index].lower() for index in claims if index < len(cells)}
    short = {index: text for index, text in texts.items() if len(text.split()) <= 4}
    kinds = {index: kind_in(text) for index, text in short.items()}
    units = {index: units_in([text]) for index, text in short.items()}
    for index in short:
        cell, label = claims[index][0]
        if len(set(kinds.values()) - {None}) > 1:
            label = label._replace(kind=label.kind or kinds[index])
        if len(set(units.values()) - {None}) > 1:
            label = label._replace(units=label.units or units[index])
        claims[index][0] = Claim(cell, label)


def stated_columns(table: Table, stated: dict[str, float]) -> dict[int, float]:
    """Return the years by position. A column goes by any cell of its header, or by its letter."""
    years: dict[int, float] = {}
    rows = [table.header, *(row.cells for row in table.headings)]
    for name, maturity in stated.items():
        folded = name.casefold()
        found = {i for row in rows for i, cell in enumerate(row) if cell.casefold() == folded}
        found &= set(table.columns)
        found = found or {i for i in table.columns if table.letters(i) == name.upper()}
        if len(found) != 1:
            raise InputError(
                f"{len(found) or 'No'} columns are named {name!r}. In "
                f"{setting('column_maturities')}, give each column a name that is its own, or "
                f"its letter in the file. There are: {some(map(table.name, table.columns))}."
            )
        if (index := found.pop()) in years:
            raise InputError(f"Column {table.name(index)} is given two maturities. Keep one.")
        years[index] = maturity
    return dict(sorted(years.items()))


def _heads_columns(cells: list[str], table: Table) -> bool:
    """Whether the row speaks of each column, unlike a title."""
    filled = [index < len(cells) and bool(cells[index]) for index in table.numeric_columns]
    return mostly(filled)


def _may_head_numbers(corner: str) -> bool:
    return bool(DATE_HEADER.fullmatch(corner) or _MATURITY.match(corner))


def _says_one_thing(row: dict[int, Claim]) -> bool:
    """Return whether the same words, such as "3-month average", stand over every column."""
    return len(row) > 1 and len({claim.cell.text for claim in row.values()}) == 1


def _merged(claims: list[Claim]) -> Label:
    labels = [claim.label for claim in claims]
    best = max(labels, key=lambda label: (label.coded, names_yields(label)))
    kinds = {label.kind for label in labels}
    kind = next((kind for kind in _KIND_ORDER if kind in kinds), None)
    units = best.units or next(filter(None, (label.units for label in labels)), None)
    best = best._replace(years=labels[0].years, days=labels[0].days)
    return best._replace(kind=best.kind if best.coded else kind, units=units)


def _said(claim: Claim) -> str:
    years = claim.label.years
    return f"{claim.cell} gives {to_label(years if len(to_label(years)) < 8 else round(years, 4))}"
