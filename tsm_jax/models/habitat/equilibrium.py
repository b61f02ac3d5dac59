"""Prices, premia and dynamics of the solved preferred-habitat model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities
from tsm_jax.models.habitat.curves import HabitatCurves, Prices
from tsm_jax.models.habitat.integrals import pricing_integrals
from tsm_jax.models.habitat.solver import dynamics, risk_neutral_drift
from tsm_jax.numerics import FixedPoint
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.status import Status, first_failure
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.habitat.model import Habitat


class Loadings(NamedTuple):
    """The coefficients in ``yield = intercept + short_rate × r + demand × β``.

    Each has shape (maturities,).

    Attributes:
        intercept: ``C(τ)/τ``, in decimals a year.
        short_rate: ``A_r(τ)/τ``, the change in the yield for a unit change in the short rate.
        demand: ``A_β(τ)/τ``, the change in the yield for a unit change in the demand factor.
    """

    intercept: Float[Array, " m"]
    short_rate: Float[Array, " m"]
    demand: Float[Array, " m"]


class HabitatEquilibrium(HabitatCurves):
    """The solved preferred-habitat model, which gives yields, forward rates and risk premia.

    The state is ``s = (r, β)``, the short rate and the demand factor, and ``K = diag(κ_r, κ_β)``.
    ``HabitatCurves`` gives the equations, the attributes and most of the methods.

    Examples:
        ```python
        import tsm_jax as tsm

        equilibrium = tsm.Habitat.paper().solve()
        state = [0.01, 0.03]  # the short rate and the demand factor
        print(equilibrium.yields(state, [2, 10]))
        print(equilibrium.yield_components(state, [2, 10])["term_premium"])
        ```
    """

    model: "Habitat"

    state_names: ClassVar[Sequence[str]] = ("short_rate", "demand")

    def loadings(self, maturities: Maturities) -> Loadings:
        """Return each yield's intercept ``C(τ)/τ``, and its loadings ``A(τ)/τ`` on the two states.

        Each has shape (maturities,). The paper's Figure 7 plots the loadings.
        """
        prices = self._priced(maturities)
        return Loadings(prices.intercept, *prices.slopes.T)

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return the population mean and standard deviation of each yield, and its loadings.

        The keys are ``mean_yield`` and ``yield_std``, in decimals a year, and
        ``short_rate_loading`` and ``demand_loading``. Each array has shape (maturities,). The
        moments exclude measurement error. They are those of the continuous-time model, so they
        depend on neither ``frequency`` nor the option ``transition``.
        """
        return _describe(self.model, self.loadings(maturities))

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Return the state-space form for yields observed at this frequency (equations 12 and 13).

        The states are ``(r, β)``, and they move by Euler's scheme or exactly, as the model's
        ``transition`` says. Each yield has an independent error of standard deviation
        ``sigma_yield``. The first state is drawn from the stationary distribution.
        """
        return _state_space(self.model, self.loadings(maturities), period_length(frequency))

    def _prices(self, years: Float[Array, " m"]) -> Prices:
        return _prices(self, years)

    def _expectation_weights(self, years: Float[Array, " m"]) -> Float[Array, "2 m"]:
        horizon = self.model.kappa_r * years
        return jnp.stack([-jnp.expm1(-horizon) / horizon, jnp.zeros_like(years)])


def from_root(model: "Habitat", root: FixedPoint, on_path: Bool[Array, ""]) -> HabitatEquilibrium:
    """Return the equilibrium for a solution ``M``. Its values are NaN if the solve failed."""
    drift = risk_neutral_drift(model, root.value)
    status = first_failure(
        (model.is_valid(), Status.INVALID_PARAMETER),
        (on_path, Status.PATH_LOST),
        (root.ok, root.status),
        (jnp.isfinite(drift).all(), Status.NOT_FINITE),
    )
    values = (jnp.where(status == Status.OK.value, value, jnp.nan) for value in (root.value, drift))
    return model.equilibrium_type(model, *values, status=status, residual=root.residual)


@jax.jit
def _prices(equilibrium: HabitatEquilibrium, years: Float[Array, " m"]) -> Prices:
    trace, determinant, basis = dynamics(equilibrium.model, equilibrium.risk_matrix)
    integrals = jax.vmap(pricing_integrals, (None, None, 0))(trace, determinant, years)
    variance = matmul(basis.T, matmul(equilibrium.model.covariance, basis))
    return Prices(
        years,
        matmul(integrals[:, 0], basis.T),
        matmul(integrals[:, 1], matmul(basis.T, equilibrium.risk_neutral_drift[:, None]))[:, 0],
        -matmul(integrals[:, 2:].reshape(-1, 4), variance.reshape(4, 1))[:, 0] / 2,
    )


@jax.jit
def _state_space(model: "Habitat", loadings: Loadings, step: float) -> StateSpace:
    if model.transition == "euler":
        pull, exposure = model.mean_reversion * step, jnp.full((2, 2), step)
    else:
        speeds = model.mean_reversion[:, None] + model.mean_reversion[None]
        pull = -jnp.expm1(-model.mean_reversion * step)
        exposure = -jnp.expm1(-speeds * step) / speeds
    stds = jnp.stack([model.sigma_r, model.sigma_beta]) * jnp.sqrt(jnp.diag(exposure))
    correlation = model.rho * exposure[0, 1] / jnp.sqrt(exposure[0, 0] * exposure[1, 1])
    mixing = jnp.array([[1, 0], [correlation, jnp.sqrt(1 - correlation**2)]])
    forgetting = pull[:, None] + pull[None] - jnp.outer(pull, pull)
    return StateSpace(
        transition=jnp.diag(1 - pull),
        state_shocks=stds[:, None] * mixing,
        design=jnp.stack([loadings.short_rate, loadings.demand], axis=1),
        state_intercept=pull * model.state_mean,
        observation_intercept=loadings.intercept,
        noise_std=model.sigma_yield,
        initial_mean=model.state_mean,
        initial_covariance=jnp.where(
            pull.max() < 2, model.covariance * exposure / forgetting, jnp.nan
        ),
        initial_is_stationary=True,
    )


@jax.jit
def _describe(model: "Habitat", loadings: Loadings) -> dict[str, Array]:
    slopes = jnp.stack([loadings.short_rate, loadings.demand], axis=1)
    covariance = model.covariance / (model.mean_reversion[:, None] + model.mean_reversion[None])
    return {
        "mean_yield": loadings.intercept + slopes @ model.state_mean,
        "yield_std": jnp.sqrt(((slopes @ covariance) * slopes).sum(1)),
        "short_rate_loading": loadings.short_rate,
        "demand_loading": loadings.demand,
    }
