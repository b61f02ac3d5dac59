"""From the variables of a MATLAB file to one data frame."""

import io
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.labels import DATE_HEADER, maturity_unit_in
from tsm_jax.data.limits import MAX_BYTES, check_cells, check_unpacked
from tsm_jax.data.options import column_letters, some
from tsm_jax.errors import InputError

_MATURITIES = re.compile(r"(.*\.)?(maturit.*|tenors?.*|mats?|taus?|ttm)", re.IGNORECASE)
_HEADER_BYTES = 128
_COMPRESSED = 15
_DATENUM_1900, _DATENUM_1970, _DATENUM_2100 = 693_962, 719_529, 767_011
_REMEDY = (
    "Save a vector 'dates', a vector 'maturities' and a matrix 'yields' with save -v7, or write "
    "a CSV file with writetable."
)


def is_matlab(content: bytes) -> bool:
    return content.startswith(b"MATLAB ") and content[126:128] in (b"IM", b"MI")


def matlab_frame(content: bytes, name: str) -> tuple[pd.DataFrame, list[str]]:
    """Return the variables that have a row for each date, side by side; and notices.

    A matrix's columns are named by the vector of maturities if it fits, and otherwise by letter.
    """
    variables = dict(_flattened(_load(content, name)))
    arrays = {k: a for k, v in variables.items() if (a := _array(v)) is not None}
    dates = next((k for k, a in arrays.items() if a.ndim == 1 and DATE_HEADER.fullmatch(k)), None)
    terms = next((k for k, a in arrays.items() if a.ndim == 1 and _MATURITIES.fullmatch(k)), None)
    if not (data := {key: array for key, array in arrays.items() if key not in (dates, terms)}):
        raise InputError(f"{name} holds no array of values that can be read. {_REMEDY}")
    largest = max(data.values(), key=np.size)
    rows = len(arrays[dates] if dates else largest)
    if terms and largest.ndim == 1 and len(arrays[terms]) == rows > 1:  # A long table.
        data, terms = {terms: arrays[terms], **data}, None
    columns: list[tuple[str, np.ndarray]] = []
    notices, used = [], {dates, terms}
    for key, array in data.items():
        if rows not in array.shape:
            continue
        used.add(key)
        if array.shape == (rows, rows):
            notices.append(f"The matrix {key} is square; its rows were taken for the dates.")
        matrix = (array if len(array) == rows else array.T).reshape(rows, -1)
        names = _column_names(key, matrix.shape[1], terms, arrays)
        columns += zip(names, matrix.T, strict=True)
    if not columns:
        raise InputError(f"No array in {name} has a row for each of its {rows} dates. {_REMEDY}")
    check_cells(rows * len(columns), name)
    if dates:
        days, assumed = _dates(arrays[dates])
        columns.insert(0, ("date", days))
        notices += assumed
    if unused := [key for key in variables if key not in used]:
        notices.append(
            f"Variables left out, as they are not arrays with a row for each date: "
            f"{some(unused, len(unused))}."
        )
    frame = pd.DataFrame({index: values for index, (_, values) in enumerate(columns)})
    return frame.set_axis([label for label, _ in columns], axis=1), notices


def _load(content: bytes, name: str) -> dict[str, Any]:
    import scipy.io  # Slow to load, and seldom needed.

    if content.startswith(b"MATLAB 7.3"):
        raise InputError(f"{name} is in MATLAB's format 7.3, which cannot be read. {_REMEDY}")
    try:
        _check_unpacked_size(content, name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The caller names each variable that is left out.
            variables = scipy.io.loadmat(io.BytesIO(content), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy raises many kinds on a damaged file.
        raise InputError(f"{name} cannot be opened as a MATLAB file: {error}. {_REMEDY}") from None
    return {key: value for key, value in variables.items() if not key.startswith("__")}


def _check_unpacked_size(content: bytes, name: str) -> None:
    """Refuse a file whose variables unpack to too much, since SciPy would unpack any size."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    position, total = _HEADER_BYTES, 0
    while position + tag.size <= len(content):
        kind, size = tag.unpack_from(content, position)
        position += tag.size + size
        if kind == _COMPRESSED:
            packed = content[position - size : position]
            size = len(zlib.decompressobj().decompress(packed, MAX_BYTES + 1))
        check_unpacked(total := total + size, name)


def _flattened(variables: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _array(value: Any) -> np.ndarray | None:
    """A vector or matrix of real numbers or text; None for anything else."""
    if not isinstance(value, np.ndarray | int | float | str):
        return None
    array = np.atleast_1d(value)
    texts = array.dtype.kind == "O" and all(isinstance(cell, str) for cell in array.flat)
    return (
        array if (texts or array.dtype.kind in "fiuU") and array.ndim < 3 and array.size else None
    )


def _column_names(
    key: str, count: int, terms: str | None, arrays: dict[str, np.ndarray]
) -> list[str]:
    if terms and len(arrays[terms]) == count:
        unit = maturity_unit_in([terms]) or ""
        return [
            f"{key} {term.strip()}" if isinstance(term, str) else f"{key} {term:.15g} {unit}"
            for term in arrays[terms].tolist()
        ]
    # Numbered columns could pass for maturities.
    return [key] if count == 1 else [f"{key} {column_letters(index)}" for index in range(count)]


def _dates(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """MATLAB's day numbers become dates, unless they could all be dates such as 730131."""
    numeric = values.dtype.kind in "fiu"
    if not (numeric and ((values >= _DATENUM_1900) & (values < _DATENUM_2100)).all()):
        return values, []
    numbers = values.astype(np.int64)
    if pd.to_datetime(numbers.astype(str), format="%y%m%d", errors="coerce").notna().all():
        raise InputError(
            f"Dates such as {numbers[0]} may be MATLAB's day numbers, or year, month and day. "
            "Save them as text, or as numbers such as 20010131."
        )
    days = (numbers - _DATENUM_1970).astype("datetime64[D]")
    notice = f"The dates were taken for MATLAB's day numbers: from {days.min()} to {days.max()}."
    return days.astype(str), [notice]
