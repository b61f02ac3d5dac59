"""What the solved speculation model says about yields, expectations and trade."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.observation_model import Layout, LinearGaussian
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.errors import InputError, require_count
from tsm_jax.models.speculation import market
from tsm_jax.models.speculation.solution import (
    PublicForm,
    Solution,
    expected_rate_loadings,
    months_of,
)
from tsm_jax.numerics.linalg import affine_path
from tsm_jax.numerics.status import Status
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

States = Float[ArrayLike, "*dates n"]
Curves = Float[Array, "*dates m"]

_LONGEST_HORIZON = 12_000
_HIGHEST_ORDER = 10_000
_MOST_HOLDINGS = 50_000_000  # Traders × periods × bonds: about 400 MB an array.


class Loadings(NamedTuple):
    """A yield is ``intercept + state · X_t``, plus its own supply shock."""

    intercept: Float[Array, " m"]
    state: Float[Array, "m n"]


class SpeculationEquilibrium(Equilibrium):
    """From month to month ``X_t = M X_{t−1} + N e_t``, with the factors first in ``X``.

    The unit shocks ``e`` are those to the factors, then to the supply of each bond from two months
    on. The rest of ``X`` is the hierarchy of expectations for ``hierarchy``, and for ``limit`` the
    public's error about the factors and their history. Rates are decimals a year, maturities are
    years, and horizons are months. Equation numbers are those of Barillas and Nimark (2016).
    """

    model: "Speculation"
    basis_error: Float[Array, ""] | None
    _solution: Solution
    _public_form: PublicForm | None
    _iterate: Any

    failure_messages: ClassVar[Mapping[int, str]] = {
        Status.INACCURATE: f"{Status.INACCURATE.message} Raise the option basis.",
        Status.NOT_REVEALING: f"{Status.NOT_REVEALING.message} Traders were assumed to read it "
        "from them, so this is not an equilibrium. Raise the option basis; if that does not help, "
        "there may be none of this form.",
        Status.HIERARCHY_DIVERGED: f"{Status.HIERARCHY_DIVERGED.message} That is usual when "
        "sigma_v is small. Use the solver 'limit'.",
    }

    @property
    def warm_start(self) -> Any:
        return self._iterate

    @property
    def log_prior(self) -> Float[Array, ""]:
        """The paper's normal prior on one-month forecast dispersion, without its constant."""
        model = self.model
        return (
            -(((self.forecast_dispersion() - model.dispersion_mean) / model.dispersion_std) ** 2)
            / 2
        )

    @property
    def M(self) -> Float[Array, "n n"]:
        return self._solved.M

    @property
    def N(self) -> Float[Array, "n k"]:
        return self._solved.N

    def loadings(self, maturities: Maturities) -> Loadings:
        """``A_n`` and ``B_n`` (4.14, 4.15)."""
        rows = self._rows(maturities)
        return Loadings(market.mean_yields(self.model, self._solved)[rows], self._solved.B[rows])

    def expectation_loadings(self, order: int) -> Float[Array, "factors n"]:
        """The average expectation of this order about the factors, as loadings on ``X`` (4.8)."""
        require_count("order", order, 0, _HIGHEST_ORDER)
        return jnp.linalg.matrix_power(self._solved.H, order)[: len(self.model.f)]

    def expectation_responses(
        self, order: int, horizon: int
    ) -> Float[Array, "horizon+1 factors k"]:
        """How that expectation moves after one standard deviation of each shock, from impact on."""
        require_count("horizon", horizon, 0, _LONGEST_HORIZON)
        system = StateSpace(
            transition=self.M, state_shocks=self.N, design=self.expectation_loadings(order)
        )
        return statespace.impulse_responses(system, horizon).observations

    def yield_components(self, states: States, maturities: Maturities) -> dict[str, Curves]:
        """The three parts of each yield (3.13). The risk premium is at mean supply."""
        states, (intercept, actual) = jnp.asarray(states, float), self.loadings(maturities)
        if states.shape[-1:] != actual.shape[1:]:
            raise InputError(
                f"states must hold the {actual.shape[1]} entries of X on the last axis, not shape "
                f"{states.shape}."
            )
        consensus = self._consensus_loadings()[self._rows(maturities)]
        expected = self.model.delta0 + states @ consensus.T
        return {
            "expected_short_rate": expected,
            "risk_premium": jnp.broadcast_to(intercept - self.model.delta0, expected.shape),
            "speculative": states @ (actual - consensus).T,
        }

    def consensus_log_prices(self, states: States, maturities: Maturities) -> Curves:
        """Log prices at mean supply if all traders shared the average expectation (3.10)."""
        parts = self.yield_components(states, maturities)
        consensus = parts["expected_short_rate"] + parts["risk_premium"]
        return -jnp.broadcast_to(jnp.array(in_years(maturities)), consensus.shape) * consensus

    def speculative_std(self, maturities: Maturities) -> Float[Array, " m"]:
        """The standard deviation of the speculative part of each yield."""
        loadings = (self._solved.B - self._consensus_loadings())[self._rows(maturities)]
        return _std(loadings, self._solved.state_covariance())

    def speculative_share(self, maturities: Maturities) -> Float[Array, " m"]:
        """``speculative_std`` over the standard deviation of the yield (Figure 4)."""
        return self.speculative_std(maturities) / self.moments(maturities).std

    def forecast_dispersion(
        self, horizon: int = 1, maturity: float | str = 1 / 12
    ) -> Float[Array, ""]:
        """The standard deviation of traders' forecasts of a yield, by default the short rate."""
        require_count("horizon", horizon, 1, _LONGEST_HORIZON)
        forecast = self._solved.B[self._rows([maturity])] @ jnp.linalg.matrix_power(self.M, horizon)
        return _std(forecast, self._solved.disagreement())[0]

    def trading(self, maturities: Maturities) -> market.Trading:
        """Supply, the spread of portfolios and of their speculative part, volume and turnover."""
        bonds = self._rows(maturities) - 1
        if bonds.min() < 0:
            raise InputError("The 1m bond is the risk-free asset, and has no supply or volume.")
        return jax.tree.map(lambda curve: curve[bonds], market.trading(self.model, self._solved))

    def simulate_crowd(self, key: PRNGKeyArray, periods: int, traders: int) -> market.Crowd:
        """Monthly prices, and the signals, beliefs and portfolios (2.5, 3.9) of some traders."""
        require_count("periods", periods, 1, _MOST_HOLDINGS)
        require_count("traders", traders, 1, _MOST_HOLDINGS)
        if periods * traders * max(self.N.shape) > _MOST_HOLDINGS:
            most = _MOST_HOLDINGS // max(self.N.shape)
            raise InputError(f"periods × traders must be at most {most:,} for this model.")
        return market.crowd(self.model, self._solved, key, int(periods), int(traders))

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        self.require_ok()
        return _describe(self, in_years(maturities))

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """The state is ``X``; for ``limit``, only the public's estimate of the factors."""
        rows, solution, public = self._rows(maturities), self._solved, self._public_form
        means = market.mean_yields(self.model, solution)[rows]
        if public is None:
            return _sampled(
                solution.M, solution.N, means, solution.B[rows], solution.R[rows], frequency
            )
        rates, transition = expected_rate_loadings(self.model)[rows], jnp.diag(self.model.f)
        return _sampled(
            transition, public.factor_shocks, means, rates, public.yield_shocks[rows], frequency
        )

    def observation_model(self, layout: Layout) -> LinearGaussian:
        """The state is ``X``, then each yield's supply shock, which is part of its risk premium."""
        solution, rows = self._solved, self._rows(layout.maturities)
        system = _sampled(
            jnp.pad(solution.M, (0, len(rows))),
            jnp.vstack([solution.N, solution.R[rows]]),
            self.loadings(layout.maturities).intercept,
            jnp.pad(solution.B[rows], ((0, 0), (0, len(rows)))),
            solution.R[rows],
            layout.frequency,
        )
        return LinearGaussian(system, self.state_space(layout.maturities, layout.frequency))

    def yield_parts(self, states: Array, layout: Layout) -> dict[str, Curves]:
        size = len(self.M)
        parts = self.yield_components(states[..., :size], layout.maturities)
        return parts | {"risk_premium": parts["risk_premium"] + states[..., size:]}

    def expected_yields(
        self, state: Array, maturity: float, periods: int, frequency: Frequency
    ) -> Float[Array, " periods+1"]:
        """Return the average trader's forecasts, which is what a survey of traders measures."""
        (intercept,), (loadings,) = self.loadings([maturity])
        actual, months = state[: len(self.M)], round(12 * period_length(frequency))
        step = jnp.linalg.matrix_power(self.M, months)
        believed = affine_path(step, jnp.zeros_like(actual), self._solved.H @ actual, periods)
        return intercept + believed.at[0].set(actual) @ loadings

    def names_of_states(self, count: int) -> list[str]:
        return [f"factor_{index + 1}" for index in range(min(count, len(self.model.f)))]

    @property
    def _solved(self) -> Solution:
        self.require_ok()
        return self._solution

    def _consensus_loadings(self) -> Float[Array, "months n"]:
        """Today's short rate, then the average trader's forecasts of later ones."""
        factors, first_month = len(self.model.f), 1 / months_of(self.model)[:, None]
        later = (expected_rate_loadings(self.model) - first_month) @ self._solved.H[:factors]
        return first_month * self._solved.B[:1] + later

    def _rows(self, maturities: Maturities) -> np.ndarray:
        years = in_years(maturities)
        for maturity in years:
            if round(12 * maturity) / 12 != maturity:
                raise InputError(f"Maturity {to_label(maturity)} is not a whole number of months.")
            if round(12 * maturity) > len(months_of(self.model)):
                raise InputError(
                    f"Maturity {to_label(maturity)} is beyond the longest bond in the model, "
                    f"{to_label(self.model.max_maturity)}. Leave it out (--maturities), or raise "
                    f"the option max_maturity (--set max_maturity={max(years):g})."
                )
        return np.round(12 * np.array(years)).astype(int) - 1


@jax.jit(static_argnums=1)
def _describe(equilibrium: SpeculationEquilibrium, years: tuple[float, ...]) -> dict[str, Array]:
    moments, speculative = equilibrium.moments(years), equilibrium.speculative_std(years)
    return {
        "mean_yield": moments.mean,
        "yield_std": moments.std,
        "speculative_std": speculative,
        "speculative_share": speculative / moments.std,
        "forecast_dispersion": equilibrium.forecast_dispersion(),
    }


def _std(loadings: Float[Array, "m n"], covariance: Float[Array, "n n"]) -> Float[Array, " m"]:
    """Rounding can leave a zero variance just below zero."""
    variance = jnp.sum(loadings @ covariance * loadings, axis=1)
    return jnp.where(variance <= 0, 0, jnp.sqrt(jnp.where(variance <= 0, 1, variance)))


def _sampled(
    transition: Array,
    shocks: Array,
    means: Array,
    design: Array,
    impact: Array,
    frequency: Frequency,
) -> StateSpace:
    """A monthly system seen once a period, with the shocks of the period's last month first."""
    power, by_month = transition, [shocks]
    for _ in range(round(12 * period_length(frequency)) - 1):
        by_month.append(power @ shocks)
        power = transition @ power
    return StateSpace(
        transition=power,
        state_shocks=jnp.hstack(by_month),
        design=design,
        observation_intercept=means,
        observation_shocks=jnp.pad(impact, ((0, 0), (0, impact.shape[1] * (len(by_month) - 1)))),
    )
