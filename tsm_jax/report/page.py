"""Sections of text, tables and figures as one self-contained HTML page."""

import base64
import dataclasses
import importlib.resources
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import jinja2
import pandas as pd
from matplotlib.figure import Figure

import tsm_jax
from tsm_jax.report import exports, plots
from tsm_jax.runtime.files import write_new

_GENERATOR = b'<meta name="generator" content="tsm_jax'
_MOST_ROWS = 500


@dataclasses.dataclass(frozen=True)
class Section:
    """Tables and figures are keyed by their captions. A table's caption also names its files."""

    title: str
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    tables: Mapping[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: Mapping[str, Figure] = dataclasses.field(default_factory=dict)
    code: str = ""
    items: Sequence[str] = ()  # A list, after the notes.


def write_page(title: str, sections: Sequence[Section], path: Path, *, overwrite: bool) -> None:
    """An earlier report is replaced; any other file is kept, unless told."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"rows": exports.to_rows, "shown": exports.shown, "png": _encoded}
    source = importlib.resources.files("tsm_jax.report").joinpath("page.html").read_text("utf-8")
    page = environment.from_string(source).render(
        title=title, sections=sections, version=tsm_jax.__version__, most_rows=_MOST_ROWS
    )
    write_new(path, page.encode(errors="replace"), overwrite=overwrite or is_report(path))


def is_report(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _GENERATOR in file.read(1000)


def write_tables(sections: Sequence[Section], folder: Path, *, overwrite: bool) -> list[Path]:
    """Every table as CSV and as LaTeX."""
    paths = []
    for caption, table in (pair for section in sections for pair in section.tables.items()):
        for suffix in (".csv", ".tex"):
            paths.append(folder / (file_stem(caption) + suffix))
            exports.export_table(table, paths[-1], overwrite=overwrite)
    return paths


def file_stem(caption: str) -> str:
    """The words before the colon, as a name."""
    return "_".join(re.findall(r"[a-z0-9]+", caption.partition(":")[0].lower()))


def _encoded(figure: Figure) -> str:
    return base64.b64encode(plots.to_png(figure)).decode()
