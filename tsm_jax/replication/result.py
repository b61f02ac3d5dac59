"""The result of a replication."""

import dataclasses
from collections.abc import Mapping
from typing import Literal

import pandas as pd
from matplotlib.figure import Figure

from tsm_jax.replication.parts import Findings
from tsm_jax.report.page import file_stem

Outcome = Literal["done", "done, with warnings", "left out", "failed"]


@dataclasses.dataclass(frozen=True)
class PartResult:
    """``reason`` says why a part was left out, or how it failed."""

    title: str
    outcome: Outcome
    findings: Findings = dataclasses.field(default_factory=Findings)
    warnings: tuple[str, ...] = ()
    reason: str | None = None


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Replication:
    """A paper's numbers beside ours. Tables are in the paper's units, which their labels name.

    Attributes:
        parts: the result of each part that was asked for, by name.
        left_out: whatever of the paper is not here, each with its reason.
        checksums: the SHA-256 of each data file.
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
        """One row a part: its title and its outcome."""
        rows = [(part.title, part.outcome) for part in self.parts.values()]
        return pd.DataFrame(rows, pd.Index(list(self.parts), name="part"), ["title", "outcome"])

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Every table, by the name of its files."""
        pairs = (pair for part in self.parts.values() for pair in part.findings.tables.items())
        return {file_stem(caption): table for caption, table in pairs}

    @property
    def figures(self) -> dict[str, Figure]:
        """Every figure, named as the tables are."""
        pairs = (pair for part in self.parts.values() for pair in part.findings.figures.items())
        return {file_stem(caption): figure for caption, figure in pairs}

    @property
    def failures(self) -> dict[str, str]:
        """Why each part that failed did so."""
        parts = self.parts.items()
        return {name: str(part.reason) for name, part in parts if part.outcome == "failed"}
