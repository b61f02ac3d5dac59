"""Name the columns of a table that were not read."""

import itertools
import re
from collections.abc import Collection, Iterable

from tsm_jax.data.date_column import are_row_numbers
from tsm_jax.data.dates import is_date
from tsm_jax.data.numbers import is_number
from tsm_jax.data.options import setting
from tsm_jax.data.table import Table

LEFT_OUT = "Not read as maturities, and left out"


def unused_columns(table: Table, used: Collection[int]) -> list[int]:
    """Return the positions of the other columns that have a name or hold anything."""
    others = [index for index in table.columns if index not in used]
    return [index for index in others if table.header[index] or any(table.column(index))]


def left_out_notice(table: Table, unused: list[int]) -> list[str]:
    """Return a notice of the unused columns that hold numbers, and so might have been yields."""
    names = [table.name(index) for index in unused if holds_values(table.column(index))]
    notice = (
        f"{LEFT_OUT}: {all_names(names)}. To choose the yields "
        f"yourself, set {setting('columns')} or {setting('column_maturities')}."
    )
    return [notice] if names else []


def all_names(names: Iterable[str]) -> str:
    """Return every name for a message, with a run such as F01, F02, F03, F04 as "F01 to F04"."""

    def run(numbered: tuple[int, str]) -> object:
        position, name = numbered
        match = re.fullmatch(r"(.*?)(\d{1,9})(\D*)", name)
        return (match[1], int(match[2]) - position, match[3]) if match else position

    parts = []
    for _, group in itertools.groupby(enumerate(names), run):
        alike = [name[:120] for _, name in group]
        parts += [f"{alike[0]} to {alike[-1]}"] if len(alike) > 3 else alike
    return ", ".join(parts)


def holds_values(cells: list[str]) -> bool:
    """Whether a column has numbers other than dates or a count of its rows."""
    return any(is_number(cell) and not is_date(cell) for cell in cells) and not (
        len(cells) > 1 and are_row_numbers(cells)
    )
