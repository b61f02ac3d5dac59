"""Bounds on the search. On real yields the posterior rises for ever along several ridges."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.chart import Chart, Edge, Located

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_SPEED_RATIO = 2.0  # The least, between neighbouring factors' 1 − f.
_OWN_SHOCK = 0.03  # The least share of a factor's shock that earlier factors do not span.
_NOISE_RATIO = 30.0  # The most, either way, between a signal's noise and its factor's shock.
_SUPPLY_TILT = 1.15  # The most, either way, between the supplies of neighbouring months.


@dataclasses.dataclass(frozen=True)
class SpeculationChart(Chart):
    factors: int
    free: tuple[str, ...]

    @property
    def edges(self) -> tuple[Edge, ...]:
        indices = range(self.factors)
        edges = {
            "f": [
                Edge((f"f[{i - 1}]", f"f[{i}]"), "these factors tend to merge into a repeated root")
                for i in indices[1:]
            ],
            "C": [
                Edge((f"C[{i},{i}]",), "that factor has almost no shock of its own")
                for i in indices[1:]
            ],
            "q": [
                Edge((f"q[{i}]",), f"traders' signal of that factor is all but {quality}")
                for quality in ("exact", "useless")
                for i in indices
            ],
            "lam": [
                Edge(("lam",), f"supply piles up in the {end} bonds")
                for end in ("shortest", "longest")
            ],
        }
        return tuple(edge for name in self.free for edge in edges.get(name, []))

    def locate(self, nominal: "Speculation", warm_start: Any) -> Located:
        shocks, speeds = jnp.linalg.norm(nominal.C, axis=1), 1 - nominal.f
        # The divisors soften each edge to suit how steeply the posterior rises beyond it.
        slack = {
            "f": jnp.log(speeds[1:] / speeds[:-1] / _SPEED_RATIO) / 10,
            "C": jnp.log(jnp.diag(nominal.C) / shocks / _OWN_SHOCK)[1:] / 50,
            "q": _within(nominal.q / shocks, _NOISE_RATIO) / 50,
            "lam": _within(nominal.lam[None], _SUPPLY_TILT),
        }
        chosen = jnp.concatenate([slack.get(name, jnp.zeros(0)) for name in self.free])
        return super().locate(nominal, warm_start)._replace(slack=chosen)


def _within(ratios: Float[Array, " k"], widest: float) -> Float[Array, " 2*k"]:
    """The room, in logs, above ``1/widest`` and below ``widest``."""
    return jnp.log(widest) + jnp.concatenate([jnp.log(ratios), -jnp.log(ratios)])
