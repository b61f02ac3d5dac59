"""Rates that are floored at a bound, as expectations of a censored normal variable."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erf
from jaxtyping import Array, Float, Int

from tsm_jax.core.bonds import Loadings, MonthlyFactors, averaging, most_months, whole_months
from tsm_jax.data.maturities import Maturities
from tsm_jax.numerics.linalg import matmul

# The short rate's own kink is rounded over this share of a month's standard deviation. The
# extended Kalman filter's likelihood of yields would otherwise jump where a prediction crosses it.
_ROUNDING = 0.1


@jax.custom_jvp
def expected_excess(mean: Array, std: Array) -> Array:
    """Return ``E max(u, 0) = mean Φ(z) + std φ(z)`` for a normal ``u``, where ``z = mean/std``."""
    probability, density = normal_pair(mean / std)
    return mean * probability + std * density


@expected_excess.defjvp
def _expected_excess_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (mean, std), (probability, density) = primals, normal_pair(primals[0] / primals[1])
    return mean * probability + std * density, probability * tangents[0] + density * tangents[1]


def normal_pair(z: Array) -> tuple[Array, Array]:
    """Return the standard normal distribution function and density."""
    return (1 + erf(z * np.sqrt(0.5))) / 2, jnp.exp(-z * z / 2) / np.sqrt(2 * np.pi)


class FlooredRates(eqx.Module):
    """One-month rates ``r̲ + E max(u − r̲, 0)``, where ``u`` is normal; or averages of them.

    Attributes:
        shadow: the mean of each ``u``, which is the rate that there would be without a bound.
        std: its standard deviation.
        weights: the weight of each one-month rate in each yield, or None to give those rates.
    """

    shadow: Loadings
    std: Float[Array, " k"]
    weights: Float[Array, "m k"] | None

    @classmethod
    def of(
        cls,
        factors: MonthlyFactors,
        maturities: Maturities,
        *,
        averaged: bool,
        convexity: bool = True,
    ) -> "FlooredRates":
        """Return the rates that start at these maturities or, if ``averaged``, their yields."""
        longest = most_months(maturities)
        count = max(2, longest + (not averaged))
        shadow, variances = (
            factors.forwards(count, convexity=convexity),
            factors.rate_variances(count),
        )
        std = jnp.sqrt(variances.at[0].set(_ROUNDING**2 * variances[1]))
        used = slice(longest) if averaged else whole_months(maturities)
        weights = jnp.asarray(averaging(maturities)) if averaged else None
        return cls(Loadings(shadow.intercept[used], shadow.slopes[used]), std[used], weights)

    def at(self, state: Float[Array, " n"], bound: Float[Array, ""]) -> Float[Array, " m"]:
        """Return the rates in decimals a year (Wu and Xia 2016)."""
        mean = self.shadow.intercept + matmul(self.shadow.slopes, state[:, None])[:, 0]
        rates = bound + expected_excess(mean - bound, self.std)
        return rates if self.weights is None else self.weights @ rates


class Measurement(eqx.Module):
    """The rates in each row of a sample, given the bound in force then.

    Attributes:
        bounds: the first bound, and then each new one.
        rows: the row of the sample from which each new bound applies.
    """

    rates: FlooredRates
    bounds: Float[Array, " changes+1"]
    rows: Int[Array, " changes"]

    def bound(self, row: Int[Array, ""]) -> Float[Array, ""]:
        return self.bounds[(row >= self.rows).sum()] if len(self.rows) else self.bounds[0]

    def __call__(self, state: Float[Array, " n"], row: Int[Array, ""]) -> Float[Array, " m"]:
        return self.rates.at(state, self.bound(row))

    def along(self, states: Float[Array, "periods n"]) -> Float[Array, "periods m"]:
        """Return the rates along a path of states that starts in the first row."""
        return jax.vmap(lambda state, row: self(state, row))(states, jnp.arange(len(states)))
