"""The quick log-likelihood of a system with few states and independent measurement errors.

Each period's innovations ``v`` are collapsed to the state's size, ``W = Z' R⁻¹ Z`` and
``b = Z' R⁻¹ v`` over the series seen. With ``G = (I + W P)⁻¹`` the update is ``x + P G b`` and
``P G``; neither ``W`` nor ``P`` need be invertible. The gradient comes from one smoothing pass
(Koopman and Shephard 1992), not from differentiating the recursion.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import (
    Entries,
    entries,
    from_upper,
    invert,
    join,
    split,
    times,
    upper,
)
from tsm_jax.numerics.kernels import fused
from tsm_jax.numerics.linalg import matmul
from tsm_jax.statespace.system import StateSpace

MAX_STATES = 4
_LARGEST_UNROLLED = 12  # Series.


class _Inputs(NamedTuple):
    state_intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    state_noise: Float[Array, "n n"]
    first_mean: Float[Array, " n"]
    first_covariance: Float[Array, "n n"]
    observation_intercept: Float[Array, " m"]
    loadings: Float[Array, "n m"]
    log_variance: Float[Array, " m"]


class _Update(NamedTuple):
    """One period, as nested lists of scalars. ``S`` is the covariance of ``v``."""

    mean: list
    covariance: list
    score: list  # Z' S⁻¹ v
    information: list  # Z' S⁻¹ Z
    shrinkage: list  # G


def collapsed_log_likelihood(
    system: StateSpace, observations: Float[Array, "periods m"]
) -> Float[Array, ""]:
    """The log-likelihood. ``system`` must have no ``observation_shocks``."""
    transition, state_noise = system.transition, system.state_noise()
    mean, covariance = system.initial_state()
    inputs = _Inputs(
        system.state_intercept,
        transition,
        state_noise,
        system.state_intercept + matmul(transition, mean[:, None])[:, 0],
        matmul(matmul(transition, covariance), transition.T) + state_noise,
        system.observation_intercept,
        system.design.T,
        jnp.log(system.noise_std**2),
    )
    return _log_likelihood(inputs, observations)


def _residuals(inputs: _Inputs, observed: Float[Array, " m"], state: Entries) -> Array:
    """``y − d − Z x``, with zero for a missing series."""
    fitted = sum((x * row for x, row in zip(state, inputs.loadings, strict=True)), 0.0)
    return jnp.where(jnp.isnan(observed), 0, observed - inputs.observation_intercept - fitted)


def _collapse(inputs: _Inputs, weights: Array, innovations: Array) -> tuple[Entries, Entries]:
    """``b`` and ``W``."""

    def add(totals: tuple[list, list], series: tuple) -> tuple[tuple[list, list], None]:
        loading, weight, innovation = split(series[0]), *series[1:]
        weighted = times(weight, loading)
        signal = entries(totals[0]) + times(innovation, weighted)
        return (signal.tolist(), upper(from_upper(totals[1]) + np.outer(weighted, loading))), None

    size, count = inputs.loadings.shape
    (signal, information), _ = jax.lax.scan(
        add,
        ([0.0] * size, upper(np.zeros((size, size), object))),
        (inputs.loadings.T, weights, innovations),
        unroll=count <= _LARGEST_UNROLLED,
    )
    return entries(signal), from_upper(information)


def _filter(inputs: _Inputs, observations: Array) -> tuple[Float[Array, ""], _Update]:
    intercept, transition = split(inputs.state_intercept), split(inputs.transition)
    state_noise, precision = split(inputs.state_noise), jnp.exp(-inputs.log_variance)
    constants = inputs.log_variance + np.log(2 * np.pi)

    def step(carry: tuple, observed: Array) -> tuple[tuple, _Update]:
        mean, covariance, by_period, by_series = entries(carry[0]), from_upper(carry[1]), *carry[2:]
        missing = jnp.isnan(observed)
        signal, information = _collapse(
            inputs, jnp.where(missing, 0, precision), _residuals(inputs, observed, mean)
        )
        shrinkage, determinant = invert(np.eye(len(mean)) + information @ covariance)
        score = shrinkage @ signal
        change = covariance @ score
        mean, covariance = mean + change, from_upper(upper(covariance @ shrinkage))

        # v' S⁻¹ v as a sum of squares: the usual Woodbury form cancels when the noise is small.
        by_period += score @ change + jnp.log(determinant)
        by_series += jnp.where(
            missing, 0, precision * _residuals(inputs, observed, mean) ** 2 + constants
        )
        return (
            (intercept + transition @ mean).tolist(),
            upper(transition @ covariance @ transition.T + state_noise),
            by_period,
            by_series,
        ), _Update(
            mean.tolist(),
            upper(covariance),
            score.tolist(),
            upper(shrinkage @ information),
            shrinkage.tolist(),
        )

    first = split(inputs.first_mean).tolist(), upper(split(inputs.first_covariance))
    totals = jnp.zeros(()), jnp.zeros_like(precision)
    (*_, by_period, by_series), updates = jax.lax.scan(step, first + totals, observations)
    total = jax.lax.scan(lambda total, term: (total + term, None), by_period, by_series)[0]
    return -total / 2, updates


def _filter_and_smooth(
    inputs: _Inputs, observations: Array, *, in_data: bool
) -> tuple[Float[Array, ""], _Inputs, Array | None]:
    """The log-likelihood, its gradient, and if asked its gradient in the observations.

    With ``r_t`` and ``N_t`` the smoother's score and information for ``x_{t+1}``, the slope is
    ``r_t`` in the predicted mean and ``(r r' − N)/2`` in its covariance.
    """
    value, updates = _filter(inputs, observations)
    transition, precision = split(inputs.transition), jnp.exp(-inputs.log_variance)
    size, loadings = len(transition), list(inputs.loadings)

    def step(carry: tuple, period: tuple[Array, _Update]) -> tuple[tuple, Array | None]:
        (later, state_slopes, series_slopes), (observed, update) = carry, period
        score, information = entries(later[0]), from_upper(later[1])
        lead = transition @ from_upper(update.covariance)
        smoothed = entries(update.mean) + score @ lead
        covariance = from_upper(update.covariance) - lead.T @ information @ lead
        state_terms = (
            score.tolist(),
            (np.outer(score, smoothed) - information @ lead).tolist(),
            upper(np.outer(score, score) - information),
        )

        missing = jnp.isnan(observed)
        residuals = _residuals(inputs, observed, smoothed)
        weights = jnp.where(missing, 0, precision)
        spread = from_upper(upper(covariance)) @ entries(loadings)
        series_terms = (
            weights * residuals,
            [weights * (residuals * x - own) for x, own in zip(smoothed, spread, strict=True)],
            jnp.where(missing, 0, precision * (residuals**2 + spread @ entries(loadings)) - 1),
        )

        backward = entries(update.shrinkage) @ transition.T
        earlier = (
            (entries(update.score) + backward @ score).tolist(),
            upper(from_upper(update.information) + backward @ information @ backward.T),
        )
        slopes = jax.tree.map(jnp.add, (state_slopes, series_slopes), (state_terms, series_terms))
        return (earlier, *slopes), -series_terms[0] if in_data else None

    vector, matrix = [0.0] * size, np.zeros((size, size), object) + 0.0
    by_series = jnp.zeros_like(precision)
    start = (
        (vector, upper(matrix)),
        (vector, matrix.tolist(), upper(matrix)),
        (by_series, [by_series] * size, by_series),
    )
    (first, state_slopes, series_slopes), data_slopes = jax.lax.scan(
        step, start, (observations, updates), reverse=True
    )
    score = entries(first[0])
    gradient = _Inputs(
        state_intercept=join(entries(state_slopes[0])),
        transition=join(entries(state_slopes[1])),
        state_noise=join(from_upper(state_slopes[2])) / 2,
        first_mean=join(score),
        first_covariance=join(np.outer(score, score) - from_upper(first[1])) / 2,
        observation_intercept=series_slopes[0],
        loadings=jnp.stack(series_slopes[1]),
        log_variance=series_slopes[2] / 2,
    )
    return value, gradient, data_slopes


_value = fused(lambda inputs, observations: _filter(inputs, observations)[0])
_value_and_gradient = {
    in_data: fused(partial(_filter_and_smooth, in_data=in_data)) for in_data in (False, True)
}


@jax.custom_jvp
def _log_likelihood(inputs: _Inputs, observations: Array) -> Float[Array, ""]:
    return _value(inputs, observations)


def _log_likelihood_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    in_data = not isinstance(tangents[1], SymbolicZero)
    value, gradient, data_gradient = _value_and_gradient[in_data](*primals)
    pairs = zip((*gradient, data_gradient), (*tangents[0], tangents[1]), strict=True)
    terms = [jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero)]
    return value, sum(terms, jnp.zeros(()))


_log_likelihood.defjvp(_log_likelihood_jvp, symbolic_zeros=True)
