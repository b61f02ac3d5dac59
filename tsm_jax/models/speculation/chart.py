"""Bounds on the search over signal noise, which the likelihood often drives to zero or infinity."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp

from tsm_jax.models.chart import Chart, Edge, Located

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_WIDEST_RATIO = 100.0  # Between a signal's noise and its factor's monthly shock, either way.


@dataclasses.dataclass(frozen=True)
class SpeculationChart(Chart):
    factors: int

    @property
    def edges(self) -> tuple[Edge, ...]:
        return tuple(
            Edge((f"q[{index}]",), f"traders' signal of that factor is {quality}")
            for quality in ("all but exact", "all but useless")
            for index in range(self.factors)
        )

    def locate(self, nominal: "Speculation", warm_start: Any) -> Located:
        log_ratio = jnp.log(nominal.q / jnp.linalg.norm(nominal.C, axis=1))
        slack = jnp.log(_WIDEST_RATIO) + jnp.concatenate([log_ratio, -log_ratio])
        # The posterior is almost level out there, so the edges are made soft.
        return super().locate(nominal, warm_start)._replace(slack=slack / 100)
