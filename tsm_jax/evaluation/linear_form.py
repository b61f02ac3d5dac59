"""Yields, their premia and the states as one linear system, with its shocks identified."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core.equilibrium import Equilibrium, Observed
from tsm_jax.core.pricing_errors import PersistentErrors
from tsm_jax.data.maturities import to_label
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.statespace import StateSpace
from tsm_jax.statespace.persistent import enlarged

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

MAX_HORIZON = 1200
_PARTS = ("expected_short_rate", "term_premium")
_SPANNED = 1e-10  # The share of a state's shock that the earlier states' may leave unexplained.


class Variables(NamedTuple):
    """The variables to report: the yields, their expected rates and premia, and the states."""

    years: tuple[float, ...]
    states: tuple[str, ...]
    shocks: tuple[str, ...]  # The states, in the order that identifies their shocks.

    @classmethod
    def of(
        cls, fit: "Fit", years: tuple[float, ...], order: Iterable[str] | str | None
    ) -> "Variables":
        fit.equilibrium.require_ok()
        system = eqx.filter_eval_shape(
            lambda solved, data: solved.linear_system(solved.observe(data)),
            fit.equilibrium,
            fit.data,
        )
        states = tuple(fit.equilibrium.names_of_states(system.transition.shape[0]))
        given = order.split(",") if isinstance(order, str) else order or ()
        first = [str(name).strip() for name in given]
        for name in first:
            if name not in states:
                raise unknown_name("state", name, states)
            if first.count(name) > 1:
                raise InputError(f"The order names {name} twice.")
        return cls(years, states, tuple(dict.fromkeys([*first, *states])))

    @property
    def labels(self) -> list[str]:
        yields = list(map(to_label, self.years))
        return [*yields, *(f"{each} {part}" for part in _PARTS for each in yields), *self.states]

    @property
    def ordering(self) -> str:
        """How the shocks are identified, in words."""
        return (
            f"Shocks are identified recursively, in the order {', '.join(self.shocks)}: on impact, "
            "a shock does not move the states before its own."
        )

    def system(self, equilibrium: Equilibrium, observed: Observed) -> StateSpace:
        """Return the system with one observation for each of ``labels``.

        Any persistent errors are its last states, and have its last shocks.
        """
        own, columns = equilibrium.linear_system(observed), observed.columns(self.years)
        size = len(own.transition)
        if isinstance(observed.distribution, PersistentErrors):
            own = enlarged(own, observed.distribution.errors)

        def others(state: Array) -> Array:
            parts = equilibrium.premium_parts(state[None, :size], observed.layout)
            return jnp.hstack([*(parts[n][0, columns] for n in _PARTS), state[: len(self.states)]])

        if own.observation_shocks is None:  # The premia and the states have no errors.
            none = jnp.zeros((len(own.design), own.state_shocks.shape[1]))
            own = dataclasses.replace(own, observation_shocks=none)
        origin = jnp.zeros(len(own.transition))
        return own.of_series(columns).with_series(jax.jacfwd(others)(origin), others(origin), 0.0)

    def directions(self, system: StateSpace) -> Float[Array, "k shocks"]:
        """Return each identified shock as a unit combination of the system's own.

        This is Gram-Schmidt, which gives the Cholesky factor where that exists. A state that has no
        shock of its own gets zeros.
        """
        found: list[Array] = []
        for row in system.state_shocks[np.array([self.states.index(n) for n in self.shocks])]:
            rest = row
            for earlier in found:
                rest = rest - (rest @ earlier) * earlier
            length = jnp.linalg.norm(rest)
            found.append(jnp.where(length > _SPANNED * jnp.linalg.norm(row), rest / length, 0))
        return jnp.stack(found, axis=1)
