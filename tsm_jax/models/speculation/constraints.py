"""The normalisations that identify the factors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsm_jax.constraints import Constraint

_MOST_PERSISTENT = 0.999  # The top of the paper's prior.
_LARGE_SHOCK = 0.01


@dataclasses.dataclass(frozen=True)
class Persistences(Constraint):
    """Any stable values solve. Estimation keeps them in order, each a share of the one before."""

    def __str__(self) -> str:
        return f"between -1 and 1 (to be estimated: decreasing, and inside 0 to {_MOST_PERSISTENT})"

    def contains(self, value: Array) -> Array:
        return abs(value) < 1

    def to_free(self, value: Array) -> Array:
        return jnp.log(value) - jnp.log(jnp.append(_MOST_PERSISTENT, value[:-1]) - value)

    def from_free(self, free: Array) -> Array:
        return _MOST_PERSISTENT * jnp.cumprod(jax.nn.sigmoid(free))


@dataclasses.dataclass(frozen=True)
class LowerTriangular(Constraint):
    """A Cholesky factor."""

    def __str__(self) -> str:
        return "a square lower-triangular matrix with a positive diagonal"

    def contains(self, value: Array) -> Array:
        if value.ndim != 2:
            return (abs(value) < 0).any()
        rows, columns = np.indices(value.shape)
        triangular = (value == 0) | (rows >= columns)
        return (abs(value) < np.inf) & triangular & ((value > 0) | (rows != columns))

    def to_free(self, value: Array) -> Array:
        return jnp.tril(value, -1) / _LARGE_SHOCK + jnp.diag(jnp.log(jnp.diag(value)))

    def from_free(self, free: Array) -> Array:
        return jnp.tril(free, -1) * _LARGE_SHOCK + jnp.diag(jnp.exp(jnp.diag(free)))

    def estimated(self, shape: tuple[int, ...]) -> np.ndarray:
        return np.tri(shape[0], shape[1], dtype=bool)
