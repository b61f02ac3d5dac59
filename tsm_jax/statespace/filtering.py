"""The plain Kalman filter: any size, correlated noise, missing observations."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Bool, Float

from tsm_jax.statespace.system import StateSpace


class Filtered(eqx.Module):
    """The state given the observations up to each period.

    ``innovations`` are one-step forecast errors, NaN where the observation is missing.
    ``log_densities`` are each period's term of the log-likelihood.
    """

    mean: Float[Array, "periods n"]
    covariance: Float[Array, "periods n n"]
    innovations: Float[Array, "periods m"]
    log_densities: Float[Array, " periods"]


class SmootherInputs(NamedTuple):
    """What period ``t`` says about ``x_{t−1}``, and how the filter's error carries forward."""

    score: Float[Array, "periods n"]
    information: Float[Array, "periods n n"]
    closed_loop: Float[Array, "periods n n"]


@jax.jit
def kalman_filter(system: StateSpace, observations: ArrayLike) -> Filtered:
    """Filter ``observations``, one row a period. A singular or unstable system gives NaN."""
    observations = system.checked(observations)
    return run_filter(system, observations, ~jnp.isnan(observations))[0]


def run_filter(
    system: StateSpace, observations: Float[Array, "periods m"], seen: Bool[Array, "periods m"]
) -> tuple[Filtered, SmootherInputs]:
    """Filter with ``y_t = d + Z c + Z F x_{t−1} + (Z B + D) e_t + σ η_t``.

    Written on the lagged state, correlated noise is no special case. The covariance update is
    Joseph's, which stays positive semidefinite.
    """
    transition = system.transition
    full_design = system.design @ transition
    full_impact = system.observation_impact()
    intercept = system.observation_intercept + system.design @ system.state_intercept

    def step(state: tuple[Array, Array], period: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (mean, covariance), (observed, seen) = state, period
        # A missing series becomes an independent unit normal that was observed at zero.
        design = jnp.where(seen[:, None], full_design, 0)
        impact = jnp.where(seen[:, None], full_impact, 0)
        noise = jnp.where(seen, system.noise_std**2, 1)
        innovation = jnp.where(seen, observed - intercept - design @ mean, 0)

        spread = design @ covariance
        root = jnp.linalg.cholesky(spread @ design.T + impact @ impact.T + jnp.diag(noise))
        whiten = solve_triangular(root, jnp.eye(len(root)), lower=True)
        cross = spread @ transition.T + impact @ system.state_shocks.T
        gain = (whiten @ cross).T @ whiten

        closed_loop = transition - gain @ design
        unexplained = system.state_shocks - gain @ impact
        mean = system.state_intercept + transition @ mean + gain @ innovation
        covariance = (
            closed_loop @ covariance @ closed_loop.T
            + unexplained @ unexplained.T
            + (gain * noise[None]) @ gain.T
        )
        covariance = (covariance + covariance.T) / 2

        white, white_design = whiten @ innovation, whiten @ design
        log_density = -(seen.sum() * jnp.log(2 * jnp.pi) + white @ white) / 2
        log_density -= jnp.log(jnp.diag(root)).sum()
        return (mean, covariance), (
            Filtered(mean, covariance, jnp.where(seen, innovation, jnp.nan), log_density),
            SmootherInputs(white @ white_design, white_design.T @ white_design, closed_loop),
        )

    return jax.lax.scan(step, system.initial_state(), (jnp.where(seen, observations, 0), seen))[1]
