"""Prior densities, on a parameter in its own units. Entries of an array are independent."""

import abc
import dataclasses
import math

import jax.numpy as jnp
from jax.scipy import stats
from jaxtyping import Array, Float

from tsm_jax.errors import InputError

__all__ = ["Beta", "Gamma", "InverseGamma", "LogNormal", "Normal", "Prior", "Uniform"]


class Prior(abc.ABC):
    """A density. Subclasses are frozen dataclasses of numbers."""

    @abc.abstractmethod
    def log_density(self, value: Float[Array, "..."]) -> Float[Array, "..."]:
        """The log density of each entry."""

    def mass(self, lower: float, upper: float) -> float:
        """The probability of an interval. A user's prior is taken to lie within its constraint."""
        return 1.0

    def _require_positive(self, *names: str) -> None:
        for name, value in vars(self).items():
            if not math.isfinite(value) or (name in names and value <= 0):
                kind = "positive" if name in names else "finite"
                raise InputError(f"{name} must be {kind} in {self!r}.")


@dataclasses.dataclass(frozen=True)
class Normal(Prior):
    mean: float
    std: float

    def __post_init__(self) -> None:
        self._require_positive("std")

    def log_density(self, value: Array) -> Array:
        return stats.norm.logpdf(value, self.mean, self.std)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "norm", self.mean, self.std)


@dataclasses.dataclass(frozen=True)
class LogNormal(Prior):
    """The log of the parameter is normal, with mean ``log(median)`` and deviation ``log_std``."""

    median: float
    log_std: float

    def __post_init__(self) -> None:
        self._require_positive("median", "log_std")

    def log_density(self, value: Array) -> Array:
        log = jnp.log(value)
        density = stats.norm.logpdf(log, math.log(self.median), self.log_std) - log
        return jnp.where(value > 0, density, -jnp.inf)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "lognorm", self.log_std, 0, self.median)


@dataclasses.dataclass(frozen=True)
class Uniform(Prior):
    lower: float
    upper: float

    def __post_init__(self) -> None:
        self._require_positive()
        if self.lower >= self.upper:
            raise InputError(f"lower must be below upper in {self!r}.")

    def log_density(self, value: Array) -> Array:
        return stats.uniform.logpdf(value, self.lower, self.upper - self.lower)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "uniform", self.lower, self.upper - self.lower)


@dataclasses.dataclass(frozen=True)
class Beta(Prior):
    """Proportional to ``x^(a−1) (1−x)^(b−1)`` on (0, 1)."""

    a: float
    b: float

    def __post_init__(self) -> None:
        self._require_positive("a", "b")

    def log_density(self, value: Array) -> Array:
        return stats.beta.logpdf(value, self.a, self.b)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "beta", self.a, self.b)


@dataclasses.dataclass(frozen=True)
class Gamma(Prior):
    """Proportional to ``x^(shape−1) exp(−x/scale)``."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._require_positive("shape", "scale")

    def log_density(self, value: Array) -> Array:
        return stats.gamma.logpdf(value, self.shape, scale=self.scale)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "gamma", self.shape, 0, self.scale)


@dataclasses.dataclass(frozen=True)
class InverseGamma(Prior):
    """Proportional to ``x^(−shape−1) exp(−scale/x)``."""

    shape: float
    scale: float

    def __post_init__(self) -> None:
        self._require_positive("shape", "scale")

    def log_density(self, value: Array) -> Array:
        density = stats.gamma.logpdf(1 / value, self.shape, scale=1 / self.scale)
        return jnp.where(value > 0, density - 2 * jnp.log(value), -jnp.inf)

    def mass(self, lower: float, upper: float) -> float:
        return _between(lower, upper, "invgamma", self.shape, 0, self.scale)


def _between(lower: float, upper: float, family: str, *arguments: float) -> float:
    """The probability of an interval under one of SciPy's families, from the nearer tail."""
    import scipy.stats  # Slow to import, and needed only for a marginal likelihood.

    law = getattr(scipy.stats, family)(*arguments)
    return (
        law.sf(lower) - law.sf(upper) if lower > law.median() else law.cdf(upper) - law.cdf(lower)
    )
