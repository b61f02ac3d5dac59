"""The quick log-likelihood of a small system whose noise may be correlated.

Given the past, ``(y_t, x_t) = intercept + T x_{t−1} + noise`` is jointly normal. Each observed
series is eliminated from that distribution in turn, which is a Cholesky factorisation done with
rank-one updates, and a missing series is skipped. The gradient reverses the eliminations: it is
the disturbance smoother (Koopman and Shephard 1992).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.kernels import WideFilter, fused_with_gradient
from tsm_jax.numerics.linalg import LARGEST_UNROLLED, matmul
from tsm_jax.statespace.joint_wide import wide_log_likelihood
from tsm_jax.statespace.system import StateSpace

MAX_SIZE = LARGEST_UNROLLED  # States plus series.
_MOST_WRITTEN_OUT = 6  # States. With nine, the wide form takes over five minutes to compile.


class _Inputs(NamedTuple):
    intercept: Float[Array, "m+n 1"]
    loadings: Float[Array, "m+n n"]  # T
    noise: Float[Array, "m+n m+n"]
    mean: Float[Array, "n 1"]
    covariance: Float[Array, "n n"]


class _Elimination(NamedTuple):
    """One series in one period; all zero if it is missing."""

    regression: Float[Array, "m+n 1"]
    precision: Float[Array, ""]
    innovation: Float[Array, ""]


def joint_log_likelihood(
    system: StateSpace, observations: Float[Array, "periods m"]
) -> Float[Array, ""]:
    stacked = jnp.vstack([system.design, jnp.eye(len(system.transition))])
    after_series = (0, len(system.transition))
    impact = jnp.vstack([system.observation_impact(), system.state_shocks])
    mean, covariance = system.initial_state()
    inputs = _Inputs(
        (jnp.pad(system.observation_intercept, after_series) + stacked @ system.state_intercept)[
            :, None
        ],
        stacked @ system.transition,
        impact @ impact.T + jnp.diag(jnp.pad(system.noise_std**2, after_series)),
        mean[:, None],
        covariance,
    )
    return _log_likelihood[len(mean) <= _MOST_WRITTEN_OUT](inputs, observations)


def _filter(inputs: _Inputs, observations: Array) -> tuple[Float[Array, ""], tuple]:
    series, loadings = observations.shape[1], inputs.loadings

    def eliminate(state: tuple, entry: tuple[Array, Array]) -> tuple[tuple, _Elimination]:
        (mean, covariance, total), (index, observed) = state, entry
        seen, column = ~jnp.isnan(observed), covariance[index][:, None]
        variance = jnp.where(seen, covariance[index, index], 1)
        precision = jnp.where(seen, 1 / variance, 0)
        innovation = jnp.where(seen, observed - mean[index, 0], 0)
        total += jnp.where(seen, jnp.log(2 * np.pi * variance) + precision * innovation**2, 0)
        return (
            mean + column * (precision * innovation),
            covariance - (column * column.T) * precision,
            total,
        ), _Elimination(column * precision, precision, innovation)

    def step(state: tuple, observed: Array) -> tuple[tuple, tuple]:
        spread = matmul(loadings, state[1])
        joint = matmul(spread, loadings.T) + inputs.noise
        start = inputs.intercept + matmul(loadings, state[0]), (joint + joint.T) / 2, state[2]
        (mean, covariance, total), eliminations = jax.lax.scan(
            eliminate, start, (jnp.arange(series, dtype=jnp.uint32), observed)
        )
        return (mean[series:], covariance[series:, series:], total), (
            state[0],
            spread,
            eliminations,
        )

    start = inputs.mean, inputs.covariance, jnp.zeros(())
    (*_, total), history = jax.lax.scan(step, start, observations)
    return -total / 2, history


def _filter_and_smooth(
    inputs: _Inputs, observations: Array, *, in_data: bool
) -> tuple[Float[Array, ""], _Inputs, Array | None]:
    """With score ``u`` and information ``U`` for the joint mean, the slope in the joint covariance
    is ``(u u' − U)/2``.
    """
    value, history = _filter(inputs, observations)
    series, loadings = observations.shape[1], inputs.loadings

    def restore(state: tuple, entry: tuple) -> tuple[tuple, None]:
        (score, information), (unit, (regression, precision, innovation)) = state, entry
        cross = matmul(information, regression)
        own = precision + matmul(regression.T, cross)
        score += unit * (precision * innovation - matmul(regression.T, score))
        return (score, information + unit * unit.T * own - unit * cross.T - cross * unit.T), None

    def step(carry: tuple, period: tuple) -> tuple[tuple, Array | None]:
        (score, information, slopes), (mean, spread, eliminations) = carry, period
        start = jnp.pad(score, ((series, 0), (0, 0))), jnp.pad(information, (series, 0))
        units = np.eye(series, len(loadings))[:, :, None]
        (score, information), _ = jax.lax.scan(restore, start, (units, eliminations), reverse=True)
        excess = score * score.T - information
        terms = score, score * mean.T + matmul(excess, spread), excess / 2
        return (
            matmul(loadings.T, score),
            matmul(loadings.T, matmul(information, loadings)),
            jax.tree.map(jnp.add, slopes, terms),
        ), -score[:series, 0] if in_data else None

    zeros = jax.tree.map(jnp.zeros_like, inputs)
    start = zeros.mean, zeros.covariance, zeros[:3]
    (score, information, slopes), data_slopes = jax.lax.scan(step, start, history, reverse=True)
    return value, _Inputs._make((*slopes, score, (score * score.T - information) / 2)), data_slopes


_log_likelihood = {
    written_out: fused_with_gradient(
        lambda *arguments: _filter(*arguments)[0],
        _filter_and_smooth,
        WideFilter(wide_log_likelihood, most_series=np.inf if written_out else 0),
    )
    for written_out in (False, True)
}
