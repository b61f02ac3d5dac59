"""The result of a Monte Carlo study."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.errors import InputError
from tsm_jax.inference.display import Shown
from tsm_jax.inference.result import tail_probabilities
from tsm_jax.runtime.store import Record, to_json
from tsm_jax.studies.batches import Batches
from tsm_jax.studies.job import list_causes
from tsm_jax.studies.rows import MOST_BYTES_IN_MEMORY, StudyRows
from tsm_jax.studies.summaries import Draws, mean_with_error, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_SUMMARISED_AT_ONCE = 2**26


class MonteCarlo(Shown):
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
        self._design, self._rows = design, StudyRows(design, replications, batches)
        self.columns: list[str] = design.fields["columns"]
        self._points: list[dict[str, Any]] = design.fields["grid"]
        self._summaries: dict[float, pd.DataFrame] = {}
        self.failures = self._rows.failures()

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
        values = self._rows.columns(range(len(self._points)), range(len(self.columns)))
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
        self._rows.export(Path(path), overwrite=overwrite)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the study as ``out`` would have. A different one there is kept, unless told."""
        self._rows.save(Path(folder), overwrite=overwrite)

    @classmethod
    def load(
        cls, folder: str | os.PathLike[str], *, replications: int | None = None
    ) -> "MonteCarlo":
        """Open a finished study, or the first ``replications`` of any. This changes no file."""
        rows = StudyRows.load(Path(folder), replications)
        return cls(rows.design, rows.replications, rows.batches)

    def _index(self, inner: pd.Index) -> pd.Index:
        """``inner`` once for each point of the grid."""
        if not self._points[0]:
            return inner
        values = {name: dict.fromkeys(p[name] for p in self._points) for name in self._points[0]}
        return pd.MultiIndex.from_product(
            [*map(list, values.values()), inner], names=[*values, inner.name]
        )

    def draws_by_column(self, columns: range) -> Iterator[Draws]:
        """Yield each column at each point in turn, with few in memory at once."""
        step = max(1, _BYTES_SUMMARISED_AT_ONCE // (8 * self.replications))
        for point in range(len(self._points)):
            for first in range(0, len(columns), step):
                yield from self._rows.columns([point], columns[first : first + step])
