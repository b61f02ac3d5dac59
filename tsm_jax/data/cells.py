"""From a text file, a workbook, a stored frame or a DataFrame to rows of text."""

import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook

from tsm_jax.data import archives, delimited, matlab, stored_frames
from tsm_jax.data.labels import DATE_HEADER
from tsm_jax.data.limits import MAX_BYTES, check_cells
from tsm_jax.data.options import ReadingOptions
from tsm_jax.errors import InputError, unknown_name

Source = str | os.PathLike[str] | pd.DataFrame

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
    first_column: int = 0  # A workbook's empty columns on the left are not among the cells.
    member: str = ""  # The file's name within a zip archive.
    captions: tuple[str, ...] = ()  # Stata's variable labels.
    notices: tuple[str, ...] = ()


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
    content, member = archives.unpacked(content, str(path))
    return [sheet._replace(member=member) for sheet in _sheets_in(content, str(path), options)]


def _sheets_in(content: bytes, name: str, options: ReadingOptions) -> list[Sheet]:
    if content.startswith(_WORKBOOK_MARKS):
        return _workbook_sheets(content, name, options.sheet)
    if stored_frames.is_parquet(content):
        return [_frame_sheet(stored_frames.parquet_frame(content, name), options)]
    if stored_frames.is_stata(content):
        frame, captions = stored_frames.stata_frame(content, name)
        return [_frame_sheet(frame, options)._replace(captions=tuple(map(_clean, captions)))]
    if matlab.is_matlab(content):
        frame, notices = matlab.matlab_frame(content, name)
        return [_frame_sheet(frame, options)._replace(notices=tuple(map(_clean, notices)))]
    rows, separator = delimited.split(delimited.decode(content, name, options.encoding), name)
    return [Sheet(_tidy(rows), separator=separator)]


def _workbook_sheets(content: bytes, path: str, wanted: str | None) -> list[Sheet]:
    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = workbook.sheet_names
        if wanted is not None:
            names = [name for name in names if name.strip().lower() == str(wanted).strip().lower()]
            if not names:
                raise unknown_name("sheet", wanted, map(_clean, workbook.sheet_names))
        sheets = []
        for name in names:
            sheet = workbook.get_sheet_by_name(name, load_merged_cells=False)
            check_cells(sheet.height * sheet.width, path)
            top, left = sheet.start or (0, 0)
            rows = _tidy((n, map(_text, row)) for n, row in enumerate(sheet.to_python(), 1 + top))
            sheets.append(Sheet(rows, _clean(name), first_column=left))
    except (CalamineError, UnicodeError) as error:
        if "limit exceeded" in str(error):
            raise InputError(
                f"A sheet of {path} spans too many cells, as happens when one stray cell lies far "
                "from the table. Delete that cell (Ctrl+End finds it), or save the table as CSV."
            ) from None
        raise InputError(
            f"{path} is not a text file, and cannot be opened as a workbook: {error}."
        ) from None
    return sheets


def _frame_sheet(frame: pd.DataFrame, options: ReadingOptions) -> Sheet:
    """Return a DataFrame as a sheet. Numeric column labels are years, unless an option differs."""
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
    """Remove control characters, which a terminal would obey, and replace look-alikes of ASCII."""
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
