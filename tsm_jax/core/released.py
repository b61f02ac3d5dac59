"""The adapter for models that override ``log_likelihood`` or ``simulate`` themselves.

This is the only place that asks what a model overrides. Everything else calls these functions.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model, already_solved, solved_log_likelihood
from tsm_jax.core.reparameterisation import Reparameterisation, Solved
from tsm_jax.data.panel import Panel


def has_own_likelihood(model: Model) -> bool:
    return _overrides(model, "log_likelihood")


def has_own_simulation(model: Model) -> bool:
    return _overrides(model, "simulate")


def has_equilibrium(model: Model) -> bool:
    """Whether ``solve`` gives one. A model with its own likelihood may use the name otherwise."""
    if not has_own_likelihood(model):
        return True
    try:
        return isinstance(eqx.filter_eval_shape(type(model).solve, model), Equilibrium)
    except (NotImplementedError, TypeError):
        return False


def solve(model: Model) -> Equilibrium:
    """Return the model's equilibrium, or an empty one if it has none."""
    return model.solve() if has_equilibrium(model) else Equilibrium()


def from_coordinates(change: Reparameterisation, coordinates: Model, warm_start: Any) -> Solved:
    if has_equilibrium(coordinates):
        return change.from_coordinates(coordinates, warm_start)
    return Solved(coordinates, Equilibrium(), jnp.zeros(0))


def log_likelihood(model: Model, equilibrium: Equilibrium, data: Panel) -> Float[Array, ""]:
    """Return the log-likelihood given the solution; it is not finite at an invalid point."""
    if not has_own_likelihood(model):
        return solved_log_likelihood(model, equilibrium, data)
    with already_solved(model, equilibrium):
        return jnp.where(model.is_valid(), model.log_likelihood(data), jnp.nan)


def _overrides(model: Model, method: str) -> bool:
    return getattr(type(model), method) is not getattr(Model, method)
