"""The form in which both solvers give the equilibrium. Periods are months; rates are demeaned."""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.linalg import solve_lyapunov

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation


class Solution(NamedTuple):
    """With unit shocks ``e = (u, v)`` to the factors and to the supply of 2- to n̄-month bonds::

        X_t = M X_{t−1} + N e_t              the factors come first in X
        y_t = B X_t + R e_t                  yields of 1 to n̄ months
        E^j X_t = H X_t + η^j_t              trader j's estimate
        η^j_t = L η^j_{t−1} + K ζ^j_t        its response to the trader's own unit noise

    ``P`` is the covariance of a trader's error about ``X_t``.
    """

    M: Float[Array, "n n"]
    N: Float[Array, "n k"]
    B: Float[Array, "months n"]
    R: Float[Array, "months k"]
    H: Float[Array, "n n"]
    L: Float[Array, "n n"]
    K: Float[Array, "n factors"]
    P: Float[Array, "n n"]

    def state_covariance(self) -> Float[Array, "n n"]:
        return solve_lyapunov(self.M, self.N @ self.N.T)

    def disagreement(self) -> Float[Array, "n n"]:
        """The covariance of estimates across traders."""
        return solve_lyapunov(self.L, self.K @ self.K.T)

    def yield_risk(self) -> Float[Array, "months months"]:
        """``Ω``: the covariance of next month's yields, given a trader's information."""
        ahead, impact = self.B @ self.M, self.B @ self.N + self.R
        return ahead @ self.P @ ahead.T + impact @ impact.T


class PublicForm(NamedTuple):
    """Yields in terms of the public estimate of the factors, with unit innovations ``ε``::

    xᵖ_t = F xᵖ_{t−1} + factor_shocks ε_t,    y_t = c xᵖ_t + yield_shocks ε_t
    """

    factor_shocks: Float[Array, "factors months"]
    yield_shocks: Float[Array, "months months"]


def months_of(model: "Speculation") -> Float[np.ndarray, " months"]:
    """1, 2, …, n̄."""
    return np.arange(1.0, round(12 * model.max_maturity) + 1)


def expected_rate_loadings(model: "Speculation") -> Float[Array, "months factors"]:
    """``c_n = (1/n) Σ_{j<n} 1'F^j``: the average short rate expected over ``n`` months."""
    months = months_of(model)
    powers = jnp.cumprod(jnp.tile(model.f, (len(months), 1)).at[0].set(1), axis=0)
    return jnp.cumsum(powers, axis=0) / months[:, None]


def supply_impact(model: "Speculation") -> Float[Array, "months k"]:
    """``R``: each yield but the short rate has its own shock, of standard deviation ``σ_v``."""
    bonds = len(months_of(model)) - 1
    return model.sigma_v * np.pad(np.eye(bonds), ((1, 0), (len(model.f), 0)))


def factor_impact(model: "Speculation", states: int) -> Float[Array, "n k"]:
    """``C``, padded to the size of ``N``."""
    return jnp.pad(model.C, ((0, states - len(model.f)), (0, len(months_of(model)) - 1)))


def symmetrised(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (matrix + matrix.T) / 2
