"""The matrices of a linear Gaussian system."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.errors import InputError, SolveError
from tsm_jax.numerics.linalg import matmul, solve, solve_lyapunov
from tsm_jax.numerics.status import is_concrete


class StateSpace(eqx.Module):
    """A time-invariant system with ``n`` states, ``m`` observed series and ``k`` shocks::

        x_t = c + F x_{t−1} + B e_t                 e_t ~ N(0, I)
        y_t = d + Z x_t + D e_t + diag(σ) η_t       η_t ~ N(0, I)

    Args:
        transition: ``F``.
        state_shocks: ``B``.
        design: ``Z``.
        state_intercept: ``c``, zero by default.
        observation_intercept: ``d``, zero by default.
        observation_shocks: ``D``, which correlates the noise in states and observations.
        noise_std: ``σ``, one value or one a series. Give it, ``observation_shocks`` or both. If it
            stands alone it must be positive; to observe some series exactly, pass a zero ``D`` too.
        initial_mean: the mean of ``x_0``, the state before the first observation.
        initial_covariance: its covariance. Both default to those of the stationary distribution.
    """

    transition: Float[Array, "n n"]
    state_shocks: Float[Array, "n k"]
    design: Float[Array, "m n"]
    state_intercept: Float[Array, " n"]
    observation_intercept: Float[Array, " m"]
    observation_shocks: Float[Array, "m k"] | None
    noise_std: Float[Array, " m"]
    initial_mean: Float[Array, " n"] | None
    initial_covariance: Float[Array, "n n"] | None

    def __init__(
        self,
        *,
        transition: ArrayLike,
        state_shocks: ArrayLike,
        design: ArrayLike,
        state_intercept: ArrayLike = 0.0,
        observation_intercept: ArrayLike = 0.0,
        observation_shocks: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
    ) -> None:
        self.design = _matrix("design", design)
        self.state_shocks = _matrix("state_shocks", state_shocks)
        (m, n), k = self.design.shape, self.state_shocks.shape[1]
        _matrix("state_shocks", self.state_shocks, (n, k))
        self.transition = _matrix("transition", transition, (n, n))
        self.state_intercept = _vector("state_intercept", state_intercept, n)
        self.observation_intercept = _vector("observation_intercept", observation_intercept, m)
        if observation_shocks is None and noise_std is None:
            observation_shocks = jnp.zeros((m, k))
        self.observation_shocks = (
            None
            if observation_shocks is None
            else _matrix("observation_shocks", observation_shocks, (m, k))
        )
        self.noise_std = _vector("noise_std", 0.0 if noise_std is None else noise_std, m)
        self.initial_mean = (
            None if initial_mean is None else _vector("initial_mean", initial_mean, n)
        )
        self.initial_covariance = (
            None
            if initial_covariance is None
            else _matrix("initial_covariance", initial_covariance, (n, n))
        )

    def __check_init__(self) -> None:
        independent = self.observation_shocks is None
        if independent and is_concrete(self.noise_std) and 0 in self.noise_std.tolist():
            raise InputError(
                "noise_std must be positive. To observe some series exactly, also pass "
                "observation_shocks as a matrix of zeros."
            )

    def state_noise(self) -> Float[Array, "n n"]:
        """``B B'``."""
        return matmul(self.state_shocks, self.state_shocks.T)

    def observation_impact(self) -> Float[Array, "m k"]:
        """``Z B + D``: how this period's shocks move the observations."""
        impact = matmul(self.design, self.state_shocks)
        return impact if self.observation_shocks is None else impact + self.observation_shocks

    def stationary_mean(self) -> Float[Array, " n"]:
        """``(I − F)⁻¹ c``."""
        return solve(jnp.eye(len(self.transition)) - self.transition, self.state_intercept)

    def stationary_covariance(self) -> Float[Array, "n n"]:
        """The ``P`` with ``P = F P F' + B B'``; NaN unless ``F`` is stable."""
        return solve_lyapunov(self.transition, self.state_noise())

    def initial_state(self) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """The mean and covariance of ``x_0``."""
        mean, covariance = self.initial_mean, self.initial_covariance
        return (
            self.stationary_mean() if mean is None else mean,
            self.stationary_covariance() if covariance is None else covariance,
        )

    def require_stationary(self) -> None:
        """Raise ``SolveError`` if the state has no distribution to start from."""
        if not jnp.isfinite(self.initial_state()[1]).all():
            raise SolveError(
                "The state has no stationary distribution at this frequency: its transition matrix "
                "has an eigenvalue on or outside the unit circle. Check the persistence parameters."
            )

    def checked(self, observations: ArrayLike) -> Float[Array, "periods m"]:
        """The observations as an array, refused unless they have one column a series."""
        array = _matrix("observations", observations)
        return _matrix("observations", array, (max(len(array), 1), len(self.design)))


def _matrix(name: str, value: ArrayLike, shape: tuple[int, int] | None = None) -> Array:
    array = jnp.asarray(value, float)
    if array.ndim != 2 or shape not in (None, array.shape):
        expected = "two axes" if shape is None else f"shape {shape}"
        raise InputError(f"{name} must have {expected}, not shape {array.shape}.")
    return array


def _vector(name: str, value: ArrayLike, size: int) -> Array:
    array = jnp.asarray(value, float)
    if array.shape not in ((), (size,)):
        raise InputError(f"{name} must be one number or {size}, not of shape {array.shape}.")
    return jnp.broadcast_to(array, (size,))
