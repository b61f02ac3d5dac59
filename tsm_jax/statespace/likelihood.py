"""The Gaussian log-likelihood, by the quickest filter that applies."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.numerics.status import guarded
from tsm_jax.statespace.collapsed import MAX_STATES, collapsed_log_likelihood
from tsm_jax.statespace.filtering import kalman_filter
from tsm_jax.statespace.joint import MAX_SIZE, joint_log_likelihood
from tsm_jax.statespace.observations import Observations, converts_observations
from tsm_jax.statespace.singularity import is_singular
from tsm_jax.statespace.system import StateSpace


@converts_observations
@jax.jit
def log_likelihood(system: StateSpace, observations: Observations) -> Float[Array, ""]:
    """The log density of the observations that are not NaN, 2π term included.

    An unstable or singular system has −inf and a zero gradient.
    """
    return guarded((system, observations), log_density=lambda pair: raw_log_likelihood(*pair))


def raw_log_likelihood(system: StateSpace, observations: Observations) -> Float[Array, ""]:
    """The log-likelihood, or NaN for an invalid system."""
    data = system.checked(observations)
    if system.observation_shocks is None and len(system.transition) <= MAX_STATES:
        return collapsed_log_likelihood(system, data)  # It divides by σ², so zero gives NaN.
    if sum(system.design.shape) <= MAX_SIZE:
        singular = is_singular(system, ~jnp.isnan(data))
        return jnp.where(singular, jnp.nan, joint_log_likelihood(system, data))
    return kalman_filter(system, data).log_densities.sum()
