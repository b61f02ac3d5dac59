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
from jax.scipy.special import xlogy
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import (
    entries,
    from_upper,
    invert,
    join,
    once,
    split,
    symmetric_once,
    times,
    upper,
)
from tsm_jax.numerics.kernels import WideFilter, fused_with_gradient
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.wide import scan_in_blocks, triangle
from tsm_jax.statespace.steady import steady_log_likelihood
from tsm_jax.statespace.system import StateSpace

MAX_STATES = 4
_LARGEST_UNROLLED = 12  # Series.
_FEWEST_IN_LOCKSTEP = 3  # States. With fewer, a block of 8 lanes is quicker one by one.


class _Inputs(NamedTuple):
    state_intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    state_noise: Float[Array, "n n"]
    first_mean: Float[Array, " n"]
    first_covariance: Float[Array, "n n"]
    observation_intercept: Float[Array, " m"]
    loadings: Float[Array, "n m"]
    variance: Float[Array, " m"]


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
        system.noise_std**2,
    )
    return _KERNELS[len(transition) >= _FEWEST_IN_LOCKSTEP](inputs, observations)


def _sum_over_series(term: Callable[..., Any], *columns: Any) -> Any:
    """The sum of ``term`` over the leading axis of ``columns``, written out if that is short."""
    count, add = len(jax.tree.leaves(columns)[0]), functools.partial(jax.tree.map, jnp.add)

    def at(index: Any) -> Any:
        return term(*jax.tree.map(lambda column: column[index], columns))

    def by_halves(start: int, stop: int) -> Any:  # So that additions do not wait on each other.
        middle = (start + stop) // 2
        return (
            add(by_halves(start, middle), by_halves(middle, stop)) if middle > start else at(start)
        )

    if count <= _LARGEST_UNROLLED:
        return by_halves(0, count)
    return jax.lax.fori_loop(1, count, lambda index, total: add(total, at(index)), at(0))


def _weighted(inputs: _Inputs, observations: Array) -> tuple[Array, Array]:
    """Each observation's precision, and its value less the intercept; both zero if it is missing.

    Testing for NaN inside the filter's loop would make it half as slow again.
    """
    missing = jnp.isnan(observations)
    return (
        jnp.where(missing, 0, 1 / inputs.variance[None]),
        jnp.where(missing, 0, observations - inputs.observation_intercept[None]),
    )


def _filter(inputs: _Inputs, observations: Array) -> tuple[Float[Array, ""], _Update]:
    # Times a weight, this is the density's constant for a series seen, and zero for one missing.
    constants = xlogy(inputs.variance, 2 * np.pi * inputs.variance)

    def step(carry: tuple, period: tuple[Array, Array]) -> tuple[tuple, _Update]:
        predicted, covariance, total = entries(carry[0]), from_upper(carry[1]), carry[2]
        intercept, transition = split(inputs.state_intercept, 1), split(inputs.transition, 2)
        state_noise, columns = split(inputs.state_noise, 2), (*period, list(inputs.loadings))

        def collapse(weight: Array, y: Array, loadings: list) -> tuple[list, list]:
            z = entries(loadings)
            weighted = times(weight, z)
            return times(y - z @ predicted, weighted).tolist(), upper(np.outer(weighted, z))

        def misfit(constant: Array, weight: Array, y: Array, loadings: list) -> Array:
            z = entries(loadings)
            residual = y - z @ predicted - z @ change
            return weight * (residual * residual + constant)

        signal, triangle = _sum_over_series(collapse, *columns)
        information = symmetric_once(from_upper(triangle))
        shrinkage, determinant = invert(once(np.eye(len(predicted)) + information @ covariance))
        shrinkage = once(shrinkage)
        score = once(shrinkage @ once(entries(signal)))
        change = covariance @ score
        mean, covariance = predicted + change, symmetric_once(covariance @ shrinkage)
        # v' S⁻¹ v as a sum of squares: the usual Woodbury form cancels when the noise is small.
        total += _sum_over_series(misfit, constants, *columns) + score @ change
        return (
            (intercept + transition @ mean).tolist(),
            upper(transition @ covariance @ transition.T + state_noise),
            total + jnp.log(determinant),
        ), _Update(
            mean.tolist(),
            upper(covariance),
            score.tolist(),
            upper(shrinkage @ information),
            shrinkage.tolist(),
        )

    first = split(inputs.first_mean, 1).tolist(), upper(split(inputs.first_covariance, 2))
    (*_, total), updates = jax.lax.scan(
        step, (*first, jnp.zeros_like(first[0][0])), _weighted(inputs, observations)
    )
    return -total / 2, updates


def _filter_and_smooth(
    inputs: _Inputs, observations: Array, *, in_data: bool
) -> tuple[Float[Array, ""], _Inputs, Array | None]:
    """The log-likelihood, its gradient, and if asked its gradient in the observations.

    With ``r_t`` and ``N_t`` the smoother's score and information for ``x_{t+1}``, the slope is
    ``r_t`` in the predicted mean and ``(r r' − N)/2`` in its covariance.
    """
    value, updates = _filter(inputs, observations)
    transition, variance = split(inputs.transition, 2), inputs.variance
    size, loadings = len(transition), list(inputs.loadings)

    def step(carry: tuple, period: tuple[Array, Array, _Update]) -> tuple[tuple, Array | None]:
        (later, state_slopes, series_slopes), (weights, centred, update) = carry, period
        score, information = entries(later[0]), from_upper(later[1])
        lead = once(transition @ from_upper(update.covariance))
        smoothed = once(entries(update.mean) + score @ lead)
        covariance = from_upper(update.covariance) - lead.T @ information @ lead
        state_terms = (
            score.tolist(),
            (np.outer(score, smoothed) - information @ lead).tolist(),
            upper(np.outer(score, score) - information),
        )

        residuals = centred - smoothed @ entries(loadings)
        spread = symmetric_once(covariance) @ entries(loadings)
        series_terms = (
            weights * residuals,
            [weights * (residuals * x - own) for x, own in zip(smoothed, spread, strict=True)],
            weights * (residuals**2 + spread @ entries(loadings) - variance),
        )

        backward = once(entries(update.shrinkage) @ transition.T)
        earlier = (
            (entries(update.score) + backward @ score).tolist(),
            upper(from_upper(update.information) + backward @ information @ backward.T),
        )
        slopes = jax.tree.map(jnp.add, (state_slopes, series_slopes), (state_terms, series_terms))
        return (earlier, *slopes), -series_terms[0] if in_data else None

    vector = [jnp.zeros_like(value)] * size
    matrix = entries([vector] * size)
    by_series = jnp.zeros_like(variance)
    start = (
        (vector, upper(matrix)),
        (vector, matrix.tolist(), upper(matrix)),
        (by_series, [by_series] * size, by_series),
    )
    (first, state_slopes, series_slopes), data_slopes = jax.lax.scan(
        step, start, (*_weighted(inputs, observations), updates), reverse=True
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
        variance=series_slopes[2] / (2 * variance),
    )
    return value, gradient, data_slopes


def _wide_filter(inputs: _Inputs, observations: Array) -> Float[Array, " lanes"]:
    """``_filter`` with the lanes last. All sums over the series are taken outside the loop."""
    size, seen = len(inputs.transition), ~jnp.isnan(observations)
    weights = jnp.where(seen, 1 / inputs.variance, 0)
    centred = jnp.where(seen, observations - inputs.observation_intercept, 0)
    loadings = entries(list(inputs.loadings))
    terms = [*times(centred, loadings), *upper(np.outer(loadings, loadings))]
    rows = jnp.stack([(weights * term).sum(1) for term in terms], axis=1)

    def step(dynamics: tuple, state: list, row: list) -> tuple[list, list]:
        intercept, transition, state_noise = dynamics
        predicted, covariance = entries(state[:size]), from_upper(state[size:])
        information = from_upper(row[size:])
        shrinkage, determinant = invert(np.eye(size) + information @ covariance)
        score = shrinkage @ (entries(row[:size]) - information @ predicted)
        change = covariance @ score
        mean, covariance = predicted + change, from_upper(upper(covariance @ shrinkage))
        ahead = entries(upper(transition @ covariance @ transition.T)) + state_noise
        return [*(intercept + transition @ mean), *ahead], [*mean, score @ change, determinant]

    dynamics = inputs.state_intercept, inputs.transition, triangle(inputs.state_noise)
    start = jnp.concatenate([inputs.first_mean, triangle(inputs.first_covariance)])
    outputs = scan_in_blocks(step, dynamics, start, rows, block=max(16 // size**2, 1))
    residuals = centred - sum(outputs[:, k, None] * loadings[k] for k in range(size))
    misfit = weights * residuals**2 + seen * jnp.log(2 * np.pi * inputs.variance)
    return -(misfit.sum((0, 1)) + (outputs[:, size] + jnp.log(outputs[:, -1])).sum(0)) / 2


_KERNELS = {
    lockstep: fused_with_gradient(
        lambda *given: _filter(*given)[0],
        _filter_and_smooth,
        WideFilter(_wide_filter, shortcut=steady_log_likelihood),
        lockstep=lockstep,
    )
    for lockstep in (False, True)
}
