"""Write draws to one CSV or Parquet file, a batch at a time."""

import collections
import itertools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from tsm_jax.errors import InputError
from tsm_jax.runtime.files import as_spreadsheet_text, drafted, require_writable_folder
from tsm_jax.studies.job import Rows, cause

_WRITERS = {".csv": pyarrow.csv.CSVWriter, ".parquet": pyarrow.parquet.ParquetWriter}


def require_exportable(path: Path | None) -> None:
    if path is None:
        return
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"Cannot export to {path}: the name must end in .csv or .parquet.")
    if os.path.exists(path) and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not an ordinary file.")
    require_writable_folder(path.parent)


def to_export(rows: Rows, first: int, columns: list[str], point: dict[str, Any]) -> pa.Table:
    """The point of the grid, the replication's number, its values, and why it failed if it did."""
    count = len(rows.outcomes)
    codes, places = np.unique(rows.outcomes, return_inverse=True)
    causes = pa.array([cause(code) if code else None for code in codes], pa.string())
    return pa.Table.from_arrays(
        [
            *(pa.repeat(value, count) for value in point.values()),
            pa.array(first + np.arange(count)),
            *(pa.array(values, from_pandas=True) for values in rows.values.T),
            causes.take(places),
        ],
        exported_names(columns, point),
    )


def exported_names(columns: Iterable[str], grid: Iterable[str]) -> list[str]:
    return [*(f"grid.{name}" for name in grid), "replication", *columns, "failure"]


def require_distinct(columns: list[str], grid: Iterable[str]) -> list[str]:
    """Return the columns, unless an export would have two of one name."""
    name, uses = collections.Counter(exported_names(columns, grid)).most_common(1)[0]
    if uses > 1:
        raise InputError(f"The name {name!r} is taken. Call that part of the statistic another.")
    return columns


def export(tables: Iterable[pa.Table], path: Path, *, overwrite: bool) -> None:
    """Write the tables to one file, whole or not at all. Other content needs ``overwrite``."""
    require_exportable(path)
    suffix = path.suffix.lower()
    parts = map(_without_formulas, tables) if suffix == ".csv" else iter(tables)
    first = next(parts)
    with drafted(path, overwrite=overwrite) as file, _WRITERS[suffix](file, first.schema) as writer:
        for table in itertools.chain([first], parts):
            writer.write_table(table)


def _without_formulas(table: pa.Table) -> pa.Table:
    def guarded(column: pa.ChunkedArray) -> Any:
        if column.type != pa.string():
            return column
        coded = column.combine_chunks().dictionary_encode()
        texts = pa.array(list(map(as_spreadsheet_text, coded.dictionary.to_pylist())), pa.string())
        return texts.take(coded.indices)

    names = list(map(as_spreadsheet_text, table.column_names))
    return pa.Table.from_arrays(list(map(guarded, table.columns)), names)
