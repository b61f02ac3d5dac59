"""The extended Kalman filter's log-likelihood of forward rates, with its gradient by hand.

At a prediction ``x̂`` with covariance ``P``, a rate with shadow slopes ``b`` has the Jacobian
``h = Φ(z) b`` and the error ``e``. Let ``W = Σ h h'/σ²``, ``g = Σ h e/σ²``, ``G = (I + W P)⁻¹``.
The filtered covariance is ``M = P G``, and the mean moves by ``c = M g``. The gradient is one pass
backwards through these steps. The result is that of ``extended_log_likelihood``.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.models.shadow_rate.rates import Measurement, normal_pair
from tsm_jax.numerics.entrywise import (
    Entries,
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
from tsm_jax.numerics.wide import scan_in_blocks, seen_and_values, triangle
from tsm_jax.statespace import NonlinearStateSpace

MOST_RATES = 12  # Sums over the rates are written out.


class _Inputs(NamedTuple):
    state_intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    state_noise: Float[Array, "n n"]
    first_mean: Float[Array, " n"]
    first_covariance: Float[Array, "n n"]
    bounds: Float[Array, " periods"]
    level: Float[Array, " m"]
    slopes: Float[Array, "n m"]
    std: Float[Array, " m"]
    precision: Float[Array, " m"]


class _Update(NamedTuple):
    """One period. The lists hold scalars, and the arrays have an entry for each rate."""

    predicted: list
    change: list  # c
    covariance: list  # M
    score: list  # G g
    information: list  # G W
    shrinkage: list  # G
    probability: Array
    density: Array
    error: Array


def forward_log_likelihood(
    system: NonlinearStateSpace, measurement: Measurement, table: Float[Array, "periods m"]
) -> Float[Array, ""]:
    """Return the log-likelihood of a system whose ``measurement`` gives forward rates."""
    rates, table, variance = measurement.rates, system.checked(table), system.noise_std**2
    dynamics = system.state_intercept, system.transition, system.state_noise()
    bounds = jax.vmap(measurement.bound)(jnp.arange(len(table)))
    series = rates.shadow.intercept, rates.shadow.slopes.T, rates.std, 1 / variance
    misfit = _misfit(_Inputs(*dynamics, *system.initial_state(), bounds, *series), table)
    return -(misfit + (~jnp.isnan(table)).sum(0) @ jnp.log(2 * np.pi * variance)) / 2


def _periods(inputs: _Inputs, table: Array) -> tuple[Array, Array, Array]:
    """Each date's bound, whether each rate is seen, and its height above the bound."""
    seen = ~jnp.isnan(table)
    return inputs.bounds, 1.0 * seen, jnp.where(seen, table - inputs.bounds[:, None], 0)


def _filter(inputs: _Inputs, table: Array) -> tuple[Float[Array, ""], _Update]:
    """The sum of ``e'S⁻¹e + log det(I + W P)``, where ``S`` is the covariance of the errors."""
    intercept, transition = split(inputs.state_intercept, 1), split(inputs.transition, 2)
    state_noise, slopes = split(inputs.state_noise, 2), entries(list(inputs.slopes))

    def step(state: tuple, period: tuple[Array, Array, Array]) -> tuple[tuple, _Update]:
        predicted, prior, (bound, seen, height) = entries(state[0]), from_upper(state[1]), period
        excess, weight = inputs.level - bound + predicted @ slopes, seen * inputs.precision
        probability, density = normal_pair(excess / inputs.std)
        error = height - excess * probability - inputs.std * density
        rows, tilts = split(inputs.slopes, 2), split(weight * probability, 1)
        information = symmetric_once((rows * (tilts * split(probability, 1))) @ rows.T)
        shrinkage, determinant = invert(once(np.eye(len(predicted)) + information @ prior))
        shrinkage = once(shrinkage)
        score = once(shrinkage @ (rows @ (tilts * split(error, 1))))
        change, covariance = once(prior @ score), symmetric_once(prior @ shrinkage)
        # A sum of squares: the usual Woodbury form cancels when the noise is small.
        squares = weight * (error - probability * (change @ slopes)) ** 2
        total = state[2] + split(squares, 1).sum() + score @ change + jnp.log(determinant)
        mean = intercept + transition @ (predicted + change)
        ahead = upper(transition @ covariance @ transition.T + state_noise)
        kept = change.tolist(), upper(covariance), score.tolist(), upper(shrinkage @ information)
        update = _Update(state[0], *kept, shrinkage.tolist(), probability, density, error)
        return (mean.tolist(), ahead, total), update

    first = split(inputs.first_mean, 1).tolist(), upper(split(inputs.first_covariance, 2))
    (*_, total), updates = jax.lax.scan(
        step, (*first, jnp.zeros_like(first[0][0])), _periods(inputs, table)
    )
    return total, updates


def _with_gradient(
    inputs: _Inputs, table: Array, *, in_data: bool
) -> tuple[Float[Array, ""], _Inputs, Array | None]:
    """A name that starts with ``in_`` is the total's derivative in that quantity."""
    total, updates = _filter(inputs, table)
    transition, slopes = split(inputs.transition, 2), entries(list(inputs.slopes))

    def step(carry: tuple, period: tuple) -> tuple[tuple, tuple]:
        (later, sums), (bound, seen, _, update) = carry, period
        in_next, in_ahead = entries(later[0]), from_upper(later[1])
        predicted, change, score = map(entries, (update.predicted, update.change, update.score))
        covariance, shrinkage = from_upper(update.covariance), entries(update.shrinkage)
        in_mean, lead = in_next @ transition, once(transition @ covariance)
        pull, spread = once(in_next @ lead), once(in_ahead @ lead)
        backward, carried = once(shrinkage @ transition.T), shrinkage @ in_mean
        in_prior = backward @ in_ahead @ backward.T + _symmetric(carried - score, score)
        in_information = covariance - lead.T @ spread + _symmetric(change - pull, change)

        # Each rate enters through h and e, with its own weight.
        probability, density, error = update.probability, update.density, update.error
        weight, in_signal = seen * inputs.precision, pull - 2 * change
        turned = once(symmetric_once(in_information) @ slopes)
        along, curved = in_signal @ slopes, slopes @ turned
        in_error = once(entries([weight * (2 * error + probability * along)]))[0]
        in_z = weight * (error * along + 2 * probability * curved) * density / inputs.std
        in_excess = in_z - probability * in_error
        z = (inputs.level - bound + predicted @ slopes) / inputs.std
        in_design = times(error, in_signal) + times(2 * probability, turned)
        terms = (
            in_next.tolist(),
            (np.outer(in_next, predicted + change) + 2 * spread).tolist(),
            later[1],
            in_excess,
            (times(weight * probability, in_design) + times(in_excess, predicted)).tolist(),
            -z * in_z - density * in_error,
            seen * (error * (error + probability * along) + probability**2 * curved),
        )
        earlier = (
            (in_mean + split(inputs.slopes, 2) @ split(in_excess, 1)).tolist(),
            upper(in_prior + from_upper(update.information)),
        )
        outputs = -split(in_excess + in_error, 1).sum(), in_error if in_data else None
        return (earlier, jax.tree.map(jnp.add, sums, terms)), outputs

    size, by_rate = len(transition), jnp.zeros_like(inputs.level)
    vector = [jnp.zeros_like(total)] * size
    matrix = entries([vector] * size)
    zeros = vector, matrix.tolist(), upper(matrix), by_rate, [by_rate] * size, by_rate, by_rate
    (first, sums), (in_bounds, in_table) = jax.lax.scan(
        step, ((vector, upper(matrix)), zeros), (*_periods(inputs, table), updates), reverse=True
    )
    states = entries(sums[0]), entries(sums[1]), from_upper(sums[2])
    start = entries(first[0]), from_upper(first[1])
    rates = sums[3], jnp.stack(sums[4]), *sums[5:]
    return total, _Inputs._make((*map(join, (*states, *start)), in_bounds, *rates)), in_table


def _symmetric(left: Entries, right: Entries) -> Entries:
    return (np.outer(left, right) + np.outer(right, left)) / 2


def _wide_filter(inputs: _Inputs, table: Array) -> Float[Array, " lanes"]:
    """Return ``_filter`` for a batch on the last axis. Rates update the state one at a time."""
    rates, size = table.shape[1], len(inputs.transition)

    def step(constants: tuple, state: list, row: list) -> tuple[list, list]:
        intercept, transition, state_noise, levels, slopes, stds, precisions = constants
        predicted, covariance = entries(state[:size]), from_upper(state[size:])
        change, total = np.zeros(size, object) + 0.0, 0.0
        for k, shadow in enumerate(slopes.T):
            excess = levels[k] - row[-1] + predicted @ shadow
            probability, density = normal_pair(excess / stds[k])
            design, weight = times(probability, shadow), row[k] * precisions[k]
            error = row[rates + k] - excess * probability - stds[k] * density - design @ change
            spread = covariance @ design
            ratio = 1 + weight * (design @ spread)  # The error's variance over that of its noise.
            total += jnp.log(ratio) + weight / ratio * error**2
            gain = times(weight / ratio, spread)
            change = change + times(error, gain)
            covariance = from_upper(upper(covariance - np.outer(gain, spread)))
        ahead = entries(upper(transition @ covariance @ transition.T)) + state_noise
        return [*(intercept + transition @ (predicted + change)), *ahead], [total]

    bounds = inputs.bounds[:, None]
    rows = jnp.concatenate([seen_and_values(table - bounds), bounds], axis=1)
    constants = *inputs[:2], triangle(inputs.state_noise), *inputs[6:]
    start = jnp.concatenate([inputs.first_mean, triangle(inputs.first_covariance)])
    return scan_in_blocks(step, constants, start, rows).sum((0, 1))


_misfit = fused_with_gradient(
    lambda *given: _filter(*given)[0], _with_gradient, WideFilter(_wide_filter), lockstep=True
)
