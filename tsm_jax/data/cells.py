"""From a text file to rows of cells."""

import codecs
import csv
import io
from pathlib import Path
from typing import NamedTuple

from tsm_jax.data.maturities import from_label
from tsm_jax.errors import InputError

MAX_BYTES = 100_000_000
_SEPARATORS = ",;\t|"
_HEADER_SEARCH = 50  # Lines.


class Cells(NamedTuple):
    """A header, and the rows below it that are not blank, each with its line number."""

    header: list[str]
    rows: list[tuple[int, list[str]]]
    decimal_comma: bool


def read_cells(path: Path) -> Cells:
    """The table whose header is the first line that names a maturity."""
    lines = io.StringIO(_read_text(path), newline=None).readlines()
    try:
        for above, line in enumerate(lines[:_HEADER_SEARCH]):
            for separator in _SEPARATORS:
                header = _stripped(next(csv.reader([line], delimiter=separator), []))
                if len(header) > 1 and any(from_label(cell) is not None for cell in header):
                    reader = csv.reader(lines[above + 1 :], delimiter=separator, strict=True)
                    rows = [(above + 1 + reader.line_num, _stripped(row)) for row in reader]
                    return Cells(header, [row for row in rows if any(row[1])], separator != ",")
    except csv.Error as error:
        raise InputError(f"{path} is not a valid CSV file: {error}.") from None
    first = next((line.strip() for line in lines if line.strip()), None)
    if first is None:
        raise InputError(f"{path} is empty.")
    raise InputError(
        f"{path} has no header with a date column and maturities such as 3m or 10y. A maturity "
        f"needs its unit. The file starts: {first[:80]!r}."
    )


def _stripped(cells: list[str]) -> list[str]:
    return [cell.strip().strip('"') for cell in cells]


def _read_text(path: Path) -> str:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
            if max(len(content), path.stat().st_size) > MAX_BYTES:
                raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", errors="replace")
    if b"\0" in content:
        raise InputError(f"{path} is not a text file. Save the table as CSV, in UTF-8.")
    # Dates, maturities and numbers are ASCII, so a legacy code page affects only other text.
    return content.decode("utf-8-sig", errors="replace")
