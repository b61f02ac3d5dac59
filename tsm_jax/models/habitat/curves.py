"""The yields and risk premia that both preferred-habitat models give, once they are solved."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.observation_model import Layout
from tsm_jax.data.maturities import Maturities, TracedYears, in_years
from tsm_jax.errors import InputError
from tsm_jax.numerics.status import Status

States = Float[ArrayLike, "*dates n"]
Curves = Float[Array, "*dates m"]


class Prices(NamedTuple):
    years: Float[Array, " m"]
    exposure: Float[Array, "m n"]  # A
    drift_term: Float[Array, " m"]  # ∫ A'z
    convexity_term: Float[Array, " m"]  # −½ ∫ A'ΣA

    @property
    def intercept(self) -> Float[Array, " m"]:
        return (self.drift_term + self.convexity_term) / self.years

    @property
    def slopes(self) -> Float[Array, "m n"]:
        return self.exposure / self.years[:, None]


class HabitatCurves(Equilibrium):
    """What the equilibria of ``Habitat`` and ``MultifactorHabitat`` have in common.

    The state ``s`` starts with the short rate. It drifts at the rate ``K (s̄ − s)``, and has
    instantaneous covariance ``Σ``. The bond of maturity ``τ`` has the log price ``−A(τ)'s − C(τ)``,
    where ``A(0)`` and ``C(0)`` are zero and

        dA/dτ = (1, 0, …)' − (K' − M) A
        dC/dτ = A'z − ½ A'ΣA

    Equation numbers are those of Kaminska and Zinna (2014). These two equations come from the
    first-order conditions, and correct the signs in that paper's Appendix I.

    An argument ``states`` has the state on its last axis. Any leading axes, such as dates, are kept
    in the result, and are written "…" in its shape. Rates are decimals a year, and maturities are
    years. A bond longer than ``max_maturity`` gets the no-arbitrage price of a bond in zero net
    supply.

    Attributes:
        model: The model that was solved.
        risk_matrix: ``M``, of shape (states, states), which says how risk premia vary with the
            state. It is the fixed point that ``solve`` finds.
        risk_neutral_drift: ``z``, of shape (states,). Under the pricing measure the state drifts at
            the rate ``z − (K' − M)' s``.
    """

    model: Any
    risk_matrix: Float[Array, "n n"]  # M
    risk_neutral_drift: Float[Array, " n"]  # z

    states_in_percent: ClassVar[Sequence[str]] = ("short_rate", "near_target", "target")
    failure_messages: ClassVar[Mapping[int, str]] = {
        Status.PATH_LOST: f"{Status.PATH_LOST.message} Try lower risk aversion or volatilities, "
        "and check their units: 2% is 0.02.",
        Status.INACCURATE: "Bond prices oscillate or explode too fast over maturities to be "
        "integrated. Try lower risk aversion or volatilities, or a shorter max_maturity.",
    }

    @property
    def warm_start(self) -> Float[Array, "n n"]:
        """The ``risk_matrix``, from which ``solve`` can start at nearby parameters."""
        return self.risk_matrix

    @property
    def pricing_reversion(self) -> Float[Array, "n n"]:
        """``K' − M``, whose eigenvalues are the risk-neutral speeds of mean reversion, per year."""
        return self.model.drift_matrix.T - self.risk_matrix

    def yields(self, states: States, maturities: Maturities) -> Curves:
        """Return the zero-coupon yields ``(A(τ)'s + C(τ))/τ`` at these states.

        This is equation 8, with the division by ``τ`` that the paper omits there. The array has
        shape (…, maturities) and is in decimals a year.
        """
        return sum(self.yield_components(states, maturities).values(), jnp.zeros(()))

    def forwards(self, states: States, maturities: Maturities) -> Curves:
        """Return the instantaneous forward rates ``(dA/dτ)'s + dC/dτ`` at these states.

        The array has shape (…, maturities) and is in decimals a year.
        """
        exposure = self._priced(maturities).exposure
        convexity = -((exposure @ self.model.covariance) * exposure).sum(1) / 2
        states = self._checked(states)
        drift = _affine(self.risk_neutral_drift, -self.pricing_reversion, states)
        return states[..., :1] + _affine(convexity, exposure.T, drift)

    def risk_premia(self, states: States) -> Float[Array, "*dates n"]:
        """Return the factor risk premia ``λ`` at these states (equations 10 and 11).

        They equal ``M's + z − K s̄``. Each is the expected excess return, in decimals a year, for
        one unit of a bond's exposure to that factor. The array has shape (…, states).
        """
        self.require_ok()
        level = self.risk_neutral_drift - self.model.drift_matrix @ self.model.state_mean
        return _affine(level, self.risk_matrix, self._checked(states))

    def expected_excess_returns(self, states: States, maturities: Maturities) -> Curves:
        """Return each bond's instantaneous expected return less the short rate (equation 9).

        It equals ``A(τ)'λ``. The array has shape (…, maturities) and is in decimals a year.
        """
        return self.risk_premia(states) @ self._priced(maturities).exposure.T

    def yield_components(self, states: States, maturities: Maturities) -> dict[str, Curves]:
        """Return a dictionary of the three parts that sum to each yield.

        Each has shape (…, maturities) and is in decimals a year.

        - ``expected_short_rate`` is the average expected short rate over the bond's life.
        - ``term_premium`` is the bond's average expected excess return over its life.
        - ``convexity`` is ``−∫ A'ΣA / 2τ``, which is the same in every state. Many published term
          premia include it, whereas this ``term_premium`` does not.
        """
        prices, states = self._priced(maturities), self._checked(states)
        weights = self._expectation_weights(prices.years)
        expected = _affine(self.model.r_bar * (1 - weights.sum(0)), weights, states)
        priced = _affine(prices.drift_term / prices.years, prices.slopes.T, states)
        return {
            "expected_short_rate": expected,
            "term_premium": priced - expected,
            "convexity": jnp.broadcast_to(prices.convexity_term / prices.years, expected.shape),
        }

    def yield_parts(self, states: States, layout: Layout) -> dict[str, Curves]:
        """Return ``yield_components`` at the layout's maturities."""
        return self.yield_components(states, layout.maturities)

    def _priced(self, maturities: Maturities) -> Prices:
        self.require_ok()
        years = in_years(maturities)
        return self._prices(years.years if isinstance(years, TracedYears) else jnp.array(years))

    def _prices(self, years: Float[Array, " m"]) -> Prices:
        raise NotImplementedError

    def _expectation_weights(self, years: Float[Array, " m"]) -> Float[Array, "n m"]:
        """The slopes of the average expected short rate over each maturity."""
        raise NotImplementedError

    def _checked(self, states: States) -> Array:
        states, size = jnp.asarray(states, float), len(self.risk_matrix)
        if states.shape[-1:] != (size,):
            names = ", ".join(self.names_of_states(size))
            raise InputError(
                f"states must hold ({names}) on the last axis, not shape {states.shape}."
            )
        return states


def _affine(level: Float[Array, " m"], slopes: Float[Array, "k m"], states: Array) -> Curves:
    product = states @ slopes
    return product + jnp.broadcast_to(level, product.shape)
