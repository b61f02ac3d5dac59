"""The state given the whole sample: its moments, and draws."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from tsm_jax.statespace.filtering import run_filter
from tsm_jax.statespace.prediction import simulate
from tsm_jax.statespace.system import StateSpace


class Smoothed(eqx.Module):
    """The mean and covariance of each period's state given all the observations."""

    mean: Float[Array, "periods n"]
    covariance: Float[Array, "periods n n"]


@jax.jit
def kalman_smoother(system: StateSpace, observations: ArrayLike) -> Smoothed:
    """Smooth by de Jong's (1989) backward recursion, which inverts no state covariance."""
    observations = system.checked(observations)
    return _smooth(system, observations, ~jnp.isnan(observations))


@partial(jax.jit, static_argnames="draws")
def simulation_smoother(
    system: StateSpace, observations: ArrayLike, key: PRNGKeyArray, draws: int = 1
) -> Float[Array, "draws periods n"]:
    """Draw whole state paths given the observations (Durbin and Koopman 2002).

    A draw is a simulated path, less its own smoothed mean, plus the smoothed mean of the data.
    """
    observations = system.checked(observations)
    seen = ~jnp.isnan(observations)

    def smoothing_error(key: PRNGKeyArray) -> Array:
        sample = simulate(system, key, len(observations))
        return sample.states - _smooth(system, sample.observations, seen).mean

    errors = jax.vmap(smoothing_error)(jax.random.split(key, draws))
    return _smooth(system, observations, seen).mean[None] + errors


def _smooth(
    system: StateSpace, observations: Float[Array, "periods m"], seen: Bool[Array, "periods m"]
) -> Smoothed:
    filtered, inputs = run_filter(system, observations, seen)

    def step(later: tuple[Array, Array], period: tuple) -> tuple[tuple[Array, Array], Smoothed]:
        (score, information), (mean, covariance, own) = later, period
        smoothed = Smoothed(
            mean + covariance @ score, covariance - covariance @ information @ covariance
        )
        score = own.score + own.closed_loop.T @ score
        information = own.information + own.closed_loop.T @ information @ own.closed_loop
        return (score, information), smoothed

    last = jnp.zeros_like(system.state_intercept), jnp.zeros_like(system.transition)
    return jax.lax.scan(step, last, (filtered.mean, filtered.covariance, inputs), reverse=True)[1]
