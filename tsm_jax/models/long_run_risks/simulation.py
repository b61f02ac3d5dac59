"""Simulated paths of the state, consumption growth and inflation."""

from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.models.long_run_risks.dynamics import QUARTERS, Dynamics
from tsm_jax.numerics.draws import normal_table
from tsm_jax.numerics.kernels import fused

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks


class Economy(NamedTuple):
    """A simulated path of the long-run risks economy.

    Attributes:
        states: ``(x_c, x_π, σ²_c, σ²_π)`` in quarterly decimals, of shape (periods, 4).
        consumption_growth: Realised growth in decimals a year, of shape (periods,).
        inflation: Realised inflation in decimals a year, of shape (periods,).
        floored_share: For each of the two variances, the share of quarters at or below the floor.
            It is zero if no floor applies.
    """

    states: Float[Array, "periods 4"]
    consumption_growth: Float[Array, " periods"]
    inflation: Float[Array, " periods"]
    floored_share: Float[Array, " 2"]


class Shocks(NamedTuple):
    """The random inputs of a path: the first state less its mean, then shocks of variance one."""

    initial: Float[Array, " 4"]
    expectations: Float[Array, "periods 2"]  # e
    variances: Float[Array, "periods 2"]  # w
    short_run: Float[Array, "periods 2"]  # η


def draw_shocks(dynamics: Dynamics, key: PRNGKeyArray, periods: int) -> Shocks:
    """Return the shocks of one path, and a first state with the stationary mean and variance."""
    keys, covariance = jax.random.split(key, 5), dynamics.covariance()
    first = jax.random.normal(keys[0], (4,))
    expectations, variances, short_run = (normal_table(k, periods, 2) for k in keys[1:4])
    initial, variances = dynamics.shocks.draw(keys[4], first[2:], variances)
    first = jnp.concatenate([first[:2], initial])
    fed = covariance[0, 1] / covariance[1, 1] * jnp.eye(4)[0]
    own = jnp.sqrt(jnp.diag(covariance) - fed * covariance[0, 1]) * first
    return Shocks(own + fed * own[1], expectations, variances, short_run)


def deviations(model: "LongRunRisks", shocks: Shocks) -> Float[Array, "periods+1 4"]:
    """Return the path of the state less its mean, starting in the quarter before the sample."""
    dynamics = Dynamics.of(model)
    floor = dynamics.floor * (model.floor_rule is not None)
    lowest = floor - dynamics.mean_variance
    lowest = lowest if model.floor_rule == "state" else jnp.full(2, -jnp.inf)
    first = jnp.concatenate([shocks.initial[:2], jnp.maximum(shocks.initial[2:], lowest)])
    pushes = shocks.variances * dynamics.variance_shock_std[None]
    constants = jnp.concatenate(
        [dynamics.persistence, model.rho_cpi[None], dynamics.mean_variance, floor, lowest]
    )
    return jnp.vstack([first, _propagate(constants, first, shocks.expectations, pushes)])


@fused
def _propagate(constants: Array, first: Array, expectations: Array, pushes: Array) -> Array:
    persistence, feedback, mean, floor, lowest = jnp.split(constants, [4, 5, 7, 9])

    def step(state: Array, shocks: tuple[Array, Array]) -> tuple[Array, Array]:
        carried = persistence * state
        moves = jnp.sqrt(jnp.maximum(mean + state[2:], floor)) * shocks[0]
        moves += feedback * state[1] * jnp.array([1.0, 0.0])
        state = jnp.concatenate([carried[:2] + moves, jnp.maximum(carried[2:] + shocks[1], lowest)])
        return state, state

    return jax.lax.scan(step, first, (expectations, pushes))[1]


def to_economy(model: "LongRunRisks", path: Float[Array, "periods+1 4"], shocks: Shocks) -> Economy:
    dynamics = Dynamics.of(model)
    rates = jnp.stack([model.mu_c, model.mu_pi])[None] + path[:-1, :2]
    rates += model.short_run_std[None] * shocks.short_run
    floored = path[1:, 2:] <= (dynamics.floor - dynamics.mean_variance)[None]
    share = floored.mean(0, dtype=float) * (model.floor_rule is not None)
    growth, inflation = QUARTERS * rates.T
    return Economy(path[1:] + dynamics.mean[None], growth, inflation, share)


@eqx.filter_jit
def simulate_economy(model: "LongRunRisks", key: PRNGKeyArray, periods: int) -> Economy:
    shocks = draw_shocks(Dynamics.of(model), key, periods)
    return to_economy(model, deviations(model, shocks), shocks)
