"""The Kalman quasi-likelihood, in which the variance of two shocks depends on the state.

That variance is ``E max(σ², floor)`` under the filtered normal distribution of ``σ²``, which is
smooth in the parameters. Series are taken one at a time, so one can be exact or missing.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc
from jaxtyping import Array, Float

from tsm_jax.models.long_run_risks.dynamics import Dynamics
from tsm_jax.numerics.entrywise import entries, from_upper, times, upper
from tsm_jax.numerics.kernels import WideFilter, fused_with_gradient
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.wide import scan_in_blocks, seen_and_values, triangle

Column = Float[Array, "n 1"]  # The model's four states, and then any persistent errors.
Square = Float[Array, "n n"]

_SHARPEST = 1e-3  # The least standard deviation of a variance, relative to its floor.


class Filter(NamedTuple):
    """The system that the filter runs on, for ``d``, the state less its mean.

    Attributes:
        transition: The state's transition matrix.
        shock_variance: The mean variance of each state's shock.
        floor: The least variance of each of the two shocks to expectations.
        design: The loadings. Each observation, less its mean, is ``design' d`` plus noise.
        noise_variance: The variance of each observation's noise.
        covariance: The covariance of the first state.
    """

    transition: Square
    shock_variance: Column
    floor: Float[Array, "2 1"]
    design: Float[Array, "series n 1"]
    noise_variance: Float[Array, " series"]
    covariance: Square

    @classmethod
    def of(cls, dynamics: Dynamics, design: Array, noise_std: Array) -> "Filter":
        """Return the system with these dynamics, loadings and measurement errors."""
        columns = dynamics.shock_variance[:, None], dynamics.floor[:, None], design[:, :, None]
        return cls(dynamics.transition, *columns, noise_std**2, dynamics.covariance())


class Belief(NamedTuple):
    mean: Column
    covariance: Square


class _Update(NamedTuple):
    """One series in one period; ``precision`` and ``innovation`` are zero if it is missing."""

    before: Belief
    spread: Column  # P z
    precision: Float[Array, "1 1"]
    innovation: Float[Array, "1 1"]


def predict(system: Filter, belief: Belief) -> Belief:
    """Return the mean and covariance of next quarter's state."""
    shocks = jnp.concatenate([_floored(system, belief)[0], system.shock_variance[2:]])
    carried = matmul(matmul(system.transition, belief.covariance), system.transition.T)
    covariance = (carried + carried.T) / 2 + shocks * np.eye(len(shocks))
    return Belief(matmul(system.transition, belief.mean), covariance)


def filtered(system: Filter, observations: Float[Array, "periods series"]) -> Belief:
    """Return the mean and covariance of the state at each date, given the data up to it."""
    return _filter(system, observations)[1][0]


def plain_log_likelihood(system: Filter, observations: Array) -> Float[Array, ""]:
    return _filter(system, observations)[0]


def _floored(system: Filter, belief: Belief) -> tuple[Array, Array, Array]:
    """Return ``E max(σ², floor)``, and its derivatives in the mean and variance of ``σ²``."""
    variance = jnp.concatenate([belief.covariance[k : k + 1, k : k + 1] for k in (2, 3)])
    return _above_floor(system.shock_variance[:2] + belief.mean[2:4], variance, system.floor)


def _above_floor(mean: Array, variance: Array, floor: Array) -> tuple[Array, Array, Array]:
    std = jnp.sqrt(variance + (_SHARPEST * floor) ** 2)
    height = (mean - floor) / std
    above, density = erfc(-height / np.sqrt(2)) / 2, jnp.exp(-(height**2) / 2) / np.sqrt(2 * np.pi)
    return floor + std * (density + height * above), above, density / (2 * std)


def _filter(system: Filter, observations: Array) -> tuple[Float[Array, ""], tuple]:
    def observe(state: tuple[Belief, Array], entry: tuple) -> tuple[tuple, _Update]:
        (belief, total), (design, noise_variance, observed) = state, entry
        seen, spread = ~jnp.isnan(observed), matmul(belief.covariance, design)
        variance = jnp.where(seen, matmul(design.T, spread) + noise_variance, 1)
        precision = jnp.where(seen, 1 / variance, 0)
        innovation = jnp.where(seen, observed - matmul(design.T, belief.mean), 0)
        total += jnp.where(seen, jnp.log(2 * np.pi * variance) + precision * innovation**2, 0)
        after = Belief(
            belief.mean + spread * (precision * innovation),
            belief.covariance - (spread * spread.T) * precision,
        )
        return (after, total), _Update(belief, spread, precision, innovation)

    def step(state: tuple[Belief, Array], observed: Array) -> tuple[tuple, tuple]:
        entries = system.design, system.noise_variance, observed
        (belief, total), updates = jax.lax.scan(observe, state, entries)
        return (predict(system, belief), total), (belief, updates)

    start = Belief(jnp.zeros_like(system.shock_variance), system.covariance), jnp.zeros((1, 1))
    (_, total), history = jax.lax.scan(step, start, observations)
    return -total[0, 0] / 2, history


def _filter_and_reverse(
    system: Filter, observations: Array, *, in_data: bool
) -> tuple[Float[Array, ""], Filter, Array | None]:
    """Return the log-likelihood and its gradient, by a backward pass through the filter.

    In that pass a ``Belief`` holds the derivatives with respect to the mean and the covariance.
    """
    value, history = _filter(system, observations)
    transition, unit = system.transition, np.eye(size := len(system.transition))

    def unobserve(slopes: Belief, entry: tuple[Array, _Update]) -> tuple[Belief, tuple]:
        design, (before, spread, precision, innovation) = entry
        gain, surprise = spread * precision, innovation * precision
        pull, cross = matmul(slopes.mean.T, gain), matmul(slopes.covariance, gain)
        in_observed = pull - surprise
        in_variance = matmul(gain.T, cross) - pull * surprise + (surprise**2 - precision) / 2
        in_spread = slopes.mean * surprise - 2 * cross + in_variance * design
        in_design = in_variance * spread + matmul(before.covariance, in_spread)
        return Belief(
            slopes.mean - in_observed * design,
            slopes.covariance + (in_spread * design.T + design * in_spread.T) / 2,
        ), (in_design - in_observed * before.mean, in_variance[0, 0], in_observed[0, 0])

    def step(carry: tuple, period: tuple[Belief, _Update]) -> tuple[tuple, Array | None]:
        (slopes, totals), (belief, updates) = carry, period
        _, above, curvature = _floored(system, belief)
        in_shocks = jnp.concatenate([slopes.covariance[k : k + 1, k : k + 1] for k in range(size)])
        in_mean, in_variance = in_shocks[:2] * above, in_shocks[:2] * curvature
        carried = matmul(slopes.covariance, transition)
        terms = (
            slopes.mean * belief.mean.T + 2 * matmul(carried, belief.covariance),
            jnp.concatenate([in_mean, in_shocks[2:]]),
            in_shocks[:2] - in_mean + 2 * _SHARPEST**2 * system.floor * in_variance,
        )
        in_mean, in_variance = (
            jnp.pad(each, ((2, size - 4), (0, 0))) for each in (in_mean, in_variance)
        )
        carried = matmul(transition.T, carried)
        slopes = Belief(
            matmul(transition.T, slopes.mean) + in_mean,
            (carried + carried.T) / 2 + in_variance * unit,
        )
        slopes, (in_design, in_noise, in_observed) = jax.lax.scan(
            unobserve, slopes, (system.design, updates), reverse=True
        )
        totals = jax.tree.map(jnp.add, totals, (*terms, in_design, in_noise))
        return (slopes, totals), in_observed if in_data else None

    zeros = jax.tree.map(jnp.zeros_like, system)
    start = Belief(zeros.shock_variance, zeros.covariance), zeros[:5]
    (slopes, totals), data_slopes = jax.lax.scan(step, start, history, reverse=True)
    return value, Filter._make((*totals, slopes.covariance)), data_slopes


def _wide_filter(system: Filter, observations: Array) -> Float[Array, " lanes"]:
    """Return ``plain_log_likelihood`` for a batch of systems, stacked on the last axis."""
    series, size = observations.shape[1], len(system.transition)

    def step(constants: tuple, state: list, row: list) -> tuple[list, list]:
        transition, shocks, floors, designs, noises = constants
        mean, covariance, total = entries(state[:size]), from_upper(state[size:]), 0.0
        for place, design in enumerate(designs[:, :, 0]):
            seen, spread = row[place], covariance @ design
            variance = jnp.where(seen, design @ spread + noises[place], 1 / (2 * np.pi))
            precision, innovation = seen / variance, row[series + place] - design @ mean
            total += jnp.log(2 * np.pi * variance) + precision * innovation**2
            gain = times(precision, spread)
            mean = mean + times(innovation, gain)
            covariance = from_upper(upper(covariance - np.outer(gain, spread)))
        ahead = transition @ covariance @ transition.T
        for k, variance in enumerate(shocks[:, 0]):
            if k < 2:
                moments = variance + mean[k + 2], covariance[k + 2, k + 2]
                variance = _above_floor(*moments, floors[k, 0])[0]
            ahead[k, k] += variance
        return [*(transition @ mean), *upper(ahead)], [total]

    start = jnp.pad(triangle(system.covariance), ((size, 0), (0, 0)))
    return -scan_in_blocks(step, system[:5], start, seen_and_values(observations)).sum((0, 1)) / 2


log_likelihood = fused_with_gradient(
    plain_log_likelihood, _filter_and_reverse, WideFilter(_wide_filter, most_series=24)
)
