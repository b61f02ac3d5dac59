"""Where a parameter may lie, and its map to the free coordinates that optimisers move in.

A change of one in a free coordinate should be a large change in the parameter.
"""

import abc
import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsm_jax.errors import InputError

__all__ = ["Constraint", "Interval", "LowerTriangular", "Positive", "Real"]

_LARGE_SHOCK = 0.01


class Constraint(abc.ABC):
    """A set of allowed values. Subclasses are frozen dataclasses, whose ``str`` names the set."""

    @abc.abstractmethod
    def contains(self, value: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether each entry is allowed. Written with operators, it serves NumPy arrays too."""

    @abc.abstractmethod
    def to_free(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The free coordinates, in the shape of ``value``."""

    @abc.abstractmethod
    def from_free(self, free: Float[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of ``to_free``."""

    def estimated(self, shape: tuple[int, ...]) -> Bool[np.ndarray, "..."]:
        """Which entries are estimated; the others are structural, such as a triangle of zeros."""
        return np.ones(shape, bool)

    def log_jacobian(self, free: Float[Array, "..."]) -> Float[Array, ""]:
        """``log |det ∂value/∂free|`` over the estimated entries."""
        entries = np.flatnonzero(self.estimated(free.shape))
        jacobian = jax.jacfwd(self.from_free)(free).reshape(free.size, free.size)
        return jnp.linalg.slogdet(jacobian[np.ix_(entries, entries)])[1]


@dataclasses.dataclass(frozen=True)
class Real(Constraint):
    """Any number. ``scale`` is the size of a large change, such as 0.01 for an interest rate."""

    scale: float = 1.0

    def __post_init__(self) -> None:
        if not self.scale > 0:
            raise InputError(f"scale must be positive, not {self.scale}.")

    def __str__(self) -> str:
        return "a finite number"

    def contains(self, value: Array) -> Array:
        return abs(value) < np.inf

    def to_free(self, value: Array) -> Array:
        return value / self.scale

    def from_free(self, free: Array) -> Array:
        return free * self.scale

    def log_jacobian(self, free: Array) -> Array:
        return free.size * jnp.log(self.scale)


@dataclasses.dataclass(frozen=True)
class Positive(Constraint):
    """Above zero, estimated in logs. With ``or_zero``, a fixed parameter may also be zero."""

    or_zero: bool = False

    def __str__(self) -> str:
        return "zero or positive" if self.or_zero else "positive"

    def contains(self, value: Array) -> Array:
        return (value >= 0 if self.or_zero else value > 0) & (value < np.inf)

    def to_free(self, value: Array) -> Array:
        return jnp.log(value)

    def from_free(self, free: Array) -> Array:
        return jnp.exp(free)

    def log_jacobian(self, free: Array) -> Array:
        return free.sum()


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Strictly between two bounds, estimated as a logit."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        if not -np.inf < self.lower < self.upper < np.inf:
            raise InputError(f"An interval needs finite bounds in order, not {self!r}.")

    def __str__(self) -> str:
        return f"strictly between {self.lower:g} and {self.upper:g}"

    def contains(self, value: Array) -> Array:
        return (value > self.lower) & (value < self.upper)

    def to_free(self, value: Array) -> Array:
        return jnp.log((value - self.lower) / (self.upper - value))

    def from_free(self, free: Array) -> Array:
        return self.lower + (self.upper - self.lower) * jax.nn.sigmoid(free)

    def log_jacobian(self, free: Array) -> Array:
        slopes = jax.nn.log_sigmoid(free) + jax.nn.log_sigmoid(-free)
        return (jnp.log(self.upper - self.lower) + slopes).sum()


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
