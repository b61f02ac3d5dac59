"""A table as a LaTeX or CSV file, in which every label stays text."""

import csv
import io
import numbers
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.errors import InputError
from tsm_jax.inference.display import warnings_column
from tsm_jax.runtime.files import as_spreadsheet_text, write_new

_LATEX = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "&%$#_{}"},
        **{sign: "{" + sign + "}" for sign in "[]*"},  # After a line break these are its options.
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def export_table(
    table: pd.DataFrame, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write a table, such as a ``summary()``, as LaTeX or as CSV.

    LaTeX gets a ``booktabs`` tabular with four significant digits, and CSV gets every digit. In
    both, a label stays text: it never becomes a command or a formula. Any ``attrs["warnings"]``
    become comments in LaTeX, and a last column in CSV.

    Args:
        table: any DataFrame. Its index becomes the first columns.
        path: a file whose name ends in ``.tex`` or ``.csv``.
        overwrite: whether to replace a file that has other content.
    """
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"table must be a DataFrame, not {type(table).__name__}.")
    path = Path(path)
    if path.suffix.lower() == ".csv":
        text = to_csv(with_warnings_column(table))
    elif path.suffix.lower() == ".tex":
        comments = (f"% Warning: {' '.join(w.split())}\n" for w in table.attrs.get("warnings", ()))
        text = "".join([to_latex(table), *comments])
    else:
        raise InputError(f"Cannot export to {path}: the name must end in .tex or .csv.")
    write_new(path, text.encode(), overwrite=overwrite)


def with_warnings_column(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with its ``attrs["warnings"]`` as a last column, if it has any."""
    if not (messages := table.attrs.get("warnings")) or table.empty:
        return table
    table, texts = table.copy(), warnings_column(messages, len(table))
    table.insert(table.shape[1], "warnings", texts, allow_duplicates=True)
    return table


def to_rows(table: pd.DataFrame) -> list[list[Any]]:
    """Return a table as lists: first the header, and then each row after its labels."""
    header = [" ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table]
    rows = [["" if name is None else str(name) for name in table.index.names] + header]
    for labels, values in zip(table.index, table.astype(object).to_numpy(), strict=True):
        rows.append([*(labels if isinstance(labels, tuple) else [labels]), *values])
    return rows


def shown(value: Any) -> str:
    """Return a value as a table prints it.

    A float gets four significant digits, or two decimals from 100 up. A missing one is left blank.
    """
    if not isinstance(value, float | np.floating):
        return str(value)
    if np.isnan(value):
        return ""
    return f"{value:.2f}" if 100 <= abs(float(value)) < 1e9 else f"{value:.4g}"


def to_csv(table: pd.DataFrame) -> str:
    """Return a table as CSV with every digit. Text that looks like a formula gets an apostrophe."""

    def cell(value: Any) -> Any:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        return value if isinstance(value, numbers.Number) else as_spreadsheet_text(str(value))

    buffer = io.StringIO()
    csv.writer(buffer).writerows([map(cell, row) for row in to_rows(table)])
    return buffer.getvalue()


def latex_text(text: str) -> str:
    """Return text on one line, with every sign escaped that LaTeX would act on."""
    return " ".join(text.split()).translate(_LATEX)


def to_latex(table: pd.DataFrame) -> str:
    """Return a table as a ``booktabs`` tabular, with every label escaped."""

    def cell(value: Any) -> str:
        if isinstance(value, float | np.floating) and np.isfinite(value):
            return "$" + re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", shown(value)) + "$"
        return latex_text(shown(value))

    header, *body = (" & ".join(map(cell, row)) + r" \\" for row in to_rows(table))
    alignment = "l" * table.index.nlevels + "r" * table.shape[1]
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])
