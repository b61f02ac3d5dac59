"""The sample of each replication, from a model solved once."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model, layout_for, solved_sample
from tsm_jax.core.padding import padded
from tsm_jax.core.released import has_own_simulation, sample_like
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.panel import Panel, to_table
from tsm_jax.inference.objective import ESTIMATORS
from tsm_jax.inference.storage import describe_additions
from tsm_jax.models.registry import is_built_in, name_of
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.devices import on_cpu
from tsm_jax.runtime.executor import map_devices
from tsm_jax.runtime.program_cache import cached_filter_jit
from tsm_jax.studies.code_digest import trace

_CPU_LANES = 64
_QUICK_CPU_LANES = 256
_BLOCK_BYTES = 2**22  # Of the largest array in a core's block.


class Simulator(eqx.Module):
    """Replication ``i`` is ``model.simulate(fold_in(key(seed), i), periods, …)``."""

    model: Model
    equilibrium: Equilibrium | None  # None for a model that simulates in its own way.
    key: PRNGKeyArray
    periods: int = eqx.field(static=True)
    maturities: tuple[float, ...] | None = eqx.field(static=True)
    frequency: Frequency | None = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        model: Model,
        seed: int,
        periods: int,
        maturities: tuple[float, ...] | None,
        frequency: Frequency | None,
        solve: Callable[[], Equilibrium] | None = None,
    ) -> "Simulator":
        """Return the simulator. ``solve`` stands for ``model.solve``, if that is already done."""
        with on_cpu():
            equilibrium = None if has_own_simulation(model) else (solve or model.solve)()
        return cls(model, equilibrium, seeded_key(seed), periods, maturities, frequency)

    def draw(self, index: Int[Array, ""] | int) -> Panel:
        """One sample; NaN if the model is invalid."""
        if self.equilibrium is None:
            return self.simulate(index)
        layout = layout_for(self.model, self.maturities, self.frequency)
        key = jax.random.fold_in(self.key, index)
        return solved_sample(self.model, self.equilibrium, key, self.periods, layout)

    def simulate(self, index: Int[Array, ""] | int) -> Panel:
        """``draw`` from a new solve. Outside ``jit`` it raises the reason for a failure."""
        layout: dict[str, Any] = {"maturities": self.maturities, "frequency": self.frequency}
        given = {name: value for name, value in layout.items() if value is not None}
        return self.model.simulate(jax.random.fold_in(self.key, index), self.periods, **given)

    def tables(
        self, indices: Int[np.ndarray, " rows"], like: Panel
    ) -> Float[np.ndarray, "rows periods columns"]:
        """Samples with the series and the missing values of ``like``, packed by ``to_table``."""
        periods, like = like.periods, padded(self.model, like)
        size, own = to_table(like).nbytes, dataclasses.replace(self, periods=like.periods)
        sizes = {"lanes": simulation_lanes(size), "row_bytes": size}
        return map_devices(_tables, own, like, indices, by_row=(2,), **sizes)[:, :periods]

    def code(self, data: Panel | None = None) -> list[str]:
        """Digests of a user's model: how it simulates and, given data, how it is estimated."""
        if is_built_in(type(self.model)):
            return []  # Each batch records the package's source, and a change in it only warns.
        traces = [trace(lambda simulator: simulator.simulate(0), self)]
        if data is not None:
            traces.append(trace(ESTIMATORS[self.model.default_objective].code, self.model, data))
        return [each.digest for each in traces]


def describe_model(model: Model) -> dict[str, Any]:
    """For a manifest. An option that JSON cannot hold is given as text."""

    def plain(value: Any) -> Any:
        return value if isinstance(value, int | float | str) else repr(value)

    options = jax.tree.map(plain, model.options) | model.settings
    fields = {"model": name_of(type(model)), "params": model.params, "options": options}
    return fields | describe_additions(model, (), "paper")


def simulation_lanes(bytes_a_row: int, *, quick: bool = False) -> int:
    """The samples that a CPU device draws at once, given the largest array of one.

    If each is ``quick``, more share the cost of a call, and padding the last block matters little.
    """
    most = _QUICK_CPU_LANES if quick else _CPU_LANES
    return max(1, min(most, _BLOCK_BYTES // bytes_a_row))


@cached_filter_jit
def _tables(simulator: Simulator, like: Panel, indices: Int[Array, " lanes"]) -> Array:
    def table(index: Int[Array, ""]) -> Array:
        key = jax.random.fold_in(simulator.key, index)
        return to_table(sample_like(simulator.model, simulator.equilibrium, key, like))

    return jax.vmap(table)(indices)
