"""Yields as linear functions of the portfolios that serve as factors."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.bonds import Loadings, MonthlyFactors, averaging
from tsm_jax.core.equilibrium import Equilibrium, Parts
from tsm_jax.core.observation_model import Layout, LinearGaussian, ObservationModel, States, Table
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.numerics.linalg import inverse, matmul
from tsm_jax.numerics.status import first_failure
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.affine.model import Affine

_SINGULAR = 100
_START_STD = 0.1  # A wide prior for each factor. The first date's exact yields then reveal it.


class AffineEquilibrium(Equilibrium):
    """The solved Gaussian affine model, whose states are portfolios of yields.

    Prices are computed from the latent factors ``x`` of the canonical form of Joslin, Singleton and
    Zhu (2011), and then rewritten in the portfolios, using ``x = rotation (portfolios − offset)``.
    Maturities must be whole numbers of months.

    Attributes:
        model: The model that was solved.
        latent: The risk-neutral dynamics of ``x``.
        offset: The portfolios' values when ``x`` is zero, of shape (factors,).
        rotation: The inverse of the portfolios' loadings on ``x``, of shape (factors, factors).
    """

    model: "Affine"
    latent: MonthlyFactors
    offset: Float[Array, " n"]
    rotation: Float[Array, "n n"]

    failure_messages: ClassVar[dict[int, str]] = {
        _SINGULAR: "The portfolios do not reveal the factors. Use fewer factors, or maturities "
        "that lie further apart."
    }
    undefined_figures: ClassVar[tuple[str, ...]] = ("risk_neutral_mean",)

    @property
    def state_names(self) -> list[str]:  # type: ignore[override]
        """The states' names, such as ``component_1``, or ``yield_2y`` for an exact yield."""
        model = self.model
        if model.exact == model.weight_maturities:
            return [f"yield_{to_label(years)}" for years in model.weight_maturities]
        return [f"component_{index + 1}" for index in range(model.factors)]

    @property
    def states_in_percent(self) -> list[str]:  # type: ignore[override]
        """The states if they are exact yields. Components have no unit."""
        return self.state_names * (self.model.exact == self.model.weight_maturities)

    def loadings(self, maturities: Maturities) -> Loadings:
        """Return each yield's intercept and its slopes on the portfolios.

        The intercepts have shape (maturities,) and are decimals a year, and the slopes have shape
        (maturities, factors).
        """
        return self._on_portfolios(self.latent.yields(maturities))

    @property
    def physical(self) -> MonthlyFactors:
        """The portfolios' monthly dynamics under the real-world measure, with the short rate."""
        model, rate = self.model, self._on_portfolios(self.latent.forwards(1))
        dynamics = model.intercept, model.transition, model.shocks
        return MonthlyFactors(*dynamics, rate.intercept[0], rate.slopes[0])

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Return the system of the portfolios' VAR and the yields, at this frequency.

        Yields have measurement errors, except in whatever the model's option ``exact`` prices
        exactly.
        """
        model, years = self.model, in_years(maturities)
        dynamics, (intercept, slopes) = self.physical.dynamics(frequency), self.loadings(years)
        noise, direct = model.noise, None
        if model.exact == "components":
            # Errors are projected off the weights, so each portfolio has none.
            chosen = np.equal.outer(years, model.weight_maturities).astype(float)
            errors = chosen - chosen @ model.weights.T @ model.weights
            direct = jnp.pad(noise * errors, ((0, 0), (dynamics["state_shocks"].shape[1], 0)))
            padding = (0, 0), (0, errors.shape[1])
            dynamics["state_shocks"] = jnp.pad(dynamics["state_shocks"], padding)
            noise *= 1 - chosen.sum(1)
        elif model.exact:
            direct = jnp.zeros((len(years), dynamics["state_shocks"].shape[1]))
            noise *= ~np.isin(years, model.exact)
        return StateSpace(
            **dynamics,  # type: ignore[arg-type]
            design=slopes,
            observation_intercept=intercept,
            observation_shocks=direct,
            noise_std=noise,
        )

    def observation_model(self, layout: Layout) -> ObservationModel:
        """Return the Kalman filter's observation model for ``state_space``.

        If the model has the option ``exact``, its likelihood is conditional on the first date.
        """
        system = self.state_space(layout.maturities, layout.frequency)
        if not self.model.exact:
            return LinearGaussian(system)
        size = self.model.factors
        start = {"initial_mean": 0.0, "initial_covariance": _START_STD**2 * jnp.eye(size)}
        return GivenFirstDate(dataclasses.replace(system, **start))  # type: ignore[arg-type]

    def yield_parts(self, states: States, layout: Layout) -> Parts:
        """Return a dictionary of the ``expected_short_rate`` and ``term_premium`` in each yield.

        The first is the average expected one-month rate over the bond's life. The second is the
        rest of the yield, so it includes convexity. Each has shape (periods, maturities) and is in
        decimals a year.
        """
        expected = self.physical.yields(layout.maturities, convexity=False).at(states)
        premium = self.loadings(layout.maturities).at(states) - expected
        return {"expected_short_rate": expected, "term_premium": premium}

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return the population moments of yields, and a summary of the risk-neutral dynamics.

        - ``mean_yield`` and ``yield_std`` have shape (maturities,), are decimals a year, and
          exclude measurement error.
        - ``risk_neutral_eigenvalues`` are those of the monthly transition matrix, largest first.
        - ``risk_neutral_mean`` is the short rate's long-run mean under the pricing measure, in
          decimals a year. It is NaN if the largest eigenvalue is one or more.
        """
        eigenvalues, system = self.model.eigenvalues, self.state_space(maturities)
        moments = statespace.moments(dataclasses.replace(system, **_NO_ERRORS))
        long_run = jnp.where(eigenvalues[0] < 1, self.model.drift / (1 - eigenvalues[0]), jnp.nan)
        return {
            "mean_yield": moments.mean,
            "yield_std": moments.std,
            "risk_neutral_eigenvalues": eigenvalues,
            "risk_neutral_mean": long_run,
        }

    def _on_portfolios(self, rates: Loadings) -> Loadings:
        slopes = matmul(rates.slopes, self.rotation)
        return Loadings(rates.intercept - matmul(slopes, self.offset[:, None])[:, 0], slopes)


_NO_ERRORS: dict = {"noise_std": None, "observation_shocks": None}


class GivenFirstDate(LinearGaussian):
    """A likelihood conditional on the first date with data, which allows explosive factors."""

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        table = jnp.roll(table, -(~jnp.isnan(table)).any(1).argmax(), 0)
        return super().log_likelihood(table) - super().log_likelihood(table[:1])

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        stationary = dataclasses.replace(self.system, initial_mean=None, initial_covariance=None)
        return statespace.simulate(stationary, key, periods).observations


def canonical_form(eigenvalues: Float[Array, " n"], drift: Array) -> MonthlyFactors:
    """Return risk-neutral factors without shocks, of which the first is the short rate.

    The transition matrix has the eigenvalues on its diagonal and ones above it. That is similar to
    the paper's diagonal matrix where they differ, and to its Jordan blocks where they meet.
    """
    size = len(eigenvalues)
    first, transition = jnp.eye(size)[0], jnp.diag(eigenvalues) + jnp.eye(size, k=1)
    return MonthlyFactors(drift * first, transition, jnp.zeros((size, size)), jnp.zeros(()), first)


def rotated(model: "Affine") -> AffineEquilibrium:
    """Return the equilibrium in which the model prices its own portfolios."""
    latent = canonical_form(model.eigenvalues, model.drift)
    on_forwards = model.weights @ averaging(model.weight_maturities)
    months = on_forwards.shape[1]
    rotation = inverse(on_forwards @ latent.forwards(months).slopes)
    latent = dataclasses.replace(latent, shocks=matmul(rotation, model.shocks))
    offset = on_forwards @ latent.forwards(months).intercept
    status = first_failure((jnp.isfinite(offset).all(), _SINGULAR))
    return AffineEquilibrium(model, latent, offset, rotation, status=status)
