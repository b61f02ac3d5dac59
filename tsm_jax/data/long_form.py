"""Turn a long table, with one row a date and maturity or series, into a wide one."""

import dataclasses
import re

from tsm_jax.data.cells import Row
from tsm_jax.data.header import mostly
from tsm_jax.data.labels import maturity_unit_in, read_label, units_in
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_MATURITY = re.compile(r"maturit|tenor|^term\b|horizon|laufzeit|^(tau|ttm|years|months)$", re.I)
_VALUE = re.compile(
    r"(?<![a-z])(values?|yields?|rates?|zero|spot|par|forward|wert|taux)(?![a-z])", re.I
)
_FLAG = re.compile(r"status|flag|note|comment|conf|vintage|revis|source", re.I)
_DIMENSION = re.compile(r"country|area|currency|unit|curve|type|kind", re.I)
_MOST_NAMES = 5000


def by_maturity(table: Table, options: ReadingOptions) -> Table:
    """The wide form if a column holds maturities; otherwise the table as it is."""
    columns = _distinct_cells(table)
    worded = [i for i, cells in columns.items() if mostly([bool(read_label(c)) for c in cells])]
    named = [i for i in columns if _MATURITY.search(table.header[i])]
    named = [i for i in named if i in worded or all(map(is_number, columns[i]))]
    if not (candidates := named or worded):
        return table
    key = min(candidates, key=lambda i: (-len(columns[i]), max(map(len, columns[i]))))
    if not (values := _value_columns(table, columns, besides={*named, *worded})):
        return table
    seldom_repeated = 4 * len(set(table.dates)) > 3 * len(table.dates)
    if key not in worded and len(columns[key]) > 1 and seldom_repeated:
        return table  # The column is a series, such as a portfolio's average maturity.
    name = table.header[key].lower()
    unit = name if name in ("years", "months") else maturity_unit_in([name])
    wide = _widen(table, [key], values, columns, options)
    return dataclasses.replace(wide, notes=[f"{unit}:", *wide.notes]) if unit else wide


def by_name(table: Table, options: ReadingOptions) -> Table:
    """The wide form if dates repeat and a column of text names the series."""
    if len(set(table.dates)) == len(table.dates):
        return table
    columns = _distinct_cells(table)
    values = _value_columns(table, columns, besides=set())
    keys = _telling_apart(table, [], columns)
    return _widen(table, keys, values, columns, options) if keys and values else table


def _distinct_cells(table: Table) -> dict[int, set[str]]:
    columns = {i: set(table.column(i)) - {""} for i, name in enumerate(table.header) if name}
    return {index: cells for index, cells in columns.items() if cells}


def _is_numeric(cells: set[str]) -> bool:
    sample = sorted(cells)[:: 1 + len(cells) // 1000]
    return mostly([is_number(cell) for cell in sample if not is_missing(cell)])


def _value_columns(table: Table, columns: dict[int, set[str]], besides: set[int]) -> list[int]:
    numeric = [i for i, cells in columns.items() if i not in besides and _is_numeric(cells)]
    return [index for index in numeric if _VALUE.search(table.header[index])] or numeric


def _telling_apart(table: Table, keys: list[int], columns: dict[int, set[str]]) -> list[int]:
    """``keys``, after any columns of text, such as a country, that part rows of one date."""

    def distinct(indices: list[int]) -> int:
        return len(set(zip(table.dates, *map(table.column, indices), strict=True)))

    words = [i for i, cells in columns.items() if len(cells) > 1 and not _is_numeric(cells)]
    count = distinct(keys)
    for index in sorted(words, key=lambda i: (len(columns[i]), max(map(len, columns[i])))):
        if count == len(table.rows):
            break
        if not _FLAG.search(table.header[index]) and (more := distinct([index, *keys])) > count:
            keys, count = [index, *keys], more
    return keys


def _widen(
    table: Table,
    keys: list[int],
    values: list[int],
    columns: dict[int, set[str]],
    options: ReadingOptions,
) -> Table:
    table.require_cells(keys + values)
    keys = _telling_apart(table, keys, columns)
    names: dict[str, None] = {}
    found: dict[str, dict[str, tuple[int, str]]] = {}
    repeats = 0
    for (line, cells), date in zip(table.rows, table.dates, strict=True):
        key = " ".join(cells[index] for index in keys).strip()
        if not cells[keys[-1]]:
            raise InputError(f"Line {line} has nothing in column {table.header[keys[-1]]}.")
        for index in values:
            name = key if len(values) == 1 else f"{table.header[index]} {key}"
            names[name] = None
            earlier = found.setdefault(date, {}).setdefault(name, (line, cells[index]))
            repeats += earlier[0] != line
            if earlier[1] != cells[index] and options.duplicates is None:
                raise InputError(
                    f"Lines {earlier[0]} and {line} both have the date {date} for {name[:60]}, "
                    f"with different values. Set {setting('duplicates')}."
                )
            if options.duplicates == "last":
                found[date][name] = line, cells[index]
    if len(names) > _MOST_NAMES:
        raise InputError(f"The long table names more than {_MOST_NAMES:,} series: {some(names)}.")
    rows = [
        Row(min(row.values())[0], [row[name][1] if name in row else "" for name in names])
        for row in found.values()
    ]
    unused = [index for index in columns if index not in keys + values]
    notes = [table.header[index] for index in values]
    notes += [cell for i in unused if len(columns[i]) < 20 for cell in sorted(columns[i])]
    notices = [repeats_notice(repeats, options)] if repeats else []
    notices += [
        f"Column {table.header[i]} was not used, though it varies: {some(sorted(columns[i]), 4)}."
        for i in unused
        if _DIMENSION.search(table.header[i]) and len(columns[i]) > 1
    ]
    named_units = [cell for i in unused if "unit" in table.header[i].lower() for cell in columns[i]]
    set_aside = tuple(table.header[index] for index in unused)
    return Table(
        list(names),
        rows,
        list(found),
        table.notes + notes,
        table.notices + notices,
        "long",
        set_aside,
        units_in([table.header[values[0]], *named_units]) if len(values) == 1 else None,
    )


def repeats_notice(count: int, options: ReadingOptions) -> str:
    kept = f"the {options.duplicates} was kept" if options.duplicates else "their values agree"
    return f"Rows that repeat a date were dropped: {count:,}; {kept}."
