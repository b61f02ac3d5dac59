"""Prices, premia and states of the solved long-run risks model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsm_jax.core.equilibrium import Equilibrium, Observed
from tsm_jax.core.model import MAX_PERIODS, observed_data
from tsm_jax.core.observation_model import Layout
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.models.long_run_risks import bonds, filtering, population
from tsm_jax.models.long_run_risks.bonds import Affine, in_quarters
from tsm_jax.models.long_run_risks.dynamics import QUARTERS, Dynamics
from tsm_jax.models.long_run_risks.measurement import Measurement, yield_noise
from tsm_jax.models.long_run_risks.simulation import Economy, simulate_economy
from tsm_jax.models.long_run_risks.wealth import DiscountFactor, exposures
from tsm_jax.numerics.status import Status, is_concrete
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

States = Float[ArrayLike, "*dates 4"]
Curves = Float[Array, "*dates m"]


class Loadings(NamedTuple):
    """A value is ``intercept`` plus each other field times that state."""

    intercept: Array
    expected_growth: Array
    expected_inflation: Array
    growth_variance: Array
    inflation_variance: Array


class LongRunRisksEquilibrium(Equilibrium):
    """``states`` are ``(x_c, x_π, σ²_c, σ²_π)`` on the last axis, quarterly as in the paper.

    Yields, returns and premia are decimals a year, and nominal unless ``real``. Maturities are
    years, in whole quarters. ``kappa1`` is NaN under power utility if wealth has no finite price.
    """

    model: "LongRunRisks"
    kappa1: Float[Array, ""]
    real_discount_factor: DiscountFactor

    state_names: ClassVar[Sequence[str]] = Loadings._fields[1:]
    default_frequency: ClassVar[Frequency] = "quarterly"
    undefined_figures: ClassVar[tuple[str, ...]] = ("kappa1", "cp_slope")
    failure_messages: ClassVar[Mapping[int, str]] = {
        Status.NO_WEALTH_PRICE: f"{Status.NO_WEALTH_PRICE.message} The equation for kappa1 has no "
        "root between 0 and 1. Try a lower delta, psi nearer 1, or less risk. For power utility, "
        "set the option utility to 'power'. With gamma shocks, lower sigma_wc and sigma_wpi or "
        "raise gamma_shape."
    }

    def discount_factor(self, *, real: bool = False) -> DiscountFactor:
        """The log discount factor, with its prices of risk (23 to 25)."""
        self.require_ok()
        factor = self.real_discount_factor
        return factor if real else factor.less_inflation(self.model.mu_pi)

    def price_consumption(self) -> Loadings:
        """The log ratio of wealth, after the dividend, to a quarter's consumption (19 to 22)."""
        self.require_ok()
        if is_concrete(self.kappa1) and jnp.isnan(self.kappa1):
            raise SolveError("Wealth has no finite price here, though bonds do.")
        slopes = (1 - self.model.inverse_psi) * exposures(self.model, self.kappa1)[0]
        mean = jnp.log(self.kappa1 / (1 - self.kappa1))
        return Loadings(mean - slopes @ self._dynamics.mean, *slopes)

    def loadings(self, maturities: Maturities, *, real: bool = False) -> Loadings:
        """Of yields a year (26, 27). Figure 4 plots a quarter of each slope."""
        curve = self._yields(maturities, real)
        return Loadings(curve.mean - curve.slopes @ self._dynamics.mean, *curve.slopes.T)

    def yields(self, states: States, maturities: Maturities, *, real: bool = False) -> Curves:
        return self._at(states, self._yields(maturities, real))

    def expected_excess_returns(
        self, states: States, maturities: Maturities, *, horizon: float = 1.0, real: bool = False
    ) -> Curves:
        """The expected log return over ``horizon`` years, less that yield (1; Figure 3, top)."""
        quarters, held = in_quarters(maturities), int(in_quarters(horizon)[0])
        if quarters.min() < held:
            raise InputError(f"A bond cannot mature before the horizon of {to_label(horizon)}.")
        prices = self._prices(quarters, self.discount_factor(real=real))
        return self._at(states, bonds.excess_returns(self._dynamics, prices, quarters, held))

    def bond_premia(self, states: States, maturities: Maturities, *, real: bool = False) -> Curves:
        """The one-quarter risk premium, Jensen's term included (29)."""
        quarters = in_quarters(maturities)
        prices = self._prices(quarters, self.discount_factor(real=real))
        return self._at(states, bonds.premia(self._dynamics, prices, quarters))

    def term_premia(self, states: States, maturities: Maturities, *, real: bool = False) -> Curves:
        """The yield less the mean expected one-quarter yield over its life (Figure 3, bottom)."""
        return self.yield_components(states, maturities, real=real)["term_premium"]

    def inflation_premia(self, states: States, maturities: Maturities) -> Curves:
        """The nominal yield, less the real one and ``−log E exp(−Σπ)/n``: the last term of 28."""
        quarters, nothing = (
            in_quarters(maturities),
            jax.tree.map(jnp.zeros_like, self.discount_factor()),
        )
        inflation = self._prices(quarters, nothing.less_inflation(self.model.mu_pi))
        breakeven = self._yields(maturities).less(self._yields(maturities, real=True))
        return self._at(states, breakeven.less(bonds.yields(inflation, quarters)))

    def yield_components(
        self, states: States, maturities: Maturities, *, real: bool = False
    ) -> dict[str, Curves]:
        """``expected_short_rate`` and ``term_premium``, which sum to the yield."""
        quarters = in_quarters(maturities)
        prices = self._prices(quarters, self.discount_factor(real=real))
        expected = bonds.expected_short_rates(self._dynamics, prices, quarters)
        return {
            "expected_short_rate": self._at(states, expected),
            "term_premium": self._at(states, bonds.yields(prices, quarters).less(expected)),
        }

    def describe(
        self, maturities: Maturities, frequency: Frequency = "quarterly"
    ) -> dict[str, Array]:
        """Tables 5 and 6. The regressions are for the maturities above one year."""
        require_quarterly(frequency)
        quarters, nominal = in_quarters(maturities), self._yields(maturities)
        figures = {
            "mean_yield": nominal.mean,
            "yield_std": jnp.sqrt(nominal.covariance(nominal, self._dynamics.covariance())),
            "mean_real_yield": self._yields(maturities, real=True).mean,
            **{f"{n}_loading": s for n, s in zip(self.state_names, nominal.slopes.T, strict=True)},
            "kappa1": self.kappa1,
        }
        if (longer := quarters[quarters > QUARTERS]).size:
            prices = self._prices(quarters, self.discount_factor())
            figures["regression_maturities"] = jnp.asarray(longer / QUARTERS)
            figures |= population.predictability(self._dynamics, prices, longer)
        return figures | population.macro_moments(self.model)

    def simulate_economy(self, key: PRNGKeyArray, periods: int) -> Economy:
        """The states behind ``model.simulate`` with the same key, with growth and inflation."""
        self.require_ok()
        require_count("periods", periods, 1, MAX_PERIODS)
        return simulate_economy(self.model, jax.random.split(key)[0], int(periods))

    def state_space(self, maturities: Maturities, frequency: Frequency = "quarterly") -> StateSpace:
        """The system with constant variances that has the same first two moments."""
        require_quarterly(frequency)
        dynamics, loadings = self._dynamics, self.loadings(maturities)
        return StateSpace(
            transition=dynamics.transition,
            state_shocks=jnp.diag(jnp.sqrt(dynamics.shock_variance)),
            design=jnp.stack(loadings[1:], axis=1),
            state_intercept=dynamics.mean - dynamics.transition @ dynamics.mean,
            observation_intercept=loadings.intercept,
            observation_shocks=jnp.zeros((len(loadings.intercept), 4)),
            noise_std=yield_noise(self.model, in_years(maturities)),
        )

    def observation_model(self, layout: Layout) -> Measurement:
        """The Kalman quasi-likelihood, or inversion, whose states are known or else NaN."""
        require_quarterly(layout.frequency)
        return Measurement.of(self.model, self._yields(layout.maturities), layout.maturities)

    def observe(self, data: Panel, also: tuple[float, ...] = ()) -> Observed:
        """The measured states are first derived from survey forecasts, if the data lack them."""
        return super().observe(observed_data(self.model, data), also)

    def yield_parts(self, states: States, layout: Layout) -> dict[str, Curves]:
        return self.yield_components(states, layout.maturities)

    def linear_system(self, observed: Observed) -> StateSpace:
        """Return ``state_space``, in which each shock has its average size."""
        return self.state_space(observed.layout.maturities, observed.layout.frequency)

    def shock_scales(self, observed: Observed, horizon: int) -> Float[Array, "horizon 4"]:
        """The shocks to expectations have the variances that are forecast for them."""
        system, dynamics = self.observation_model(observed.layout).system_matrices, self._dynamics
        mean, covariance = (each[-1] for each in observed.distribution.filter(observed.table))

        def step(belief: filtering.Belief, _: None) -> tuple[filtering.Belief, Array]:
            shocks = filtering.predict(system._replace(transition=jnp.zeros((4, 4))), belief)
            scales = jnp.sqrt(jnp.diag(shocks.covariance)[:2] / dynamics.mean_variance)
            return filtering.predict(system, belief), jnp.append(scales, jnp.ones(2))

        last = filtering.Belief((mean - dynamics.mean)[:, None], covariance)
        return jax.lax.scan(step, last, length=horizon)[1]

    def auxiliary_series(self, key: PRNGKeyArray, periods: int) -> dict[str, Array]:
        economy = self.simulate_economy(key, periods)
        return {"consumption_growth": economy.consumption_growth, "inflation": economy.inflation}

    def simulation_figures(self, key: PRNGKeyArray, periods: int) -> dict[str, Array]:
        return {"floored_share": self.simulate_economy(key, periods).floored_share}

    @property
    def _dynamics(self) -> Dynamics:
        return Dynamics.of(self.model)

    def _yields(self, maturities: Maturities, real: bool = False) -> Affine:
        quarters = in_quarters(maturities)
        return bonds.yields(self._prices(quarters, self.discount_factor(real=real)), quarters)

    def _prices(self, quarters: np.ndarray, factor: DiscountFactor) -> Affine:
        longest = int(quarters.max())
        prices = bonds.discounts(self._dynamics, self.model.short_run_std, factor, longest)
        if is_concrete(prices) and not (finite := np.isfinite(prices.mean)).all():
            raise SolveError(
                f"Bonds of {to_label(finite.argmin() / QUARTERS)} or more have no finite price: "
                "the gamma shocks' tail is too heavy. Lower sigma_wc, sigma_wpi or gamma."
            )
        return prices

    def _at(self, states: States, curve: Affine) -> Curves:
        states = jnp.asarray(states, float)
        if states.shape[-1:] != (4,):
            raise InputError(f"states must have 4 entries on the last axis, not {states.shape}.")
        moves = (states - jnp.broadcast_to(self._dynamics.mean, states.shape)) @ curve.slopes.T
        return moves + jnp.broadcast_to(curve.mean, moves.shape)


def require_quarterly(frequency: Frequency) -> None:
    if frequency != "quarterly":
        raise InputError(
            f"The long-run risks model is quarterly, not {frequency}. Monthly or daily data can be "
            "read with frequency='quarterly' (--frequency quarterly)."
        )
