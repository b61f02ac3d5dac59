"""The form in which both solvers give the equilibrium.

Periods are months. Rates are decimals a year, less their means. Equation numbers are those of
Barillas and Nimark (2016), and ``n̄`` is the longest maturity in months.
"""

from typing import NamedTuple

from jaxtyping import Array, Float

from tsm_jax.numerics.linalg import solve_lyapunov

LONGEST_HORIZON = 12_000  # Months.


class Solution(NamedTuple):
    """The equilibrium as a linear system (4.12, 4.13), together with a trader's beliefs.

    The shocks ``e`` are independent standard normals. Those to the factors come first, and then
    those to the supply of each bond from 2 to n̄ months. The factors come first in the state ``X``.

    ```text
    X_t = M X_{t−1} + N e_t            the state
    y_t = B X_t + R e_t                the yields of 1 to n̄ months
    E^j X_t = H X_t + η^j_t            trader j's estimate of the state
    η^j_t = L η^j_{t−1} + K ζ^j_t      the part of it due to the trader's own unit noise ζ
    ```

    So ``H X`` is the average estimate. ``P`` is the covariance of a trader's error about ``X_t``.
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
        """Return the unconditional covariance of the state ``X``."""
        return solve_lyapunov(self.M, self.N @ self.N.T)

    def disagreement(self) -> Float[Array, "n n"]:
        """Return the covariance, across traders, of their estimates of the state."""
        return solve_lyapunov(self.L, self.K @ self.K.T)

    def yield_risk(self) -> Float[Array, "months months"]:
        """Return ``Ω``, the covariance of next month's yields given a trader's information."""
        ahead, impact = self.B @ self.M, self.B @ self.N + self.R
        return ahead @ self.P @ ahead.T + impact @ impact.T


class PublicForm(NamedTuple):
    """Yields in terms of the estimate ``xᵖ`` of the factors that past and present prices give.

    The innovations ``ε`` are independent standard normals, and ``c`` is ``Economy.loadings``.
    This system has only as many states as factors, and gives yields the same distribution.

    ```text
    xᵖ_t = F xᵖ_{t−1} + factor_shocks ε_t
    y_t = c xᵖ_t + yield_shocks ε_t
    ```
    """

    factor_shocks: Float[Array, "factors months"]
    yield_shocks: Float[Array, "months months"]


def symmetrised(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Return the mean of a matrix and its transpose, which undoes asymmetry from rounding."""
    return (matrix + matrix.T) / 2
