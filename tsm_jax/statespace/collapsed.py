"""The quick log-likelihood of a system with few states and independent measurement errors.

Each period's innovations ``v`` are collapsed to the state's size, ``W = Z' R⁻¹ Z`` and
``b = Z' R⁻¹ v`` over the series seen. With ``G = (I + W P)⁻¹`` the update is ``x + P G b`` and
``P G``; neither ``W`` nor ``P`` need be invertible. The gradient comes from one smoothing pass
(Koopman and Shephard 1992), not from differentiating the recursion.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import (
    entries,
    from_upper,
    invert,
    join,
    split,
    times,
    upper,
)
from tsm_jax.numerics.kernels import fused_with_gradient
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


def _sum_over_series(term: Callable[..., Any], *columns: Any) -> Any:
    """The sum of ``term`` over the leading axis of ``columns``, written out if that is short."""
    count = len(jax.tree.leaves(columns)[0])

    def add(total: Any, index: Any) -> Any:
        value = term(*jax.tree.map(lambda column: column[index], columns))
        return value if total is None else jax.tree.map(jnp.add, total, value)

    if count <= _LARGEST_UNROLLED:
        return functools.reduce(add, range(count), None)
    return jax.lax.fori_loop(1, count, lambda index, total: add(total, index), add(None, 0))


def _filter(inputs: _Inputs, observations: Array) -> tuple[Float[Array, ""], _Update]:
    intercept, transition = split(inputs.state_intercept), split(inputs.transition)
    state_noise, precision = split(inputs.state_noise), jnp.exp(-inputs.log_variance)
    constants, loadings = inputs.log_variance + np.log(2 * np.pi), list(inputs.loadings)

    def step(carry: tuple, observed: Array) -> tuple[tuple, _Update]:
        predicted, covariance, total = entries(carry[0]), from_upper(carry[1]), carry[2]
        columns = observed, inputs.observation_intercept, precision, constants, loadings

        def innovate(
            y: Array, d: Array, precision: Array, _: Array, z: list
        ) -> tuple[Array, Array]:
            missing = jnp.isnan(y)
            innovation = jnp.where(missing, 0, y - d) - entries(z) @ predicted
            return jnp.where(missing, 0, precision), innovation

        def collapse(*series: Any) -> tuple[list, list]:
            (weight, innovation), z = innovate(*series), entries(series[-1])
            weighted = times(weight, z)
            return times(innovation, weighted).tolist(), upper(np.outer(weighted, z))

        def misfit(*series: Any) -> Array:
            (weight, innovation), (y, *_, constant, z) = innovate(*series), series
            residual = innovation - entries(z) @ change
            return weight * residual * residual + jnp.where(jnp.isnan(y), 0, constant)

        signal, triangle = _sum_over_series(collapse, *columns)
        information = from_upper(triangle)
        shrinkage, determinant = invert(np.eye(len(predicted)) + information @ covariance)
        score = shrinkage @ entries(signal)
        change = covariance @ score
        mean, covariance = predicted + change, from_upper(upper(covariance @ shrinkage))
        # v' S⁻¹ v as a sum of squares: the usual Woodbury form cancels when the noise is small.
        total += _sum_over_series(misfit, *columns) + score @ change + jnp.log(determinant)
        return (
            (intercept + transition @ mean).tolist(),
            upper(transition @ covariance @ transition.T + state_noise),
            total,
        ), _Update(
            mean.tolist(),
            upper(covariance),
            score.tolist(),
            upper(shrinkage @ information),
            shrinkage.tolist(),
        )

    first = split(inputs.first_mean).tolist(), upper(split(inputs.first_covariance)), jnp.zeros(())
    (*_, total), updates = jax.lax.scan(step, first, observations)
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
        fitted = inputs.observation_intercept + smoothed @ entries(loadings)
        residuals = jnp.where(missing, 0, observed - fitted)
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


_log_likelihood = fused_with_gradient(lambda *arguments: _filter(*arguments)[0], _filter_and_smooth)
