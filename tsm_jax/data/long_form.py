"""Turn a long table, which has a row for each date and maturity or series, into a wide one."""

import dataclasses
import re
from collections.abc import Callable

from tsm_jax.data.cells import Row
from tsm_jax.data.dates import repeated_date, repeats_notice
from tsm_jax.data.header import mostly
from tsm_jax.data.headings import STATE_THEM, Disagreement
from tsm_jax.data.labels import (
    doubtful_codes,
    names_maturities,
    read_label,
    unit_of_column,
    units_in,
)
from tsm_jax.data.maturities import same_maturity
from tsm_jax.data.numbers import is_missing, is_number
from tsm_jax.data.options import ReadingOptions, some
from tsm_jax.data.reshaping import says_no_more
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_VALUE = re.compile(
    r"(?<![a-z])(values?|yields?|rates?|zero|spot|par|forward|wert|taux)(?![a-z])", re.I
)
_YIELD = re.compile(r"(?<![a-z])(yields?|yld|ytm|zero|spot|par)(?![a-z])", re.I)
_IDENTIFIER = re.compile(
    r"(?<![a-z])(id|code|key|no|series|bond|ticker|isin|cusip)$|id$|permno|treasno", re.I
)
_FLAG = re.compile(r"status|flag|note|comment|conf|vintage|revis|source", re.I)
_DIMENSION = re.compile(r"country|area|currency|unit|curve|type|kind", re.I)
_MOST_NAMES = 5000


def by_maturity(table: Table, options: ReadingOptions) -> Table:
    """The wide form if a column holds maturities; otherwise the table as it is."""
    columns = table.distinct
    worded = [i for i, cells in columns.items() if mostly([bool(read_label(c)) for c in cells])]
    named = [i for i in columns if names_maturities(table.header[i])]
    named = [i for i in named if i in worded or all(map(is_number, columns[i]))]
    codes = [i for i in worded if doubtful_codes(dict(enumerate(filter(read_label, columns[i]))))]
    if not (candidates := named or [index for index in worded if index not in codes]):
        return table
    key = min(candidates, key=lambda i: (-len(columns[i]), max(map(len, columns[i]))))
    unit = unit_of_column(table.header[key])
    values = [
        index
        for index in _value_columns(table, besides={*named, *worded})
        if _VALUE.search(table.header[index])
        or not says_no_more(table.column(index), table.column(key), options.maturity_unit or unit)
    ]
    if not values:
        return table
    seldom_repeated = 4 * len(set(table.dates)) > 3 * len(table.dates)
    if key not in worded and len(columns[key]) > 1 and seldom_repeated:
        return table  # The column is a series, such as a portfolio's average maturity.
    for other in [index for index in worded if index not in codes and index != key]:
        _require_agreement(table, key, other)
    wide = _widen(table, [key], values, options)
    return dataclasses.replace(wide, notes=[f"{unit}:", *wide.notes]) if unit else wide


def by_name(table: Table, options: ReadingOptions) -> Table:
    """The wide form if dates repeat and a column of text, or of id numbers, names the series."""
    if not table.repeats_dates:
        return table
    keys = _telling_apart(table, [])
    if not keys and (key := series_key(table)) is not None:
        keys = [key]
    values = _value_columns(table, besides=set(keys))
    return _widen(table, keys, values, options) if keys and values else table


def by_column(
    table: Table, is_key: Callable[[set[str]], object], options: ReadingOptions
) -> Table | None:
    """The wide form of a table of yields, by the first column whose cells pass ``is_key``."""
    keys = (index for index in table.columns if is_key(set(table.column(index))))
    if not table.repeats_dates or (key := next(keys, None)) is None:
        return None
    values = _value_columns(table, besides={key})
    values = [index for index in values if _YIELD.search(table.header[index])] or values
    return _widen(table, [key], values, options) if values else table


def series_key(table: Table) -> int | None:
    """The column, such as an id, for each of whose values the dates repeat; None if none is."""
    if not table.repeats_dates:
        return None
    keys = (
        index
        for index, cells in _simplest_first(table)
        if (_IDENTIFIER.search(table.header[index]) or not _is_numeric(cells))
        and _combinations(table, [index]) == len(table.rows)
        and (len(cells) < len(table.rows) or len(set(table.dates)) == 1)
    )
    return next(keys, None)


def has_yield_column(table: Table) -> bool:
    """Whether some column is named as yields."""
    return any(map(_YIELD.search, table.header))


def _require_agreement(table: Table, key: int, other: int) -> None:
    """Refuse two columns that give one row two maturities, unless the second never varies."""
    pairs = dict(
        zip(zip(table.column(key), table.column(other), strict=True), table.lines, strict=True)
    )
    if len({text for _, text in pairs}) == 1 < len(pairs):
        return
    for texts, line in pairs.items():
        first, second = map(read_label, texts)
        if first and second and not same_maturity(first.years, second.years):
            raise Disagreement(
                f"Two columns disagree on the maturity in line {line}: {table.header[key]} has "
                f"{texts[0][:120]!r}, but {table.header[other]} has {texts[1][:120]!r}. Correct "
                f"or delete the wrong column, or {STATE_THEM}."
            )


def _is_numeric(cells: set[str]) -> bool:
    sample = sorted(cells)[:: 1 + len(cells) // 1000]
    return mostly([is_number(cell) for cell in sample if not is_missing(cell)])


def _value_columns(table: Table, besides: set[int]) -> list[int]:
    numeric = [i for i, cells in table.distinct.items() if i not in besides and _is_numeric(cells)]
    return [index for index in numeric if _VALUE.search(table.header[index])] or numeric


def _simplest_first(table: Table) -> list[tuple[int, set[str]]]:
    """The distinct cells of the columns that are not flags: the fewest and shortest first."""
    found = [(i, cells) for i, cells in table.distinct.items() if not _FLAG.search(table.header[i])]
    return sorted(found, key=lambda pair: (len(pair[1]), max(map(len, pair[1]))))


def _combinations(table: Table, keys: list[int]) -> int:
    """The number of rows that differ in their date or in these columns."""
    return len(set(zip(table.dates, *map(table.column, keys), strict=True)))


def _telling_apart(table: Table, keys: list[int]) -> list[int]:
    """Return ``keys``, preceded by any text columns, such as a country, that distinguish rows."""
    words = [i for i, cells in _simplest_first(table) if len(cells) > 1 and not _is_numeric(cells)]
    count = _combinations(table, keys)
    for index in words:
        if count < len(table.rows) and (more := _combinations(table, [index, *keys])) > count:
            keys, count = [index, *keys], more
    return keys


def _widen(table: Table, keys: list[int], values: list[int], options: ReadingOptions) -> Table:
    table.require_cells(keys + values)
    keys, columns = _telling_apart(table, keys), table.distinct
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
                raise repeated_date(earlier[0], line, f"{date} for {name[:60]}")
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
