"""What the runner asks of a study: numbered replications at each point of a grid."""

import abc
import enum
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

import tsm_jax
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.runtime.source import source_digest
from tsm_jax.runtime.store import Record, fingerprint
from tsm_jax.studies.code_digest import Digest

Progress = Callable[[int], None]  # Takes the number finished so far.

MODEL_CODE = "the model's code"
STATISTIC_CODE = "the code of the statistic or the simulation"


class Span(NamedTuple):
    """The replications from ``start`` up to ``stop``, at one point of the grid."""

    point: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    @property
    def indices(self) -> Int[np.ndarray, " rows"]:
        return np.arange(self.start, self.stop)

    def split(self, size: int) -> Iterator["Span"]:
        """Yield consecutive parts of at most ``size`` replications."""
        for first in range(self.start, self.stop, size):
            yield Span(self.point, first, min(first + size, self.stop))


def all_spans(design: Record, replications: int) -> list[Span]:
    """The whole study, as one span a point."""
    return [Span(point, 0, replications) for point in range(len(design.fields["grid"]))]


class Rows(NamedTuple):
    """One row a replication. An outcome is zero, an ``Outcome`` of a search, or a ``Failure``."""

    values: Float[np.ndarray, "rows columns"]
    outcomes: Int[np.ndarray, " rows"]


class Failure(enum.IntEnum):
    """The causes that do not come from a search. Result folders hold these numbers."""

    BROKEN_SAMPLE = 100
    UNDEFINED_STATISTIC = 101
    NO_STD_ERROR = 102
    BELOW_RESTRICTED = 103
    SECOND_REFIT = 104


_CAUSES = {
    Failure.BROKEN_SAMPLE: "had a simulated sample that was not finite",
    Failure.UNDEFINED_STATISTIC: "had a statistic that was not finite",
    Failure.NO_STD_ERROR: "converged, but lacked a standard error",
    Failure.BELOW_RESTRICTED: "found no unrestricted maximum as high as the restricted one",
    Failure.SECOND_REFIT: "failed on the sample that was simulated from their refit",
}


def cause(outcome: int) -> str:
    """Why a replication failed, in words that follow a count."""
    return _CAUSES[Failure(outcome)] if outcome in _CAUSES else Outcome(outcome).message


def count_causes(outcomes: Iterable[Int[np.ndarray, " rows"]]) -> dict[str, int]:
    """The failures in several arrays of outcomes, the commonest cause first."""
    counts = np.zeros(max(Failure) + 1, int)
    for part in outcomes:
        counts += np.bincount(part[part != 0], minlength=len(counts))
    order = np.argsort(-counts, kind="stable")
    return {cause(code): int(counts[code]) for code in order if counts[code]}


def list_causes(failures: dict[str, int]) -> str:
    return "; ".join(f"{count:,} {reason}" for reason, count in failures.items())


class Job(abc.ABC):
    """A study, as a frozen dataclass that can be sent to another process."""

    precision = 1e-4  # How closely, relative to a column's size, another machine repeats a row.

    @property
    @abc.abstractmethod
    def design(self) -> Record:
        """What the folder records: ``kind``, ``columns`` and ``grid`` at least."""

    @property
    @abc.abstractmethod
    def identity(self) -> dict[str, Any]:
        """Whatever else decides the results, keyed by words that can follow "it differs in"."""

    @property
    @abc.abstractmethod
    def largest_batch(self) -> int:
        """The most replications that fit in memory at once, and are cheap to redo after a crash."""

    @abc.abstractmethod
    def compute(self, span: Span, on_progress: Progress) -> Rows:
        """Return the span's rows. Each depends only on the job, the point and its replication."""

    def check(self) -> None:  # noqa: B027
        """Raise whatever would spoil every replication, before a folder is touched."""

    @functools.cached_property
    def description(self) -> Record:
        """The design, with all else that tells this study from another. See ``differences``."""
        names = "jax_default_prng_impl", "jax_threefry_partitionable"
        identity = self.identity | {
            "JAX's random number generator": [jax.config.values[name] for name in names],
            "the release of tsm_jax": tsm_jax.__version__,
        }
        constants = [np.zeros(0)]

        def exact_part(leaf: Any) -> Any:
            if isinstance(leaf, Digest):
                constants.extend(leaf.constants)
                return leaf.operations
            return leaf

        digests = {k: fingerprint(jax.tree.map(exact_part, v)) for k, v in identity.items()}
        fields = self.design.fields | {"identity": digests}
        sizes = np.array([each.size for each in constants])
        arrays = {"constants": np.concatenate(constants), "constant_sizes": sizes}
        # The source stays out of the request, so that an upgrade keeps the finished batches.
        fields |= {"request": fingerprint(fields), "sources": [source_digest()]}
        return Record(fields, self.design.arrays | arrays)
