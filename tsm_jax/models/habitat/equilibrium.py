"""Prices, premia and dynamics of the solved preferred-habitat model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.observation_model import Layout
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError
from tsm_jax.models.habitat.integrals import pricing_integrals
from tsm_jax.models.habitat.solver import dynamics, risk_neutral_drift
from tsm_jax.numerics import FixedPoint
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.status import Status, first_failure
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.habitat.model import Habitat

States = Float[ArrayLike, "*dates 2"]
Curves = Float[Array, "*dates m"]


class Loadings(NamedTuple):
    """The yield is ``intercept + short_rate × r + demand × β``."""

    intercept: Float[Array, " m"]
    short_rate: Float[Array, " m"]
    demand: Float[Array, " m"]


class _Prices(NamedTuple):
    years: Float[Array, " m"]
    exposure: Float[Array, "m 2"]  # A
    drift_term: Float[Array, " m"]  # ∫ A'z
    convexity_term: Float[Array, " m"]  # −½ ∫ A'ΣA


class HabitatEquilibrium(Equilibrium):
    """Under the pricing measure the state drifts at ``z − (K − M) s``.

    ``states`` are ``(r, β)`` on the last axis. Rates are decimals a year and maturities are years.
    A maturity past ``max_maturity`` gets the no-arbitrage price of a bond in zero net supply.
    """

    model: "Habitat"
    risk_matrix: Float[Array, "2 2"]  # M
    risk_neutral_drift: Float[Array, " 2"]  # z

    state_names: ClassVar[Sequence[str]] = ("short_rate", "demand")
    failure_messages: ClassVar[Mapping[int, str]] = {
        Status.PATH_LOST: f"{Status.PATH_LOST.message} Try lower risk aversion or volatilities, "
        "and check their units: 2% is 0.02."
    }

    @property
    def warm_start(self) -> Float[Array, "2 2"]:
        return self.risk_matrix

    def loadings(self, maturities: Maturities) -> Loadings:
        """``C(τ)/τ`` and ``A(τ)/τ``."""
        prices = self._prices(maturities)
        intercept = (prices.drift_term + prices.convexity_term) / prices.years
        return Loadings(intercept, *(prices.exposure / prices.years[:, None]).T)

    def yields(self, states: States, maturities: Maturities) -> Curves:
        """``(A(τ)'s + C(τ))/τ``."""
        return sum(self.yield_components(states, maturities).values(), jnp.zeros(()))

    def forwards(self, states: States, maturities: Maturities) -> Curves:
        """Instantaneous forward rates, ``A'(τ)'s + C'(τ)``."""
        exposure = self._prices(maturities).exposure
        convexity = -((exposure @ self.model.covariance) * exposure).sum(1) / 2
        states = _checked(states)
        drift = _affine(
            self.risk_neutral_drift, self.risk_matrix - jnp.diag(self.model.mean_reversion), states
        )
        return states[..., :1] + _affine(convexity, exposure.T, drift)

    def risk_premia(self, states: States) -> Float[Array, "*dates 2"]:
        """``λ = M's + z − K s̄``: the expected excess return on a unit of ``A_r`` and of ``A_β``."""
        self.require_ok()
        level = self.risk_neutral_drift - self.model.mean_reversion * self.model.state_mean
        return _affine(level, self.risk_matrix, _checked(states))

    def expected_excess_returns(self, states: States, maturities: Maturities) -> Curves:
        """``A(τ)'λ``: the instantaneous expected return of each bond less the short rate."""
        return self.risk_premia(states) @ self._prices(maturities).exposure.T

    def yield_components(self, states: States, maturities: Maturities) -> dict[str, Curves]:
        """The three parts of each yield.

        ``expected_short_rate`` is the average of ``E r`` over the bond's life, ``convexity`` is
        ``−∫ A'ΣA / 2τ``, and ``term_premium`` is the average expected excess return.
        """
        prices, states, model = self._prices(maturities), _checked(states), self.model
        horizon = model.kappa_r * prices.years
        weight = -jnp.expm1(-horizon) / horizon
        expected = _affine(model.r_bar * (1 - weight), weight[None], states[..., :1])
        slopes = (prices.exposure / prices.years[:, None]).T
        return {
            "expected_short_rate": expected,
            "term_premium": _affine(prices.drift_term / prices.years, slopes, states) - expected,
            "convexity": jnp.broadcast_to(prices.convexity_term / prices.years, expected.shape),
        }

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Moments are the continuous-time model's own, whatever the transition and frequency."""
        return _describe(self.model, self.loadings(maturities))

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Yields with independent errors, and ``(r, β)`` sampled by the model's ``transition``."""
        return _state_space(self.model, self.loadings(maturities), period_length(frequency))

    def yield_parts(self, states: States, layout: Layout) -> dict[str, Curves]:
        return self.yield_components(states, layout.maturities)

    def _prices(self, maturities: Maturities) -> _Prices:
        self.require_ok()
        return _prices(self, jnp.array(in_years(maturities)))


def from_root(model: "Habitat", root: FixedPoint, on_path: Bool[Array, ""]) -> HabitatEquilibrium:
    """The equilibrium that goes with a solution for ``M``, with NaN values if there is none."""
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
def _prices(equilibrium: HabitatEquilibrium, years: Float[Array, " m"]) -> _Prices:
    trace, determinant, basis = dynamics(equilibrium.model, equilibrium.risk_matrix)
    integrals = jax.vmap(pricing_integrals, (None, None, 0))(trace, determinant, years)
    variance = matmul(basis.T, matmul(equilibrium.model.covariance, basis))
    return _Prices(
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


def _checked(states: States) -> Array:
    states = jnp.asarray(states, float)
    if states.shape[-1:] != (2,):
        raise InputError(f"states must hold (r, β) on the last axis, not shape {states.shape}.")
    return states


def _affine(level: Float[Array, " m"], slopes: Float[Array, "k m"], states: Array) -> Curves:
    product = states @ slopes
    return product + jnp.broadcast_to(level, product.shape)
