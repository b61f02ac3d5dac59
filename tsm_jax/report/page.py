"""Sections of text, tables and figures as one self-contained HTML page."""

import base64
import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import jinja2
import pandas as pd

import tsm_jax
from tsm_jax.report import drawing, exports
from tsm_jax.report.charts import Chart
from tsm_jax.runtime.files import write_new

_GENERATOR = b'<meta name="generator" content="tsm_jax'
_MOST_ROWS = 500
# The room that a table's text takes, in ems. These suit DejaVu Sans, the widest common font.
_LETTER, _PADDING = 0.62, 0.9
_WRAPPED = 16  # Longer text wraps, in a column of at least this many letters.


class Verdict(NamedTuple):
    """What a reader must not miss, which stands in a coloured box at the top of a page.

    Attributes:
        tone: ``"good"`` is green, ``"caution"`` amber and ``"bad"`` red.
        title: the verdict in one sentence.
        lines: further sentences.
        command: a command for the reader to run, which follows them.
    """

    tone: Literal["good", "caution", "bad"]
    title: str
    lines: Sequence[str] = ()
    command: str = ""


@dataclasses.dataclass(frozen=True)
class Section:
    """One part of a page. Every string is text, and is escaped.

    Attributes:
        title: the heading. A section without one continues the top of the page.
        notes: paragraphs.
        warnings: paragraphs that are marked as needing care.
        tables: tables by caption.
        figures: charts by caption.
        code: a listing, at the end.
        items: a list, after the notes.
        files: the tables to export, by caption, if they are not ``tables``. Programs read those
            files, so their names, columns and units do not follow the wording of the page.
        folded: whether a reader on a screen must open the section. Print always shows it.
    """

    title: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: Mapping[str, Chart] = dataclasses.field(default_factory=dict)
    code: str = ""
    items: Sequence[str] = ()
    files: Mapping[str, pd.DataFrame] | None = None
    folded: bool = False


class Page(NamedTuple):
    """A whole page.

    Attributes:
        title: its heading.
        facts: short labelled lines beneath the heading, such as the source and the sample.
        verdict: what the reader must not miss, if anything.
        sections: the rest, in order.
    """

    title: str
    facts: Mapping[str, str]
    verdict: Verdict | None
    sections: Sequence[Section]


class _Table(NamedTuple):
    """A table's text, and the width in ems below which each of its rows becomes a block."""

    header: list[str]
    rows: list[list[str]]
    labels: int
    is_text: list[bool]
    width: int
    left_out: int


def write_page(page: Page, path: Path, *, overwrite: bool) -> None:
    """Write a page as one HTML file, which has no scripts and fetches nothing.

    Args:
        page: what to write.
        path: the file. An earlier report there is always replaced.
        overwrite: whether to replace a file that is not a report.
    """
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("tsm_jax.report", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "base64": lambda content: base64.b64encode(content).decode(),
        "csv": lambda chart: exports.to_csv(chart.data()).encode("utf-8-sig", "replace"),
        "css_text": lambda text: re.sub(r"[^a-zA-Z0-9 ]", lambda m: f"\\{ord(m[0]):06x} ", text),
        "file_stem": file_stem,
        "pens": drawing.pens,
        "svg": drawing.to_svg,
    }
    tables = {
        f"table-{number}-{place}": _laid_out(table)
        for number, section in enumerate(page.sections, 1)
        for place, table in enumerate(section.tables.values(), 1)
    }
    text = environment.get_template("page.html").render(
        page._asdict(), tables=tables, version=tsm_jax.__version__
    )
    write_new(path, text.encode(errors="replace"), overwrite=overwrite or is_report(path))


def is_report(path: Path) -> bool:
    """Return whether ``path`` is a page that this package wrote, in any release."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _GENERATOR in file.read(1000)


def write_tables(sections: Sequence[Section], folder: Path, *, overwrite: bool) -> list[Path]:
    """Write the sections' tables as CSV and as LaTeX.

    Args:
        sections: those of a page.
        folder: where the files go. Each is named by ``file_stem`` of its caption.
        overwrite: whether to replace files that have other content.

    Returns:
        The paths of the files.
    """
    paths = []
    for section in sections:
        for caption, table in (section.tables if section.files is None else section.files).items():
            for suffix in (".csv", ".tex"):
                paths.append(folder / (file_stem(caption) + suffix))
                exports.export_table(table, paths[-1], overwrite=overwrite)
    return paths


def file_stem(caption: str) -> str:
    """Return a name for a file, made of the caption's words before any colon."""
    return "_".join(re.findall(r"[a-z0-9]+", caption.partition(":")[0].lower()))


def _laid_out(table: pd.DataFrame) -> _Table:
    header, *values = exports.to_rows(table.head(_MOST_ROWS))
    rows = [[exports.shown(value) for value in row] for row in values]
    width, is_text = 0.0, []
    for place, name in enumerate(header):
        cells = [row[place] for row in rows]
        words = [word for text in (name, *cells) for word in text.split()]
        letters = max([1, *map(len, words), *(min(len(cell), _WRAPPED) for cell in cells)])
        width += _LETTER * letters + _PADDING
        is_text.append(all(isinstance(row[place], str) for row in values))
    return _Table(
        header, rows, table.index.nlevels, is_text, math.ceil(width), len(table) - len(rows)
    )
