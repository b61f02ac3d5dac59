"""From a text file, a workbook, Parquet or a DataFrame to rows of text, so one reader serves."""

import io
import os
import re
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from tsm_jax.data import delimited
from tsm_jax.data.options import ReadingOptions, some
from tsm_jax.errors import InputError, unknown_name

Source = str | os.PathLike[str] | pd.DataFrame

MAX_BYTES = 100_000_000
DATE_HEADER = re.compile(
    r"(.*[\W_])?(dates?|datum|fecha)([\W_].*)?|time.*|period|month|quarter|year", re.IGNORECASE
)
_MAX_UNPACKED_BYTES = 5 * MAX_BYTES
_MAX_CELLS = 20_000_000
_WORKBOOK_MARKS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_TO_ASCII = (
    {code: chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width forms.
    | dict.fromkeys([*range(32), *range(127, 161), 0x2009, 0x202F, 0x3000], " ")
    | dict.fromkeys([*range(0x200B, 0x2010), *range(0x202A, 0x202F), 0xFEFF], "")
)


class Row(NamedTuple):
    line: int
    cells: list[str]


class Sheet(NamedTuple):
    """The rows that are not blank. ``headed`` says that the first is known to be the header."""

    rows: list[Row]
    name: str | None = None
    separator: str | None = None
    headed: bool = False


def read_sheets(source: Source, options: ReadingOptions) -> list[Sheet]:
    """Every sheet that holds anything, or the one that the options name."""
    if not isinstance(source, str | os.PathLike | pd.DataFrame):
        raise InputError(f"Give a file's path or a DataFrame, not {type(source).__name__}.")
    if isinstance(source, pd.DataFrame):
        name, sheets = "The DataFrame", [_frame_sheet(source, options)]
    else:
        name, sheets = str(source), _file_sheets(Path(source), options)
    if not (sheets := [sheet for sheet in sheets if sheet.rows]):
        raise InputError(f"{name} is empty.")
    if options.sheet is not None and sheets[0].name is None:
        raise InputError(f"{name} is not a workbook, so it has no sheet {options.sheet!r}.")
    return sheets


def _file_sheets(path: Path, options: ReadingOptions) -> list[Sheet]:
    try:
        with path.open("rb") as file:
            content = b"" if path.stat().st_size > MAX_BYTES else file.read(MAX_BYTES + 1)
            if max(len(content), path.stat().st_size) > MAX_BYTES:
                raise InputError(f"{path} is larger than the limit of {MAX_BYTES // 10**6} MB.")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if content.startswith(_WORKBOOK_MARKS):
        return _workbook_sheets(content, path, options.sheet)
    if content.startswith(b"PAR1") and b"\0" in content:
        return [_frame_sheet(_parquet_frame(content, path), options)]
    text = delimited.decode(content, str(path), options.encoding)
    rows, separator = delimited.split(text, str(path))
    return [Sheet(_tidy(rows), separator=separator)]


def _workbook_sheets(content: bytes, path: Path, wanted: str | None) -> list[Sheet]:
    try:
        if content.startswith(b"PK"):
            _check_archive(content, path)
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if wanted is not None:
            names = [name for name in names if name.strip().lower() == str(wanted).strip().lower()]
            if not names:
                raise unknown_name("sheet", wanted, map(_clean, workbook.sheet_names))
        sheets = []
        for name in names:
            sheet = workbook.get_sheet_by_name(name)
            _check_size(sheet.height * sheet.width, path)
            rows = enumerate(sheet.to_python(), 1 + (sheet.start or (0, 0))[0])
            sheets.append(Sheet(_tidy((n, map(_text, row)) for n, row in rows), _clean(name)))
    except (CalamineError, zipfile.BadZipFile, UnicodeError, NotImplementedError) as error:
        raise InputError(
            f"{path} is not a text file, and cannot be opened as a workbook: {error}."
        ) from None
    return sheets


def _check_archive(content: bytes, path: Path) -> None:
    members = zipfile.ZipFile(io.BytesIO(content)).infolist()
    names = [member.filename for member in members]
    if not {"[Content_Types].xml", "content.xml"} & set(names):
        raise InputError(f"{path} is a zip archive. Unpack it: {some(map(_clean, names))}.")
    if sum(member.file_size for member in members) > _MAX_UNPACKED_BYTES:
        raise InputError(f"{path} unpacks to more than {_MAX_UNPACKED_BYTES // 10**6} MB.")


def _check_size(cells: int, path: Path) -> None:
    if cells > _MAX_CELLS:
        raise InputError(f"{path} has {cells:,} cells, above the limit of {_MAX_CELLS:,}.")


def _parquet_frame(content: bytes, path: Path) -> pd.DataFrame:
    import pyarrow  # Slow to load, and seldom needed.
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        _check_size(file.metadata.num_rows * file.metadata.num_columns, path)
        return file.read().to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be opened as Parquet: {error}") from None


def _frame_sheet(frame: pd.DataFrame, options: ReadingOptions) -> Sheet:
    """Numeric column labels are years, unless the options say otherwise."""
    if frame.index.nlevels > 1:
        frame = frame.reset_index(allow_duplicates=True)
    unit = "" if options.maturity_unit else "y"

    def label(name: Any) -> str:
        if isinstance(name, tuple):
            return " ".join(map(label, name))
        return f"{name:.15g}{unit}" if isinstance(name, int | float | np.number) else str(name)

    header = [label(name).strip() for name in frame.columns]
    table = frame.astype(object).to_numpy().tolist()
    dated = isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex)
    labelled = not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None
    if dated or (labelled and not any(map(DATE_HEADER.fullmatch, header))):
        header = ["date", *header]
        table = [[date, *row] for date, row in zip(frame.index, table, strict=True)]
    rows = enumerate([header, *table])
    return Sheet(_tidy((number, map(_text, row)) for number, row in rows), headed=True)


def _text(value: Any) -> str:
    text = str(value)
    if not isinstance(value, float):
        return text
    return text + "0" if text[-4:-3] == "." else text.removesuffix(".0")  # 1.234 is not 1234.


def _clean(text: str) -> str:
    """Without control characters, which a terminal would obey, or look-alikes of ASCII."""
    return text.translate(_TO_ASCII).strip()


def _tidy(rows: Iterable[tuple[int, Iterable[str]]]) -> list[Row]:
    tidy = []
    for line, texts in rows:
        whole = "".join(cells := list(texts))
        if not (whole.isascii() and whole.isprintable()):
            cells = [_clean(cell).strip('"').strip() for cell in cells]
        elif " " in whole or '"' in whole:
            cells = [cell.strip().strip('"').strip() for cell in cells]
        if any(cells):
            tidy.append(Row(line, cells))
    return tidy
