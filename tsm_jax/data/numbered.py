"""Columns that are only numbered, such as y1 and y2, whose maturities stand in other columns."""

import re

from tsm_jax.data.date_column import are_row_numbers
from tsm_jax.data.headings import STATE_THEM, Cell, Claim, Headings
from tsm_jax.data.labels import read_label, unit_of_column
from tsm_jax.data.numbers import is_missing
from tsm_jax.data.options import some
from tsm_jax.data.svensson import parameter_columns
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_TENORS = re.compile(r"t|tau|ttm|mat|(maturit|tenor|horizon).*|term")
_PERHAPS_TENORS = re.compile(r"[mn]|years|months|days")  # Or yields, as in m1, m2, y1, y2.


def with_tenor_columns(
    table: Table, headings: Headings, unit: str | None
) -> tuple[Headings, tuple[int, ...]]:
    """Return the headings with the maturities that other columns hold, and those columns."""
    if any(map(read_label, table.header)) or parameter_columns(table.header):
        return headings, ()
    families: dict[str, dict[str, int]] = {}
    for index, name in enumerate(table.header):
        if match := re.fullmatch(r"(\D+)0*(\d+)(\D*)", name.lower().replace("_", " ")):
            families.setdefault(f"{match[1]} {match[3]}".strip(), {})[match[2]] = index
    for name, tenors in families.items():
        others = {k: v for k, v in families.items() if k != name and len(v.keys() & tenors) > 1}
        named, counted = _TENORS.fullmatch(name), are_row_numbers(sorted(tenors, key=int))
        if not (others and counted and (named or _PERHAPS_TENORS.fullmatch(name))):
            continue
        cells = {index: _distinct(table, index) for index in tenors.values()}
        varying = [index for index in cells if len(cells[index]) > 1]
        if not named and (varying or len(table.rows) == 1):
            continue
        for index in varying:
            raise InputError(
                f"Column {table.header[index]} seems to hold a maturity, which changes from row to "
                f"row: {some(cells[index], 3)}. The models need fixed maturities. If these are "
                f"close enough to fixed, {STATE_THEM}."
            )
        claims = {
            columns[number]: [Claim(cell, label)]
            for words, columns in others.items()
            for number in columns.keys() & tenors
            for text, cell in cells[tenors[number]].items()
            if (label := read_label(f"{words} {text}", unit_of_column(name) or unit))
        }
        return headings._replace(claims=dict(sorted(claims.items()))), tuple(cells)
    return headings, ()


def _distinct(table: Table, index: int) -> dict[str, Cell]:
    lines = dict(zip(table.column(index)[::-1], table.lines[::-1], strict=True))
    return {t: Cell(table.place(line, index), t) for t, line in lines.items() if not is_missing(t)}
