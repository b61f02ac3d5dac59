"""The two equilibrium conditions of the multifactor model, which integrate over maturities.

    M = ∫₀ᵀ [θ(τ) − w(τ) A(τ)] A(τ)' dτ Σ        z = K s̄ − Σ ∫₀ᵀ w(τ) C(τ) A(τ) dτ

Here ``w`` is the slope of investors' demand, and ``θ`` has its loading on each state.
"""

from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.habitat import exposures
from tsm_jax.models.habitat.solver import follow_from_risk_neutrality
from tsm_jax.numerics.continuation import PathEnd
from tsm_jax.numerics.linalg import matmul, solve

if TYPE_CHECKING:
    from tsm_jax.models.habitat.multifactor.model import MultifactorHabitat

Matrix = Float[Array, "n n"]


class Market(NamedTuple):
    """What the conditions need of a model. Demand is at the nodes, times the rule's weights."""

    drift_matrix: Matrix
    covariance: Matrix
    end: Float[Array, ""]
    slope: Float[Array, " nodes"]
    loadings: Float[Array, "n nodes"]

    @classmethod
    def of(cls, model: "MultifactorHabitat") -> Self:
        end = model.max_maturity
        years, weights = end * exposures.NODES.ravel(), end * exposures.WEIGHTS.ravel()
        slope = weights * model.demand_slope(years)
        loadings = slope[None] * years[None] * model.demand_profiles(years)
        loadings = jnp.pad(loadings, ((model.rate_factors, 0), (0, 0)))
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
