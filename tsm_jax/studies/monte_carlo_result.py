"""The result of a Monte Carlo study."""

import itertools
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.core.parameters import Declaration
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.display import Shown
from tsm_jax.models.registry import MODELS
from tsm_jax.runtime.source import changed_code
from tsm_jax.runtime.store import Record, to_json
from tsm_jax.studies import rates
from tsm_jax.studies.batches import Batches
from tsm_jax.studies.job import list_causes
from tsm_jax.studies.rows import MOST_BYTES_IN_MEMORY, StudyRows
from tsm_jax.studies.summaries import Draws, mean_with_error, summarise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BYTES_SUMMARISED_AT_ONCE = 2**26


class MonteCarlo(Shown):
    """The values of a statistic in each replication of a study, as returned by ``monte_carlo``.

    A study that was run with ``out`` keeps its values in that folder until they are asked for. If
    the study has a grid, each table has one more index level for each name in the grid. Figures are
    in the statistic's own units.

    Attributes:
        replications: The number of replications at each point of the grid.
        columns: The names of the statistic's values.
        failures: The number of failed replications over the whole grid, by cause.
        declarations: The units and symbols of the parameters. A study that was loaded has those of
            its model, if that is built in.
    """

    def __init__(
        self,
        design: Record,
        replications: int,
        batches: Batches,
        declarations: Mapping[str, Declaration] | None = None,
    ) -> None:
        built_in = MODELS.get(design.fields.get("model", ""))
        self.declarations = dict(declarations or (built_in.declarations() if built_in else {}))
        self.replications = replications
        self._design, self._rows = design, StudyRows(design, replications, batches)
        self.columns: list[str] = design.fields["columns"]
        self._points: list[dict[str, Any]] = design.fields["grid"]
        self._summaries: dict[float, pd.DataFrame] = {}
        self.failures = self._rows.failures()
        self._changed_code = changed_code(self._rows.sources)

    def __repr__(self) -> str:
        grid = f" at {len(self._points)} points" if len(self._points) > 1 else ""
        return f"<MonteCarlo of {self.replications} replications{grid}, {self.failed} failed>"

    @property
    def failed(self) -> int:
        """The number of replications, over the whole grid, in which any value is missing."""
        return sum(self.failures.values())

    @property
    def design(self) -> dict[str, Any]:
        """The model, statistic, seed and grid, as the folder records them."""
        return to_json(self._design.fields)

    @property
    def has_truth(self) -> bool:
        """Whether the study estimated the model on each sample, so that it has an ``accuracy``."""
        return "truth" in self._design.arrays

    @property
    def warnings(self) -> tuple[str, ...]:
        """A message if any replications failed, and one if the study resumed under other code."""
        total = self.replications * len(self._points)
        message = (
            f"{self.failed:,} of {total:,} replications failed: {list_causes(self.failures)}. "
            "Summaries leave out the missing values, which can bias them; see each row's count."
        )
        return ((message,) if self.failed else ()) + self._changed_code

    @property
    def draws(self) -> pd.DataFrame:
        """A table with a row for each replication and a column for each value, NaN if missing.

        A table of more than 500 MB is refused. Use ``export`` for such a study.
        """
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
        """Summarise the sampling distribution of each value, leaving out missing draws.

        Args:
            level: The share of the draws that lies between ``lower`` and ``upper``.

        Returns:
            A table with a row for each value, and the columns ``count``, ``mean``, ``std``,
            ``lower``, ``median`` and ``upper``. Each but the count is followed by its Monte Carlo
            standard error, such as ``mean_mcse``.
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
        """Compare the estimates in a study of ``"refit"`` with the true parameters.

        Returns:
            A table with a row for each free parameter. The columns are its ``truth``, the ``bias``
            and root mean squared error (``rmse``) in its own units, and ``coverage``, which is the
            share of confidence intervals that held the truth. The last three are each followed by a
            Monte Carlo standard error, such as ``bias_mcse``.

        Raises:
            InputError: If the study's statistic was not a refit.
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

    def rejections(
        self, statistic: str, critical: float | str | None = None, *, size: float = 0.05
    ) -> pd.DataFrame:
        """Return how often a test rejects: its size where the null holds, and elsewhere its power.

        Args:
            statistic: The column whose large values reject.
            critical: The value above which they do. Or else it names a column with one bootstrap
                draw from each sample, whose quantile ``1 − size`` is taken as the critical value
                (Giacomini, Politis and White 2013). The default is ``bootstrap[statistic]``.
            size: The nominal size of a bootstrap test.

        Returns:
            A table with a row for each point of the grid. Its columns are the ``count`` of usable
            replications, the ``critical`` value, the ``rate``, and ``rate_mcse``, which allows for
            the Monte Carlo error in a bootstrap's critical value.
        """
        tail_probabilities(size)
        critical = f"bootstrap[{statistic}]" if critical is None else critical
        nulls: Any = (
            self.draws_of(critical) if isinstance(critical, str) else itertools.repeat(critical)
        )
        pairs = zip(self.draws_of(statistic), nulls, strict=False)
        rows = [rates.rejections(draws, null, size) for draws, null in pairs]
        return pd.DataFrame(rows, self._index(pd.Index([statistic], name="statistic")))

    def coverage(self, level: float = 0.95, *, method: str = "percentile") -> pd.DataFrame:
        """Return how often a bootstrap's intervals would hold the truth.

        It needs refits with ``warp_speed``. A value of their statistic is taken to be an error,
        which is an estimate less its true value.

        Args:
            level: The confidence level.
            method: ``"percentile"`` or ``"basic"``, as for ``Bootstrap.intervals``.

        Returns:
            A table with a row for each parameter and each value of the statistic. Its columns are
            the ``count`` of usable replications, the ``coverage`` and ``coverage_mcse``.
        """
        if method not in ("percentile", "basic"):
            raise unknown_name("method", method, ["percentile", "basic"])
        names = [name for name in self.columns if f"bootstrap[{name}]" in self.columns]
        if not (names and self.has_truth):
            raise InputError("A bootstrap's coverage needs a study with Refit(warp_speed=True).")
        tails, truths = tail_probabilities(level), self.truths
        rows = [
            rates.coverage(draws - true.get(name, 0.0), again, tails, method)
            for name in names
            for true, draws, again in zip(
                truths, self.draws_of(name), self.draws_of(f"bootstrap[{name}]"), strict=True
            )
        ]
        by_point = [row for point in range(len(truths)) for row in rows[point :: len(truths)]]
        return pd.DataFrame(by_point, self._index(pd.Index(names, name="statistic")))

    @property
    def main_columns(self) -> list[str]:
        """The values that a plot or a table shows, which leave out a refit's by-products."""
        extra = ("std_error[", "covered[", "bootstrap[", "j_rejects") if self.has_truth else ()
        return [name for name in self.columns if not name.startswith(extra)]

    @property
    def truths(self) -> list[dict[str, float]]:
        """The true value of each estimate at each point of the grid, or NaN if it has none."""
        truth = self._design.arrays.get("truth", np.zeros((len(self._points), 0)))
        return [dict(zip(self.columns, row.tolist(), strict=False)) for row in truth]

    def draws_of(self, name: str) -> Iterator[Draws]:
        """Yield the draws of one value, with shape (replications,), at each point of the grid."""
        if name not in self.columns:
            raise unknown_name("column", name, self.columns)
        return self.draws_by_column(range(place := self.columns.index(name), place + 1))

    def plot(self, columns: Iterable[str] | str | None = None) -> "Figure":
        """Return a figure of the draws' distributions, with any true values marked.

        Args:
            columns: The values to draw, at most 24. The default is the first 24, without flags,
                standard errors or bootstrap draws.

        Returns:
            A panel for each value, with a line for each of the grid's first six points.
        """
        from tsm_jax.report.study_plots import plot_study  # Matplotlib is slow to load.

        return plot_study(self, columns)

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every replication to a file whose name ends in ``.csv`` or ``.parquet``."""
        self._rows.export(Path(path), overwrite=overwrite)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the study as ``out`` would have. Replacing a different one needs ``overwrite``."""
        self._rows.save(Path(folder), overwrite=overwrite)

    @classmethod
    def load(
        cls, folder: str | os.PathLike[str], *, replications: int | None = None
    ) -> "MonteCarlo":
        """Return the study that was saved in a folder, without changing any file.

        Args:
            folder: The folder given to ``save``, or as ``out``.
            replications: Read only this many of the first replications. An unfinished study can be
                opened in this way.
        """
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
        """Yield the draws of each of these columns, with shape (replications,), point by point.

        Only a few columns are in memory at once.
        """
        step = max(1, _BYTES_SUMMARISED_AT_ONCE // (8 * self.replications))
        for point in range(len(self._points)):
            for first in range(0, len(columns), step):
                yield from self._rows.columns([point], columns[first : first + step])
