"""The extended Kalman filter's log-likelihood of forward rates, as one kernel of scalars.

Each date's rates are linearised at the one-step prediction, and then taken one at a time (Koopman
and Durbin 2000), so no matrix is inverted. The result is that of ``extended_log_likelihood``.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.models.shadow_rate.rates import Measurement, normal_pair
from tsm_jax.numerics.entrywise import entries, from_upper, split, times, upper
from tsm_jax.numerics.kernels import fused_with_gradient
from tsm_jax.statespace import NonlinearStateSpace


class _Inputs(NamedTuple):
    state_intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    state_noise: Float[Array, "n n"]
    first_mean: Float[Array, " n"]
    first_covariance: Float[Array, "n n"]
    bounds: Float[Array, " periods"]
    series: Float[Array, "m n+3"]  # The slopes, intercept and std of a rate; its noise variance.


def forward_log_likelihood(
    system: NonlinearStateSpace, measurement: Measurement, table: Float[Array, "periods m"]
) -> Float[Array, ""]:
    """Return the log-likelihood of a system whose ``measurement`` gives forward rates."""
    rates, table = measurement.rates, system.checked(table)
    inputs = _Inputs(
        system.state_intercept,
        system.transition,
        system.state_noise(),
        *system.initial_state(),
        jax.vmap(measurement.bound)(jnp.arange(len(table))),
        jnp.column_stack(
            [rates.shadow.slopes, rates.shadow.intercept, rates.std, system.noise_std**2]
        ),
    )
    return _log_likelihood(inputs, table)


def _filter(inputs: _Inputs, table: Array) -> Float[Array, ""]:
    intercept, transition = split(inputs.state_intercept), split(inputs.transition)
    state_noise = split(inputs.state_noise)

    @jax.checkpoint
    def step(state: tuple, period: tuple[Array, Array]) -> tuple[tuple, None]:
        predicted, (bound, observed) = entries(state[0]), period

        def observe(known: tuple, rate: tuple[Array, Array]) -> tuple[tuple, None]:
            change, covariance = entries(known[0]), from_upper(known[1])
            (*slopes, level, std, variance), seen = jnp.unstack(rate[0]), ~jnp.isnan(rate[1])
            excess = level - bound + entries(slopes) @ predicted
            probability, value = _linearised(excess, std)
            design = times(probability, entries(slopes))
            error = jnp.where(seen, rate[1], 0) - bound - value - design @ change
            spread = covariance @ design
            total = design @ spread + variance
            gain = times(jnp.where(seen, 1 / total, 0), spread)
            misfit = jnp.where(seen, error * error / total + jnp.log(2 * np.pi * total), 0)
            change, covariance = change + times(error, gain), covariance - np.outer(gain, spread)
            return (change.tolist(), upper(covariance), known[2] + misfit), None

        start = [jnp.zeros(())] * len(predicted), *state[1:]
        (change, covariance, total), _ = jax.lax.scan(observe, start, (inputs.series, observed))
        mean = intercept + transition @ (predicted + entries(change))
        covariance = transition @ from_upper(covariance) @ transition.T + state_noise
        return (mean.tolist(), upper(covariance), total), None

    first = split(inputs.first_mean).tolist(), upper(split(inputs.first_covariance)), jnp.zeros(())
    return -jax.lax.scan(step, first, (inputs.bounds, table))[0][2] / 2


@jax.custom_jvp
def _linearised(excess: Array, std: Array) -> tuple[Array, Array]:
    """The slope of ``expected_excess`` in the mean, and its value."""
    probability, density = normal_pair(excess / std)
    return probability, excess * probability + std * density


@_linearised.defjvp
def _linearised_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (excess, std), (moved, widened) = primals, tangents
    probability, density = normal_pair(z := excess / std)
    slopes = density / std * (moved - z * widened), probability * moved + density * widened
    return (probability, excess * probability + std * density), slopes


def _with_gradient(inputs: _Inputs, table: Array, *, in_data: bool) -> tuple[Array, Any, Any]:
    value, slopes = jax.value_and_grad(_filter, (0, 1) if in_data else (0,))(inputs, table)
    return value, slopes[0], slopes[1] if in_data else None


_log_likelihood = fused_with_gradient(_filter, _with_gradient, wide=True)
