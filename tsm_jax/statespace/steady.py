"""The value of ``collapsed``'s likelihood for a large batch of complete samples, on a CPU.

Without gaps the covariance does not depend on the date, and it usually stops changing within
twenty periods. From then on the filter is a fixed linear recursion. A group of problems takes each
step together, on the processor's vector units.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import entries, from_upper, invert, upper
from tsm_jax.numerics.wide import Lanes, split_lanes

_SETTLED = 2e-15  # A change of a few roundings, relative to the standard deviations.


def steady_log_likelihood(inputs: Any, observations: Float[Array, "periods m lanes"]) -> Lanes:
    """Return each lane's log-likelihood, or NaN if it has a gap. The lanes are on the last axis."""
    periods, size = len(observations), len(inputs.transition)
    scale = jax.lax.rsqrt(inputs.variance)
    intercept, transition, state_noise = map(split_lanes, inputs[:3])
    design = split_lanes(inputs.loadings * scale)
    standardised = (observations - inputs.observation_intercept) * scale
    information = from_upper(upper(design @ design.T))

    def advance(period: Array, state: list, shrinkage: Any, covariance: Any) -> list:
        """The next prediction, and the sum of squares so far."""
        row = jax.lax.dynamic_index_in_dim(
            standardised, period, 0, False, allow_negative_indices=False
        )
        values, predicted = (
            split_lanes(row),
            entries(state[1:]),
        )
        score = shrinkage @ (design @ values - information @ predicted)
        change = covariance @ score
        residuals = values - (predicted + change) @ design
        total = state[0] + score @ change + residuals @ residuals
        return [total, *(intercept + transition @ (predicted + change))]

    def early(carry: tuple) -> tuple:
        period, state, covariance = carry[0], carry[1], from_upper(carry[2])
        shrinkage, determinant = invert(np.eye(size) + information @ covariance)
        total, *mean = advance(period, state, shrinkage, covariance)
        ahead = transition @ from_upper(upper(covariance @ shrinkage)) @ transition.T + state_noise
        scales = _SETTLED**2 * np.outer(ahead.diagonal(), ahead.diagonal())
        excess = functools.reduce(jnp.maximum, upper((ahead - covariance) ** 2 - scales))
        moving = functools.reduce(jnp.logical_or, jnp.unstack(excess > 0))
        return period + 1, [total + jnp.log(determinant), *mean], upper(ahead), moving

    constant = periods * split_lanes(jnp.log(2 * np.pi * inputs.variance)).sum()
    first = [constant, *inputs.first_mean], upper(split_lanes(inputs.first_covariance))
    settled, state, triangle, _ = jax.lax.while_loop(
        lambda carry: (carry[0] < periods) & carry[3], early, (0, *first, True)
    )
    covariance = from_upper(triangle)
    shrinkage, determinant = invert(np.eye(size) + information @ covariance)
    late = functools.partial(advance, shrinkage=shrinkage, covariance=covariance)
    total = jax.lax.fori_loop(settled, periods, late, state)[0]
    return -(total + (periods - settled) * jnp.log(determinant)) / 2
