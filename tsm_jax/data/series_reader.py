"""The reader of any dated series, whose values it leaves in their own units."""

import dataclasses
import warnings
from typing import Any

import pandas as pd

from tsm_jax.data import long_form
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.cells import Sheet, Source, read_sheets
from tsm_jax.data.header import mostly
from tsm_jax.data.numbers import Notation, is_missing, is_number, require_plain_points
from tsm_jax.data.options import ReadingOptions, flag, listed, some
from tsm_jax.data.resampling import on_regular_dates, with_dates, within
from tsm_jax.data.sheets import only_table
from tsm_jax.data.table import Table, find_table
from tsm_jax.data.unused import all_names, holds_values, unused_columns
from tsm_jax.data.values import suspected_codes
from tsm_jax.errors import DataWarning, InputError


@dataclasses.dataclass(frozen=True)
class SeriesReading:
    """Series by date, and how they were read. ``notices`` are their changes and doubts."""

    frame: pd.DataFrame
    frequency: Frequency
    ignored_columns: list[str]
    notices: list[str]
    layout: str
    sheet: str | None
    rows: pd.DataFrame  # On the table's own dates, before any resampling.


def read_series(
    source: Source,
    *,
    start: Any = None,
    end: Any = None,
    frequency: Frequency | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Return a table of dated series, such as those in a FRED file, read without changing units.

    Args:
        source: A path or a DataFrame, in any format that ``read_yields`` takes.
        start: The first date to keep, such as ``"2001-01"``.
        end: The last date to keep.
        frequency: ``"monthly"``, ``"quarterly"`` or ``"annual"``, to resample to each series' last
            value in each such period.
        **options: The options of ``read_yields``, except those about maturities, units and
            compounding.

    Returns:
        A table with a column for each series, on a monthly, quarterly or annual ``PeriodIndex``
        with no period left out.

    Warns:
        DataWarning: For each change made to the data, and each doubt about them.

    Examples:
        ```python
        import pandas as pd
        import tsm_jax as tsm

        table = pd.DataFrame({"date": ["2024Q1", "2024Q2"], "fed_share": [0.17, 0.16]})
        print(tsm.read_series(table))
        ```
    """
    reading = read_series_table(source, start=start, end=end, frequency=frequency, **options)
    for notice in reading.notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return reading.frame


def read_series_table(source: Source, **keywords: Any) -> SeriesReading:
    """Do the work of ``read_series``, and return an account of it in place of warnings."""
    options = ReadingOptions.of(**keywords)
    for name in options.given_for_yields:
        raise InputError(f"{name} ({flag(name)}) applies to yields; series are read as they stand.")
    sheet, (table, numeric), notices = only_table(
        read_sheets(source, options), lambda sheet: _find_series(sheet, options)
    )
    values, doubts = _values(table, numeric, sheet, options)
    rows, assumed = with_dates(values, table, options)
    frame, frequency, changes = on_regular_dates(rows, [], options)
    selected = frame[within(pd.PeriodIndex(frame.index), frequency, options)]
    if selected.isna().all(axis=None):
        raise InputError(
            f"The date range holds no values. The data run from {frame.index[0]} to "
            f"{frame.index[-1]}."
        )
    unused = unused_columns(table, numeric)
    if options.columns is None:
        if named := [table.header[index] for index in unused if table.header[index]]:
            doubts.append(f"Not numbers, and left out: {all_names(named)}.")
        unnamed = [i for i in unused if not table.header[i] and holds_values(table.column(i))]
        if names := all_names(map(table.name, unnamed)):
            doubts.append(f"Without a name in the header, and left out: {names}.")
    notices += table.notices + doubts + assumed + changes
    ignored = [*map(table.name, unused), *table.set_aside]
    return SeriesReading(selected, frequency, ignored, notices, table.layout, sheet.name, rows)


def _find_series(sheet: Sheet, options: ReadingOptions) -> tuple[Table, list[int]]:
    """The table, and its columns that are not mostly words."""
    table = long_form.by_name(find_table(sheet, options), options)
    marks = listed(options.missing)
    numeric = []
    for index in table.chosen_columns(options):
        cells = set(table.column(index)).difference(marks)
        words = [not is_number(text) for text in cells if not is_missing(text)]
        if table.header[index] and not mostly(words):
            numeric.append(index)
    if not numeric:
        raise InputError(f"No column holds numbers. There are: {some(table.header)}.")
    return table, numeric


def _values(
    table: Table, numeric: list[int], sheet: Sheet, options: ReadingOptions
) -> tuple[pd.DataFrame, list[str]]:
    table.require_cells(numeric)
    names = [table.header[index] for index in numeric]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two columns are named {repeated[0]!r}. Rename one of them.")
    columns = dict(zip(names, map(table.column, numeric), strict=True))
    texts = [text for cells in columns.values() for text in cells]
    notation = Notation(texts, options, large=True)
    values = {name: notation.column(name, cells, table.lines) for name, cells in columns.items()}
    frame, doubts = pd.DataFrame(values), list(notation.notices)
    if frame.isna().all(axis=None):
        raise InputError("The table holds no values: every cell is empty.")
    for name in names:
        doubts += suspected_codes(name, values[name], table.lines)
    if sheet.separator == ";" and options.decimal_mark is None:
        require_plain_points(texts)
    return frame, doubts
