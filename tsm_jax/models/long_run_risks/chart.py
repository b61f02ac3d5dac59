"""Soft bounds that keep a search where wealth has a price, so that it can slide along them."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp

from tsm_jax.models.chart import Chart, Edge, Located
from tsm_jax.models.long_run_risks.wealth import gap

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

_SMALLEST_DECAY = 2e-4
_SMALLEST_SLOPE = 0.1  # Without risk, the slope is one.
_SOFTNESS = 0.3
_PREFERENCES = ("gamma", "psi")


@dataclasses.dataclass(frozen=True)
class WealthChart(Chart):
    """The root of A.8 can vanish by reaching one, or by meeting a second root."""

    @property
    def edges(self) -> tuple[Edge, ...]:
        return (
            Edge(_PREFERENCES, "kappa1 is nearly one, where the price of wealth is infinite"),
            Edge(_PREFERENCES, "with slightly more risk, the equation for kappa1 has no root"),
        )

    def for_sampling(self) -> Chart:
        return Chart()

    def locate(self, nominal: "LongRunRisks", warm_start: Any) -> Located:
        equilibrium = nominal.solve()
        decay = -jnp.log(equilibrium.kappa1)
        slope = jax.jvp(lambda point: gap(nominal, point), (decay,), (jnp.ones(()),))[1]
        ratios = jnp.stack([decay / _SMALLEST_DECAY, slope / _SMALLEST_SLOPE])
        return Located(nominal, equilibrium, _SOFTNESS * jnp.log(ratios))
