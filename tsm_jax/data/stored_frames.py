"""Parquet and Stata files, which each store one data frame."""

import io
import re
import struct
import warnings

import pandas as pd

from tsm_jax.data.limits import MAX_INNER_BYTES, check_cells, check_unpacked
from tsm_jax.errors import InputError

# Since Stata 13 a file starts with a tag; before, with its version, byte order and type.
_STATA = re.compile(rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00")


def is_parquet(content: bytes) -> bool:
    return content.startswith(b"PAR1") and b"\0" in content


def is_stata(content: bytes) -> bool:
    return bool(_STATA.match(content))


def parquet_frame(content: bytes, name: str) -> pd.DataFrame:
    """Return the table of a Parquet file."""
    import pyarrow  # Slow to load, and seldom needed.
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        check_cells(file.metadata.num_rows * file.metadata.num_columns, name)
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        check_unpacked(sum(group.total_byte_size for group in groups), name, MAX_INNER_BYTES)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} cannot be opened as Parquet: {error}") from None


def stata_frame(content: bytes, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the table of a Stata file, and each column's variable label."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnicodeWarning)  # Only names can be garbled.
            frame = pd.read_stata(io.BytesIO(content))
            with pd.read_stata(io.BytesIO(content), iterator=True) as file:
                labels = file.variable_labels()
    except (ValueError, struct.error, LookupError, OverflowError, StopIteration) as error:
        raise InputError(
            f"{name} cannot be opened as a Stata file: {error}. Save it with 'export delimited'."
        ) from None
    check_cells(frame.size, name)
    for column in frame.select_dtypes("float32"):  # So that 1.11 is not 1.1100000143.
        frame[column] = [float(str(value)) for value in frame[column].to_numpy()]
    return frame, [labels.get(column, "") for column in frame.columns]
