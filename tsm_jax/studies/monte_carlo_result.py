"""The result of a Monte Carlo study."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.result import tail_probabilities
from tsm_jax.runtime.store import Record, to_json
from tsm_jax.studies.batches import OUTCOME, STUDY, Batches, FolderBatches, Piece, cover
from tsm_jax.studies.export import export, to_export
from tsm_jax.studies.job import Rows, all_spans, count_causes, list_causes
from tsm_jax.studies.summaries import Draws, mean_with_error, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_REPLICATIONS = 10_000_000
MOST_BYTES_IN_MEMORY = 500_000_000

_BYTES_SUMMARISED_AT_ONCE = 2**26


class MonteCarlo:
    """A statistic's value in each replication, at each point of a grid.

    Values stay in the folder until they are asked for. Tables have one more level on their index
    for each name in the grid.

    Attributes:
        replications: at each point of the grid.
        columns: the names of the statistic's values.
        failures: over the whole grid, by cause.
    """

    def __init__(self, design: Record, replications: int, batches: Batches) -> None:
        self.replications = replications
        self._design, self._batches = design, batches
        self.columns: list[str] = design.fields["columns"]
        self._points: list[dict[str, Any]] = design.fields["grid"]
        self._pieces: list[list[Piece]] = [[] for _ in self._points]
        for piece in cover(batches.spans(), all_spans(design, replications))[0]:
            self._pieces[piece.wanted.point].append(piece)
        self._summaries: dict[float, pd.DataFrame] = {}
        self.failures = count_causes(
            self._read(piece, [OUTCOME])[0] for pieces in self._pieces for piece in pieces
        )

    def __repr__(self) -> str:
        grid = f" at {len(self._points)} points" if len(self._points) > 1 else ""
        return f"<MonteCarlo of {self.replications} replications{grid}, {self.failed} failed>"

    @property
    def failed(self) -> int:
        """The replications, over the whole grid, in which any value is missing."""
        return sum(self.failures.values())

    @property
    def design(self) -> dict[str, Any]:
        """The model, statistic, seed and grid, as the folder records them."""
        return to_json(self._design.fields)

    @property
    def has_truth(self) -> bool:
        """Whether the study is a refit, and so has an ``accuracy``."""
        return "truth" in self._design.arrays

    @property
    def warnings(self) -> tuple[str, ...]:
        """Whatever needs care, in words."""
        total = self.replications * len(self._points)
        message = (
            f"{self.failed:,} of {total:,} replications failed: {list_causes(self.failures)}. "
            "Summaries leave out the missing values, which can bias them; see each row's count."
        )
        return (message,) if self.failed else ()

    @property
    def draws(self) -> pd.DataFrame:
        """One row a replication, NaN where a value is missing. Up to 500 MB: see ``export``."""
        size = 8 * self.replications * len(self._points) * len(self.columns)
        if size > MOST_BYTES_IN_MEMORY:
            raise InputError(
                f"The draws take {size / 1e6:,.0f} MB, and the limit in memory is "
                f"{MOST_BYTES_IN_MEMORY / 1e6:,.0f} MB. Export them, and read the file in parts."
            )
        values = self._values(range(len(self._points)), range(len(self.columns)))
        index = self._index(pd.RangeIndex(self.replications, name="replication"))
        return pd.DataFrame(values.T, index, self.columns, copy=False)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a statistic: ``count``, ``mean``, ``std``, ``lower``, ``median`` and ``upper``.

        ``lower`` and ``upper`` hold ``level`` of the draws between them. Each figure is followed
        by its Monte Carlo standard error, such as ``mean_mcse``.
        """
        tails = tail_probabilities(level)
        if level not in self._summaries:
            rows = [
                summarise(draws, tails) for draws in self.draws_by_column(range(len(self.columns)))
            ]
            index = self._index(pd.Index(self.columns, name="statistic"))
            self._summaries[level] = pd.DataFrame(rows, index)
        return self._summaries[level].copy()

    def accuracy(self) -> pd.DataFrame:
        """Of a refit, by parameter: ``truth``, ``bias``, ``rmse`` and interval ``coverage``.

        Each figure is followed by its Monte Carlo standard error.
        """
        truth = self._design.arrays.get("truth")
        if truth is None:
            raise InputError("Only a study of the statistic 'refit' has true values to compare to.")
        size, rows = truth.shape[1], []
        estimates, covered = (
            self.draws_by_column(range(size)),
            self.draws_by_column(range(2 * size, 3 * size)),
        )
        for true, draws, hits in zip(truth.flat, estimates, covered, strict=True):
            square, square_error = mean_with_error((draws - true) ** 2)
            rmse = np.sqrt(square), square_error / (2 * np.sqrt(square)) if square else 0.0
            rows.append([true, *mean_with_error(draws - true), *rmse, *mean_with_error(hits)])
        names = [name + end for name in ("bias", "rmse", "coverage") for end in ("", "_mcse")]
        index = self._index(pd.Index(self.columns[:size], name="parameter"))
        return pd.DataFrame(rows, index, ["truth", *names])

    def plot(self) -> "Figure":
        """A histogram of each statistic, at the first point of the grid."""
        from tsm_jax.report.plots import plot_study  # Matplotlib is slow to load.

        return plot_study(self)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every replication to a file whose name ends in ``.csv`` or ``.parquet``."""
        tables = (
            to_export(self._rows(piece), piece.wanted.start, self.columns, point)
            for point, pieces in zip(self._points, self._pieces, strict=True)
            for piece in pieces
        )
        export(tables, Path(path), overwrite=overwrite)

    @classmethod
    def load(
        cls, folder: str | os.PathLike[str], *, replications: int | None = None
    ) -> "MonteCarlo":
        """Open a finished study, or the first ``replications`` of any. This changes no file."""
        design = STUDY.read(Path(folder))
        if not {"request", "replications", "columns", "grid"} <= design.fields.keys():
            raise InputError(f"{STUDY.manifest(Path(folder))} is damaged.")
        count = design.fields["replications"] if replications is None else replications
        require_count("replications", count, 1, MAX_REPLICATIONS)
        batches, whole = (
            FolderBatches(Path(folder), design.fields["request"]),
            all_spans(design, count),
        )
        damaged = batches.verify(whole)
        if gaps := cover(batches.spans(), whole)[1]:
            state = f"has a damaged batch, {damaged[0].name}" if damaged else "is unfinished"
            first = min(gap.start for gap in gaps)
            raise InputError(
                f"The study in {folder} {state}: it lacks {sum(gap.size for gap in gaps):,} "
                "replications. Run it again to finish it"
                + (f", or load the first ones with replications={first}." if first else ".")
            )
        return cls(design, int(count), batches)

    def _index(self, inner: pd.Index) -> pd.Index:
        """``inner`` once for each point of the grid."""
        if not self._points[0]:
            return inner
        values = {name: dict.fromkeys(p[name] for p in self._points) for name in self._points[0]}
        return pd.MultiIndex.from_product(
            [*map(list, values.values()), inner], names=[*values, inner.name]
        )

    def _read(self, piece: Piece, names: list[str]) -> list[np.ndarray]:
        table = self._batches.read(piece.batch, names)
        wanted = table.slice(piece.wanted.start - piece.batch.start, piece.wanted.size)
        return [column.to_numpy() for column in wanted.columns]

    def _rows(self, piece: Piece) -> Rows:
        *values, outcomes = self._read(piece, [*map(str, range(len(self.columns))), OUTCOME])
        return Rows(np.array(values).T, outcomes)

    def _all_rows(self) -> Rows:
        parts = [self._rows(piece) for pieces in self._pieces for piece in pieces]
        return Rows(*map(np.concatenate, zip(*parts, strict=True)))

    def _values(self, points: Sequence[int], columns: range) -> np.ndarray:
        """One row a column of the study."""
        values = np.empty((len(columns), len(points), self.replications))
        for place, point in enumerate(points):
            for piece in self._pieces[point]:
                part = self._read(piece, list(map(str, columns)))
                values[:, place, piece.wanted.start : piece.wanted.stop] = part
        return values.reshape(len(columns), -1)

    def draws_by_column(self, columns: range) -> Iterator[Draws]:
        """Yield each column at each point in turn, with few in memory at once."""
        step = max(1, _BYTES_SUMMARISED_AT_ONCE // (8 * self.replications))
        for point in range(len(self._points)):
            for first in range(0, len(columns), step):
                yield from self._values([point], columns[first : first + step])
