"""Forward rates and yields, as nonlinear functions of the shadow rate and two other factors."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.bonds import MonthlyFactors
from tsm_jax.core.equilibrium import Equilibrium, Parts
from tsm_jax.core.observation_model import Beliefs, Layout, NonlinearGaussian, States, Table
from tsm_jax.data.calendar import Frequency, bound
from tsm_jax.data.maturities import Maturities
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.models.shadow_rate.filtering import MOST_RATES, forward_log_likelihood
from tsm_jax.models.shadow_rate.rates import FlooredRates, Measurement
from tsm_jax.numerics.linalg import affine_path, matmul
from tsm_jax.runtime.program_cache import brief_program
from tsm_jax.statespace import NonlinearStateSpace, StateSpace
from tsm_jax.statespace.quadrature import transformed_moments

if TYPE_CHECKING:
    from tsm_jax.models.shadow_rate.model import ShadowRate

# The states are the paper's factors, with the shadow rate in place of the first.
_TO_STATES = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]])
_FIRST_STD = np.array([0.1, 0.1, 0.1 / 12])  # Of the paper's factors in the first prediction.


class ShadowRateEquilibrium(Equilibrium):
    """The solved shadow-rate model, which prices bonds by the approximation of Wu and Xia (2016).

    With ``r̲`` the lower bound, the one-month forward rate ``n`` months ahead is

        f_n = r̲ + v_n g((u_n − r̲) / v_n),      g(z) = z Φ(z) + φ(z)

    Here ``u_n`` is the forward rate that there would be without a bound, ``v_n`` is the
    risk-neutral standard deviation of the shadow rate ``n`` months ahead, and ``Φ`` and ``φ`` are
    the standard normal distribution and density. A yield is the average of these forward rates.

    The states are the shadow rate and the paper's second and third factors, in decimals a year. If
    the data are forward rates, then so are the results of ``fitted`` and ``forecast_yields``.

    Attributes:
        model: The model that was solved.
    """

    model: "ShadowRate"

    state_names: ClassVar[tuple[str, ...]] = ("shadow_rate", "factor_2", "factor_3")
    states_in_percent: ClassVar[tuple[str, ...]] = ("shadow_rate",)
    is_linear: ClassVar[bool] = False

    @property
    def physical(self) -> MonthlyFactors:
        """The states' monthly dynamics under the real-world measure, with the shadow rate."""
        return self._in_states(self.model.intercept, self.model.transition)

    @property
    def risk_neutral(self) -> MonthlyFactors:
        """The states' monthly dynamics under the pricing measure, with the shadow rate."""
        matrix = jnp.diag(self.model.eigenvalues[np.array([0, 1, 1])]).at[1, 2].set(1)
        return self._in_states(jnp.zeros(3), matrix)

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Return the linear system for the yields that there would be without a lower bound.

        Reports draw its loadings. The likelihood and the states come from ``observation_model``.
        """
        intercept, slopes = self.risk_neutral.yields(maturities)
        return StateSpace(
            **self.physical.dynamics(frequency),  # type: ignore[arg-type]
            design=slopes,
            observation_intercept=intercept,
            noise_std=self.model.noise,
        )

    def observation_model(self, layout: Layout) -> NonlinearGaussian:
        """Return the extended Kalman filter's observation model for yields or forward rates.

        As in the paper, the filter starts from a wide prediction in which the factors are zero.
        """
        if self.model.bound_changes and self.model.extra_observations:
            raise InputError("Surveys and other series need a bound that does not change.")
        root = _TO_STATES * _FIRST_STD
        system = NonlinearStateSpace(
            **self.physical.dynamics(layout.frequency),  # type: ignore[arg-type]
            measure=self._measurement(self.risk_neutral, layout, averaged=layout.kind == "zero"),
            noise_std=self.model.noise,
            initial_mean=self.model.level * jnp.eye(3)[0],
            initial_covariance=root @ root.T,
            initial_is_prediction=True,
        )
        return FlooredObservations(system)

    def yield_parts(self, states: States, layout: Layout) -> Parts:
        """Return a dictionary of the ``expected_short_rate`` and ``term_premium`` in each yield.

        The first is the average expected short rate over the bond's life, allowing for the bound.
        The second is the rest of the yield. Each has shape (periods, maturities) and is in decimals
        a year. They are parts of zero-coupon yields, even if the data are forward rates.
        """
        yields = self._measurement(self.risk_neutral, layout, averaged=True).along(states)
        rates = self._measurement(self.physical, layout, averaged=True, convexity=False)
        expected = rates.along(states)
        return {"expected_short_rate": expected, "term_premium": yields - expected}

    @brief_program
    def fitted(self, data: Panel) -> Float[Array, "periods m"]:
        """Return the model's values for the data's yields or forward rates, at the smoothed states.

        The array has the shape of ``data.yields``, and is in decimals a year.
        """
        layout, distribution, table, _ = self.observe(data)
        rates = self._measurement(self.risk_neutral, layout, averaged=layout.kind == "zero")
        return rates.along(distribution.smooth(table))

    def expected_yields(
        self, state: Float[Array, " n"], maturity: float, periods: int, frequency: Frequency
    ) -> Float[Array, " periods+1"]:
        """Return the expected yield of one maturity, from today to ``periods`` periods ahead.

        The array has shape (periods + 1,) and is in decimals a year. The model's latest bound
        applies throughout. A forward rate is the mean of a normal variable floored at the bound,
        and its expectation has the same form, with the variance of the future state added.
        """
        rates = FlooredRates.of(self.risk_neutral, [maturity], averaged=True)
        step, slopes = self.physical.dynamics(frequency), rates.shadow.slopes
        path = affine_path(step["transition"], step["state_intercept"], state, periods)

        def ahead(carry: tuple[Array, Array], mean: Array) -> tuple[tuple[Array, Array], Array]:
            variance, shocks = carry
            widened = dataclasses.replace(rates, std=jnp.sqrt(variance))
            later = variance + (matmul(slopes, shocks) ** 2).sum(1)
            return (later, matmul(step["transition"], shocks)), widened.at(mean, self._bounds[-1])

        return jax.lax.scan(ahead, (rates.std**2, step["state_shocks"]), path)[1][:, 0]

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return the long-run means and standard deviations of yields and of the shadow rate.

        ``mean_yield`` and ``yield_std`` have shape (maturities,), and ``shadow_rate_mean`` and
        ``shadow_rate_std`` are scalars. All are decimals a year. The yields are at the model's
        latest bound, and exclude measurement error.
        """
        rates = FlooredRates.of(self.risk_neutral, maturities, averaged=True)
        system, floor = self.state_space(maturities), self._bounds[-1]
        centre, spread = system.stationary_mean(), system.stationary_covariance()
        mean, covariance = transformed_moments(lambda x: rates.at(x, floor), centre, spread)
        return {
            "mean_yield": mean,
            "yield_std": jnp.sqrt(jnp.diag(covariance)),
            "shadow_rate_mean": centre[0],
            "shadow_rate_std": jnp.sqrt(spread[0, 0]),
        }

    @property
    def _bounds(self) -> Float[Array, " changes+1"]:
        later = np.array([value for _, value in self.model.bound_changes], float)
        return jnp.append(self.model.lower_bound, later)

    def _measurement(self, factors: MonthlyFactors, layout: Layout, **kind: bool) -> Measurement:
        dates = [bound("start", date, layout.frequency) for date, _ in self.model.bound_changes]
        rows = np.array([date.ordinal for date in dates], int) - layout.start
        rates = FlooredRates.of(factors, layout.maturities, **kind)
        return Measurement(rates, self._bounds, rows)

    def _in_states(self, intercept: Array, transition: Array) -> MonthlyFactors:
        change, first = jnp.asarray(_TO_STATES), jnp.eye(3)[0]
        transition = matmul(matmul(change, transition), jnp.asarray(np.linalg.inv(_TO_STATES)))
        intercept = matmul(change, intercept[:, None])[:, 0]
        intercept += self.model.level * (first - transition[:, 0])
        shocks = matmul(change, self.model.shocks)
        return MonthlyFactors(intercept, transition, shocks, jnp.zeros(()), first)


class FlooredObservations(NonlinearGaussian):
    """The extended Kalman filter, whose wide first prediction plays no part in simulations."""

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        measure = self.system.measure
        few = table.shape[1] <= MOST_RATES
        if few and isinstance(measure, Measurement) and measure.rates.weights is None:
            return forward_log_likelihood(self.system, measure, table)
        return super().log_likelihood(table)

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        stationary = dataclasses.replace(self.system, initial_mean=None, initial_covariance=None)
        return statespace.extended_simulate(stationary, key, periods).observations

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        """Return forecasts under the last date's bound, since later changes were not yet known."""
        measure = jax.tree_util.Partial(_no_later, self.system.measure, len(table) - 1)
        system = dataclasses.replace(self.system, measure=measure)
        return NonlinearGaussian(system).forecast(table, horizon)


def _no_later(measure: Measurement, last: Array, state: Array, row: Array) -> Array:
    return measure(state, jnp.minimum(row, last))
