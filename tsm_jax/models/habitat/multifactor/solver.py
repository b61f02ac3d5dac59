"""The two equilibrium conditions for any factors and demand, which integrate over maturities.

    M = ∫₀ᵀ [θ(τ) − w(τ) A(τ)] A(τ)' dτ Σ        z = K s̄ − Σ ∫₀ᵀ w(τ) C(τ) A(τ) dτ

Here ``w`` is the slope of investors' demand, and ``θ`` has its loading on each state.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.habitat import exposures
from tsm_jax.models.habitat.solver import follow_from_risk_neutrality, polish
from tsm_jax.numerics.continuation import PathEnd
from tsm_jax.numerics.linalg import matmul, solve
from tsm_jax.numerics.status import Status, first_failure, select

Matrix = Float[Array, "n n"]

_ROUGHEST = 1e-3


class Market(NamedTuple):
    """What the conditions need of a model. Demand is at the nodes, times the rule's weights."""

    drift_matrix: Matrix
    covariance: Matrix
    end: Float[Array, ""]
    slope: Float[Array, " nodes"]
    loadings: Float[Array, "n nodes"]

    @classmethod
    def of(cls, model: Any) -> Self:
        end = model.max_maturity
        years, weights = end * exposures.NODES.ravel(), end * exposures.WEIGHTS.ravel()
        slope = weights * model.demand_slope(years)
        loadings = slope[None] * years[None] * model.demand_profiles(years)
        loadings = jnp.pad(loadings, ((len(model.state_mean) - len(loadings), 0), (0, 0)))
        return cls(model.drift_matrix, model.covariance, end, slope, loadings)

    def exposure(self, risk_matrix: Matrix) -> Float[Array, "n nodes"]:
        return exposures.at_nodes(self.drift_matrix.T - risk_matrix, self.end)

    def implied(self, risk_matrix: Matrix) -> Matrix:
        """Return the right-hand side of the equation for ``M``."""
        exposure = self.exposure(risk_matrix)
        return matmul((self.loadings - self.slope[None] * exposure) @ exposure.T, self.covariance)

    def follow(self) -> PathEnd:
        """Follow ``M`` from the equilibrium with risk-neutral arbitrageurs."""
        market = jax.lax.stop_gradient(self)
        std = jnp.sqrt(jnp.diag(market.covariance))
        return follow_from_risk_neutrality(market.implied, std[None] / std[:, None])

    def drift(self, risk_matrix: Matrix, mean: Float[Array, " n"]) -> tuple[Array, Array]:
        """Return ``z``, whose equation is linear, and the roughness of the integrals."""
        exposure, weights = self.exposure(risk_matrix), self.end * exposures.WEIGHTS.reshape(1, -1)
        risk = matmul(self.covariance, exposure)
        variance = (risk * exposure).sum(0)
        integrals = exposures.running_integrals(weights * jnp.vstack([exposure, variance]))
        terms = (self.slope[None] * risk) @ integrals.T
        right = self.drift_matrix @ mean + terms[:, -1] / 2
        drift = solve(jnp.eye(len(mean)) + terms[:, :-1], right)
        return drift, exposures.roughness(self.slope * variance)


def solve_market(model: Any, warm_start: Matrix | None) -> tuple[Matrix, Array, Array, dict]:
    """Return ``M``, ``z``, the folds on the way to them, and the ``status`` and ``residual``."""
    market = Market.of(model)
    if warm_start is None:
        path = market.follow()
    else:
        path = PathEnd(warm_start, jnp.array(True), jnp.int32(0))
    root = polish(market.implied, path.value, tolerance=1e-6)
    drift, roughness = market.drift(root.value, model.state_mean)
    status = first_failure(
        (model.is_valid(), Status.INVALID_PARAMETER),
        (path.arrived, Status.PATH_LOST),
        (root.ok, root.status),
        (jnp.isfinite(drift).all(), Status.NOT_FINITE),
        (~(roughness > _ROUGHEST), Status.INACCURATE),
    )
    matrix, drift = select(status == Status.OK.value, (root.value, drift), (jnp.nan, jnp.nan))
    return matrix, drift, path.folds, {"status": status, "residual": root.residual}
