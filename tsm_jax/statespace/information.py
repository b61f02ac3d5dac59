"""The quick extended log-likelihood: an information-form filter with no LAPACK call.

As in ``collapsed``, with ``W = Z' R⁻¹ Z``, ``b = Z' R⁻¹ v`` and ``G = (I + W P)⁻¹``, the update is
``x + P G b`` and ``P G``. Here ``Z`` depends on the prediction, so JAX differentiates the loop.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import invert, join, split
from tsm_jax.numerics.linalg import matmul
from tsm_jax.statespace.nonlinear import NonlinearStateSpace


def information_log_likelihood(
    system: NonlinearStateSpace, observations: Float[Array, "periods m"]
) -> Float[Array, ""]:
    """Return the extended Kalman filter's log-likelihood, or NaN for an invalid system."""
    transition, state_noise = system.transition, system.state_noise()
    seen, variance = ~jnp.isnan(observations), system.noise_std**2

    def predict(mean: Array, covariance: Array) -> tuple[Array, Array]:
        covariance = matmul(matmul(transition, covariance), transition.T) + state_noise
        mean = system.state_intercept + matmul(transition, mean[:, None])[:, 0]
        return mean, (covariance + covariance.T) / 2

    def step(state: tuple[Array, Array], period: tuple) -> tuple[tuple[Array, Array], Array]:
        (mean, covariance), (row, observed, seen) = state, period
        expected, design = system.linearised(mean, row)
        innovation = jnp.where(seen, (observed - expected) / system.noise_std, 0)[:, None]
        design = jnp.where(seen[:, None], design / system.noise_std[:, None], 0)
        change, covariance, misfit = _update(covariance, design, innovation)
        return predict(mean + change[:, 0], covariance), misfit

    start = system.initial_state()
    periods = jnp.arange(len(seen)), jnp.where(seen, observations, 0), seen
    misfits = jax.lax.scan(
        step, start if system.initial_is_prediction else predict(*start), periods
    )[1]
    return -(misfits.sum() + (seen.sum(0) * jnp.log(2 * jnp.pi * variance)).sum()) / 2


def _update(covariance: Array, design: Array, innovation: Array) -> tuple[Array, Array, Array]:
    """With unit noise: the mean's change, the new covariance, and ``v' S⁻¹ v + log det S``."""
    product = matmul(matmul(design.T, design), covariance)
    shrinkage, log_determinant = _inverted(jnp.eye(len(covariance)) + product)
    score = matmul(shrinkage, matmul(design.T, innovation))
    change = matmul(covariance, score)
    residual = innovation - matmul(design, change)
    # A sum of squares: the usual Woodbury form cancels when the noise is small.
    misfit = (residual**2).sum() + (score * change).sum() + log_determinant
    return change, matmul(covariance, shrinkage), misfit


@jax.custom_jvp
def _inverted(matrix: Array) -> tuple[Array, Array]:
    inverse, determinant = invert(split(matrix))
    return join(inverse), jnp.log(determinant)


@_inverted.defjvp
def _inverted_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, log_determinant = _inverted(*primals)
    slopes = -matmul(matmul(inverse, tangents[0]), inverse), (inverse.T * tangents[0]).sum()
    return (inverse, log_determinant), slopes
