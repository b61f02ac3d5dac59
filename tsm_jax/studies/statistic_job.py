"""A study that applies a JAX function to each sample, in the program that draws it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.runtime.batching import count_workers, device_lanes
from tsm_jax.runtime.executor import map_devices
from tsm_jax.runtime.store import Record
from tsm_jax.studies.code_digest import Trace, trace
from tsm_jax.studies.export import require_distinct
from tsm_jax.studies.grid import GridJob
from tsm_jax.studies.job import MODEL_CODE, STATISTIC_CODE, Failure, Progress, Rows, Span
from tsm_jax.studies.simulator import Simulator, simulation_lanes
from tsm_jax.studies.statistics import STATISTICS, Statistic, column_names, to_row

_LARGEST_ARRAY_BYTES = 200_000_000
_RESULT_BYTES = 2**25  # Of one batch.
# A core's part of a batch, by each replication's largest array: a second or so.
_WORK_BYTES = 2**26


@dataclasses.dataclass(frozen=True)
class Keyed:
    """A statistic that ``jit`` knows by what it computes, and not by which object it is."""

    digest: str
    statistic: Callable[[Any], Any] = dataclasses.field(compare=False)


class _Program(NamedTuple):
    trace: Trace
    columns: list[str]
    sample: Panel  # Of shapes only.


@dataclasses.dataclass(frozen=True, eq=False)
class StatisticJob(GridJob):
    statistic: Statistic
    name: str

    precision = 1e-9

    @functools.cached_property
    def _programs(self) -> list[_Program]:
        inspected = {}
        for place in dict.fromkeys(self.alike):
            with self.at_point(place):
                inspected[place] = _inspect(self.statistic, self.simulators[place])
        return [inspected[place] for place in self.alike]

    def _particulars(self) -> Record:
        columns = self.require_same([program.columns for program in self._programs])
        require_distinct(columns, self.points[0].labels)
        return Record({"statistic": self.name, "columns": columns}, {})

    def _first_sample(self) -> Panel:
        return self._programs[0].sample

    @property
    def identity(self) -> dict[str, Any]:
        places = dict.fromkeys(self.alike)
        return {
            STATISTIC_CODE: [self._programs[at].trace.digest for at in places],
            MODEL_CODE: [self.simulators[at].code() for at in places],
        }

    @property
    def largest_batch(self) -> int:
        array_bytes = max(program.trace.largest_bytes for program in self._programs)
        workers = count_workers()
        block = device_lanes(self._lanes(array_bytes)) * workers
        by_work = max(_WORK_BYTES * workers // array_bytes, 8 * block)
        size = min(by_work, _RESULT_BYTES // (8 * len(self.design.fields["columns"])))
        return size - size % block if size > block else size

    def _lanes(self, array_bytes: int) -> int:
        return simulation_lanes(array_bytes, quick=self.statistic in STATISTICS.values())

    def check(self) -> None:
        for place, simulator in enumerate(self.simulators):
            if self.compute(Span(place, 0, 1), lambda _: None).outcomes == Failure.BROKEN_SAMPLE:
                with self.at_point(place):
                    simulator.simulate(0)  # Raises the model's own reason, if it has one.

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        traced, simulator = self._programs[span.point].trace, self.simulators[span.point]
        values, whole = map_devices(
            replicate,
            Keyed(traced.digest, self.statistic),
            simulator,
            span.indices,
            by_row=(2,),
            lanes=self._lanes(traced.largest_bytes),
            row_bytes=traced.largest_bytes,
        )
        known = np.isfinite(values) & whole[:, None]
        causes = Failure.BROKEN_SAMPLE, Failure.UNDEFINED_STATISTIC
        return Rows(np.where(known, values, np.nan), np.select([~whole, ~known.all(1)], causes, 0))


@eqx.filter_jit
def replicate(
    keyed: Keyed, simulator: Simulator, indices: Int[Array, " lanes"]
) -> tuple[Float[Array, "lanes columns"], Array]:
    """The statistic of each sample, and whether its yields were finite."""

    def one(index: Int[Array, ""]) -> tuple[Array, Array]:
        sample = simulator.draw(index)
        return to_row(keyed.statistic(sample)), jnp.isfinite(sample.yields.sum())

    return jax.vmap(one)(indices)


def _inspect(statistic: Statistic, simulator: Simulator) -> _Program:
    seen: dict[str, Any] = {}

    def one(simulator: Simulator, index: Array) -> Array:
        value = statistic(sample := simulator.draw(index))
        seen["sample"] = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, float), sample)
        seen["columns"] = column_names(value)
        return to_row(value)

    return _Program(trace_statistic(one, simulator, np.zeros((), int)), **seen)


def trace_statistic(function: Callable[..., Array], *arguments: Any) -> Trace:
    """Return the trace of one replication, or say why a study cannot run it."""
    try:
        traced = trace(function, *arguments)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise InputError(
            "The statistic must work under jax.jit: use jax.numpy, and jnp.where in place of if. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    if traced.calls_host:
        raise InputError(
            "The statistic or the simulation has a host callback, so a study could not tell if it "
            "had changed. Write it in JAX."
        )
    if traced.largest_bytes > _LARGEST_ARRAY_BYTES:
        raise InputError(
            f"One replication needs an array of {traced.largest_bytes / 1e6:,.0f} MB, and the "
            f"limit is {_LARGEST_ARRAY_BYTES / 1e6:,.0f} MB. Use fewer periods."
        )
    return traced
