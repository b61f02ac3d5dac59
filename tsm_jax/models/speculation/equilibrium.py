"""What the solved speculation model says about yields, expectations and trade."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.extra_observations import path_weights
from tsm_jax.core.observation_model import Layout, LinearGaussian
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.errors import InputError, require_count
from tsm_jax.models.speculation import market
from tsm_jax.models.speculation.economy import economy_of, months_of
from tsm_jax.models.speculation.orders import Hierarchy
from tsm_jax.models.speculation.solution import LONGEST_HORIZON, PublicForm, Solution
from tsm_jax.numerics.linalg import affine_path
from tsm_jax.numerics.status import Status
from tsm_jax.runtime.program_cache import brief_if_traceable
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

States = Float[ArrayLike, "*dates n"]
Curves = Float[Array, "*dates m"]

_HIGHEST_ORDER = 10_000
_OVERRULED = 3  # Standard deviations of a prior.
_MOST_HOLDINGS = 50_000_000  # Traders × periods × bonds. An array of that size takes 400 MB.


class Loadings(NamedTuple):
    """The coefficients of yields: each is ``intercept + state · X_t``, plus its own supply shock.

    Attributes:
        intercept: The mean of each yield, in decimals a year.
        state: The loadings of each yield on the state ``X``.
    """

    intercept: Float[Array, " m"]
    state: Float[Array, "m n"]


class SpeculationEquilibrium(Equilibrium):
    """The solved speculation model: bond prices, traders' expectations and their portfolios.

    From month to month the state follows ``X_t = M X_{t−1} + N e_t``. The shocks ``e`` are
    independent standard normals. Those to the factors come first, and then those to the supply of
    each bond from two months on.

    The factors come first in ``X``, with any supply factors after those of the short rate. The rest
    depends on the solver. With ``"limit"`` it is the error that someone who sees only prices makes
    about the factors and their history. With ``"hierarchy"`` it is the average expectations of
    orders 1 and up, or, under the closure ``"chebyshev"``, fixed combinations of them.
    ``hierarchy`` gives the orders in every case.

    Rates are decimals a year, and horizons are months. Maturities are years, and must be whole
    months up to ``max_maturity``. Equation numbers are those of Barillas and Nimark (2016).

    Attributes:
        model: The model that was solved.
        basis_error: For the solver ``"limit"``, the standard deviation of the part of yields that
            its basis leaves out, relative to that of a month's surprise in yields. Otherwise None.

    Examples:
        ```python
        import tsm_jax as tsm

        equilibrium = tsm.Speculation.paper().solve()
        print(equilibrium.speculative_share([1, 5]))
        print(equilibrium.forecast_dispersion(horizon=12, maturity=5))
        print(equilibrium.trading([1, 5]).turnover)
        ```
    """

    model: "Speculation"
    basis_error: Float[Array, ""] | None
    _solution: Solution
    _public_form: PublicForm | None
    _iterate: Any
    _forgetting: Float[Array, "factors factors"] | None = None

    failure_messages: ClassVar[Mapping[int, str]] = {
        Status.INACCURATE: f"{Status.INACCURATE.message} Raise the option basis.",
        Status.NOT_REVEALING: f"{Status.NOT_REVEALING.message} Traders were assumed to read it "
        "from them, so this is not an equilibrium. Raise the option basis; if that does not help, "
        "there may be none of this form.",
        Status.HIERARCHY_DIVERGED: f"{Status.HIERARCHY_DIVERGED.message} That is usual when "
        "sigma_v is small or the order is high. Use the solver 'limit' (--solver limit), whose "
        "equilibrium gives every order through its method hierarchy. To keep this solver, lower "
        "the order, or try the closure 'chebyshev' at order 8 (--closure chebyshev --order 8).",
    }

    @property
    def warm_start(self) -> Any:
        """The solver's fixed point, which ``solve(warm_start=...)`` takes at nearby parameters."""
        return self._iterate

    @property
    def log_prior(self) -> Float[Array, ""]:
        """The log of the priors on what the model implies, less their constants.

        One is the normal prior on forecast dispersion. With weak priors and the solver ``"limit"``,
        the other is ``Π (1 − ρ²)²``, over the rates ``ρ`` at which one who starts to watch prices
        catches up with the public. It vanishes where prices cease to reveal the traders' signal.
        """
        model, total = self.model, jnp.zeros(())
        if model.dispersion_horizon:
            gap = self.forecast_dispersion(model.dispersion_horizon) - model.dispersion_mean
            total -= (gap / model.dispersion_std) ** 2 / 2
        if model.priors == "weak" and (rates := self._forgetting) is not None:
            total += 2 * jnp.linalg.slogdet(jnp.eye(len(rates)) - rates @ rates)[1]
        return total

    @property
    def M(self) -> Float[Array, "n n"]:
        """The monthly transition matrix of the state ``X`` (4.6)."""
        return self._solved.M

    @property
    def N(self) -> Float[Array, "n k"]:
        """The impact on ``X`` of one standard deviation of each shock, a column a shock (4.6)."""
        return self._solved.N

    def loadings(self, maturities: Maturities) -> Loadings:
        """Return each yield's mean ``A_n`` and its loadings ``B_n`` on the state (4.14, 4.15)."""
        rows = self._rows(maturities)
        return Loadings(market.mean_yields(self.model, self._solved)[rows], self._solved.B[rows])

    def expectation_loadings(self, order: int) -> Float[Array, "factors n"]:
        """Return the loadings on ``X`` of the average expectation of the factors of one order.

        Order 0 is the factors, and order ``k`` is the traders' average expectation of order
        ``k − 1`` (4.8). With the solver ``"hierarchy"``, orders above the model's own are what its
        closure assumes. The result has a row for each factor.
        """
        require_count("order", order, 0, _HIGHEST_ORDER)
        return jnp.linalg.matrix_power(self._solved.H, order)[: self._factors]

    def expectation_responses(
        self, order: int, horizon: int
    ) -> Float[Array, "horizon+1 factors k"]:
        """Return the responses of one order of expectation to shocks of one standard deviation.

        The axes are the months from the impact to ``horizon``, the factors, and the shocks. Values
        are decimals a year. ``hierarchy`` gives the same responses with labels.
        """
        require_count("horizon", horizon, 0, LONGEST_HORIZON)
        system = StateSpace(
            transition=self.M, state_shocks=self.N, design=self.expectation_loadings(order)
        )
        return statespace.impulse_responses(system, horizon).observations

    def hierarchy(self, order: int) -> Hierarchy:
        """Return the average expectations of orders 0 to ``order``, as a source of pandas tables.

        The result gives their law of motion, their responses to shocks and their paths in a sample.
        From a fit, call ``fit.equilibrium.hierarchy(order)``. Under ``jit`` or ``grad``, use
        ``expectation_loadings`` and ``expectation_responses``.

        Args:
            order: The highest order. It can be up to 10,000 with the solver ``"limit"``, and up to
                the model's own ``order`` with the solver ``"hierarchy"``.

        Examples:
            ```python
            import tsm_jax as tsm

            hierarchy = tsm.Speculation.paper().solve().hierarchy(10)
            print(hierarchy.responses(24)["supply_5y"])
            ```
        """
        require_count("order", order, 0, _HIGHEST_ORDER)
        if self.model.solver == "hierarchy" and order > self.model.order:
            raise InputError(
                f"The solver 'hierarchy' stopped at order {self.model.order}, so it has no order "
                f"{order}. Raise the option order, or use the solver 'limit'."
            )
        return Hierarchy(self, int(order), self._solved)

    def yield_components(self, states: States, maturities: Maturities) -> dict[str, Curves]:
        """Return the parts of each yield at these states, in decimals a year (3.13).

        Args:
            states: Values of the whole state ``X`` on the last axis, after any other axes.
            maturities: The yields to split, which take the place of that last axis in the result.

        Returns:
            The part ``expected_short_rate`` is the mean short rate that the average trader expects
            over the bond's life. The part ``risk_premium`` is the constant premium at mean supply.
            The part ``speculative`` is due to traders' expectations of each other's expectations.
            With supply factors, the part ``persistent_supply`` is the mean excess return that the
            average trader expects them to bring over the bond's life. The parts sum to the yield
            without its independent supply shock.
        """
        states, (intercept, actual) = jnp.asarray(states, float), self.loadings(maturities)
        if states.shape[-1:] != actual.shape[1:]:
            raise InputError(
                f"states must hold the {actual.shape[1]} entries of X on the last axis, not shape "
                f"{states.shape}."
            )
        rates, supply = (each[self._rows(maturities)] for each in self._consensus_loadings())
        expected = self.model.delta0 + states @ rates.T
        return {
            "expected_short_rate": expected,
            "risk_premium": jnp.broadcast_to(intercept - self.model.delta0, expected.shape),
            **({} if self.model.supply_f is None else {"persistent_supply": states @ supply.T}),
            "speculative": states @ (actual - rates - supply).T,
        }

    def consensus_log_prices(self, states: States, maturities: Maturities) -> Curves:
        """Return the log prices that would hold if all traders shared the average expectation.

        This is equation 3.10, without the independent supply shocks. The arguments are those of
        ``yield_components``.
        """
        parts = self.yield_components(states, maturities)
        consensus = parts["expected_short_rate"] + parts["risk_premium"]
        consensus += parts.get("persistent_supply", 0)
        return -jnp.broadcast_to(jnp.array(in_years(maturities)), consensus.shape) * consensus

    def speculative_std(self, maturities: Maturities) -> Float[Array, " m"]:
        """Return the standard deviation of each yield's speculative part, in decimals a year."""
        loadings = (self._solved.B - sum(self._consensus_loadings()))[self._rows(maturities)]
        return _std(loadings, self._solved.state_covariance())

    def speculative_share(self, maturities: Maturities) -> Float[Array, " m"]:
        """Return ``speculative_std`` divided by each yield's standard deviation (Figure 4)."""
        return self.speculative_std(maturities) / self.moments(maturities).std

    def forecast_dispersion(
        self, horizon: int = 1, maturity: float | str = 1 / 12, span: int = 0
    ) -> Float[Array, ""]:
        """Return the standard deviation, across traders, of forecasts of a yield.

        The result is a scalar in decimals a year. The defaults give the paper's figure.

        Args:
            horizon: The number of months ahead.
            maturity: The yield that is forecast. The default is the one-month short rate.
            span: If positive, the forecast is of the yield's average over this many months,
                starting at the horizon.
        """
        require_count("span", span, 0, LONGEST_HORIZON)
        require_count("horizon", horizon, int(not span), LONGEST_HORIZON)
        loadings, solution = self._solved.B[self._rows([maturity])[0]], self._solved
        weights = path_weights(horizon, horizon + span)
        path = jax.lax.scan(lambda row, _: (row @ solution.M, row), loadings, length=len(weights))
        return _std(weights[None] @ path[1], solution.disagreement())[0]

    def trading(self, maturities: Maturities) -> market.Trading:
        """Return each bond's supply, volume and turnover, and how much traders' holdings vary.

        These are population figures (2.5, 3.9, 5.1). Maturities must be at least two months.
        """
        bonds = self._rows(maturities) - 1
        if bonds.min() < 0:
            raise InputError("The 1m bond is the risk-free asset, and has no supply or volume.")
        return jax.tree.map(lambda curve: curve[bonds], market.trading(self.model, self._solved))

    def simulate_crowd(self, key: PRNGKeyArray, periods: int, traders: int) -> market.Crowd:
        """Return simulated prices, and the signals, estimates and portfolios of some traders.

        Args:
            key: A JAX random key.
            periods: The number of months.
            traders: The number of traders to follow. They are a sample from a continuum, so their
                number does not affect prices.

        Examples:
            ```python
            import jax
            import tsm_jax as tsm

            crowd = tsm.Speculation.paper().solve().simulate_crowd(jax.random.key(0), 300, 100)
            print(crowd.estimates.std(axis=0).mean(axis=0))  # Disagreement about each factor.
            ```
        """
        require_count("periods", periods, 1, _MOST_HOLDINGS)
        require_count("traders", traders, 1, _MOST_HOLDINGS)
        if periods * traders * max(self.N.shape) > _MOST_HOLDINGS:
            most = _MOST_HOLDINGS // max(self.N.shape)
            raise InputError(f"periods × traders must be at most {most:,} for this model.")
        return market.crowd(self.model, self._solved, key, int(periods), int(traders))

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return the population figures that ``tsm solve`` prints.

        The keys ``mean_yield``, ``yield_std``, ``speculative_std`` and ``speculative_share`` have
        an entry for each maturity, and ``forecast_dispersion`` is a scalar. All but the share are
        decimals a year. None depends on ``frequency``.
        """
        self.require_ok()
        return _describe(self, in_years(maturities))

    def cautions(self) -> list[str]:
        """Return a warning if, under weak priors, dispersion is far below its prior."""
        model = self.model
        if model.priors != "weak" or not model.dispersion_horizon:
            return []
        dispersion = float(_dispersion(self, model.dispersion_horizon))
        if dispersion > model.dispersion_mean - _OVERRULED * model.dispersion_std:
            return []
        return [
            f"Traders disagree by {1e4 * dispersion:.2g} bp about the short rate "
            f"{model.dispersion_horizon} months ahead, against a prior of "
            f"{1e4 * model.dispersion_mean:.3g}. Prices reveal what traders know if the supply "
            f"shocks are small, and sigma_v is {1e4 * float(model.sigma_v):.2g} bp. A heavily "
            "smoothed curve can cause that, and then understates the speculative term too."
        ]

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Return a linear system whose observations are these yields, seen once a period.

        With the solver ``"hierarchy"`` its state is ``X`` (4.12, 4.13). With ``"limit"`` its state
        is only the estimate of the factors that prices give, which is enough for the likelihood.
        """
        rows, solution, public = self._rows(maturities), self._solved, self._public_form
        means = market.mean_yields(self.model, solution)[rows]
        if public is None:
            return _sampled(
                solution.M, solution.N, means, solution.B[rows], solution.R[rows], frequency
            )
        economy = economy_of(self.model)
        rates, transition = economy.loadings()[rows], jnp.diag(economy.f)
        return _sampled(
            transition, public.factor_shocks, means, rates, public.yield_shocks[rows], frequency
        )

    def observation_model(self, layout: Layout) -> LinearGaussian:
        """Return the distribution of the layout's yields, for filtering and smoothing.

        Its state is ``X``, followed by the supply shock of each of those yields.
        """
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
        """Return ``yield_components``, with each yield's supply shock in its risk premium."""
        size = len(self.M)
        parts = self.yield_components(states[..., :size], layout.maturities)
        return parts | {"risk_premium": parts["risk_premium"] + states[..., size:]}

    def expected_yields(
        self, state: Array, maturity: float, periods: int, frequency: Frequency
    ) -> Float[Array, " periods+1"]:
        """Return a yield today, and the average trader's forecasts of it for later periods.

        The average trader's forecasts are what a survey of traders measures.
        """
        (intercept,), (loadings,) = self.loadings([maturity])
        actual, months = state[: len(self.M)], round(12 * period_length(frequency))
        step = jnp.linalg.matrix_power(self.M, months)
        believed = affine_path(step, jnp.zeros_like(actual), self._solved.H @ actual, periods)
        return intercept + believed.at[0].set(actual) @ loadings

    def names_of_states(self, count: int) -> list[str]:
        """Return ``factor_1``, ``factor_2`` and so on, and then any ``supply_factor_1`` and so on.

        Only the factors are reported.
        """
        rates = len(self.model.f)
        names = [f"factor_{index + 1}" for index in range(rates)]
        names += [f"supply_factor_{index + 1}" for index in range(self._factors - rates)]
        return names[:count]

    @property
    def _factors(self) -> int:
        return self._solution.K.shape[1]

    @property
    def _solved(self) -> Solution:
        self.require_ok()
        return self._solution

    def _consensus_loadings(self) -> tuple[Float[Array, "months n"], Float[Array, "months n"]]:
        """Return loadings on ``X`` of the average trader's mean short rate and excess return."""
        economy, H = economy_of(self.model), self._solved.H
        now, rate = economy.returns / economy.months[:, None], economy.short_rate[None]
        later, actual = economy.loadings() - now, np.eye(self._factors, len(H))
        rates, supply = (
            now * own @ actual + later * own @ H[: self._factors] for own in (rate, 1 - rate)
        )
        return rates, supply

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


@brief_if_traceable
def _dispersion(equilibrium: SpeculationEquilibrium, horizon: int) -> Float[Array, ""]:
    return equilibrium.forecast_dispersion(horizon)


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
    """Return the standard deviations, allowing for a zero variance that rounding made negative."""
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
    """Return a monthly system seen once a period. The shocks of its last month come first."""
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
