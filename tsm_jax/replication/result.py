"""The result of a replication."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from tsm_jax.report.drawing import ChartFigure
from tsm_jax.report.page import file_stem

Outcome = Literal["done", "done, with warnings", "left out", "failed"]


@dataclasses.dataclass
class Findings:
    """The tables, figures and notes that one part of a replication produced.

    The words of a caption before its colon name the table's files, so they must be unique within a
    paper.

    Attributes:
        tables: The tables, by caption.
        figures: The Matplotlib figures, by caption.
        notes: Remarks on the data and the method.
        left_out: Whatever this part could not reproduce, each item with its reason.
    """

    tables: dict[str, pd.DataFrame] = dataclasses.field(default_factory=dict)
    figures: dict[str, ChartFigure] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)
    left_out: list[str] = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class PartResult:
    """The result of one part of a replication, such as a table or a figure of the paper.

    Attributes:
        title: What the part reproduces.
        outcome: ``"done"``, ``"done, with warnings"``, ``"left out"`` or ``"failed"``.
        findings: The part's tables, figures and notes.
        warnings: Anything about the findings that needs care, in words.
        reason: Why the part was left out or how it failed, or None if it was done.
    """

    title: str
    outcome: Outcome
    findings: Findings = dataclasses.field(default_factory=Findings)
    warnings: tuple[str, ...] = ()
    reason: str | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """A paper's published numbers beside ours, as ``replicate`` returns them.

    Unlike other results, its tables are in the paper's own units, which their labels name.

    Attributes:
        paper: The paper's short name, such as ``"kaminska-zinna"``.
        citation: The paper's full reference.
        parts: The result of each part that was asked for, by name.
        left_out: Whatever of the paper is not reproduced here, each item with its reason.
        checksums: The SHA-256 checksum of each data file that was read, by name.
    """

    paper: str
    citation: str
    parts: Mapping[str, PartResult]
    left_out: tuple[str, ...]
    checksums: Mapping[str, str]

    def __repr__(self) -> str:
        counts = self.summary()["outcome"].value_counts().items()
        return f"<Replication of {self.paper}: {'; '.join(f'{n} {kind}' for kind, n in counts)}>"

    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each part, and the columns ``title`` and ``outcome``."""
        rows = [(part.title, part.outcome) for part in self.parts.values()]
        return pd.DataFrame(rows, pd.Index(list(self.parts), name="part"), ["title", "outcome"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """A dictionary of every table, keyed by the name of its files without the extension.

        A table that compares numbers has the columns ``paper``, ``ours`` and ``difference``.
        """
        pairs = (pair for part in self.parts.values() for pair in part.findings.tables.items())
        return {file_stem(caption): table for caption, table in pairs}

    @property
    def figures(self) -> dict[str, Figure]:
        """A dictionary of every Matplotlib figure, keyed in the same way as ``tables``."""
        pairs = (pair for part in self.parts.values() for pair in part.findings.figures.items())
        return {file_stem(caption): figure for caption, figure in pairs}

    @property
    def failures(self) -> dict[str, str]:
        """A dictionary from the name of each part that failed to the reason."""
        parts = self.parts.items()
        return {name: str(part.reason) for name, part in parts if part.outcome == "failed"}
