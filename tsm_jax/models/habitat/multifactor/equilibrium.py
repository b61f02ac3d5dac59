"""Prices and dynamics of the solved multifactor habitat model."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.core.observation_model import Layout, LinearGaussian
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities
from tsm_jax.errors import InputError
from tsm_jax.models.habitat import exposures
from tsm_jax.models.habitat.curves import HabitatCurves, Prices
from tsm_jax.numerics.linalg import matmul
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.models.habitat.multifactor.model import MultifactorHabitat

SERIES_SCALE = 0.02  # The standard deviation that a tied series is given, like that of a rate.


class Loadings(NamedTuple):
    """The coefficients in ``yields = intercept + slopes @ state``.

    Attributes:
        intercept: ``C(τ)/τ``, of shape (maturities,), in decimals a year.
        slopes: ``A(τ)/τ``, of shape (maturities, states).
    """

    intercept: Float[Array, " m"]
    slopes: Float[Array, "m n"]


class MultifactorEquilibrium(HabitatCurves):
    """The solved multifactor habitat model.

    The state holds the rate factors and then the demand factors, in the order of ``state_names``.
    ``HabitatCurves`` gives the equations, the other attributes and most of the methods.

    Attributes:
        folds: The number of times that the curve of solutions turned back on its way from
            risk-neutral arbitrageurs. It is zero after a solve from a warm start.
    """

    model: "MultifactorHabitat"
    folds: Int[Array, ""]

    @property
    def state_names(self) -> list[str]:  # type: ignore[override]
        """The rate factors, the latent demand factors, and then those tied to series."""
        model = self.model
        rates = ["short_rate", *["near_target", "target"][3 - model.rate_factors :]]
        latent = ["demand", *(f"demand_{k + 1}" for k in range(1, model.demand_factors))]
        tied = [f"demand_{name}" for name in model.demand_series]
        return [*rates, *latent[: model.demand_factors], *tied]

    def loadings(self, maturities: Maturities) -> Loadings:
        """Return each yield's intercept ``C(τ)/τ``, and its slopes ``A(τ)/τ`` on the states."""
        prices = self._priced(maturities)
        return Loadings(prices.intercept, prices.slopes)

    def series_effects(self, maturities: Maturities) -> dict[str, Float[Array, " m"]]:
        """Return the change in each yield when one of ``demand_series`` rises by one of its units.

        Each has shape (maturities,) and is in decimals a year. The other factors are held fixed.
        """
        model = self.model
        slopes = self.loadings(maturities).slopes.T[model.rate_factors + model.demand_factors :]
        effects = slopes / self._series_units()[1][:, None]
        return dict(zip(model.demand_series, effects, strict=True))

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return each yield's population mean and standard deviation, and its loadings.

        The keys are ``mean_yield`` and ``yield_std``, in decimals a year, ``NAME_loading`` for each
        state, and ``NAME_effect`` for each tied series, all of shape (maturities,). The moments are
        those of the continuous-time model, without measurement error. ``shock_correlation`` is the
        correlation matrix of the factors' shocks.
        """
        model, (intercept, slopes) = self.model, self.loadings(maturities)
        return {
            "mean_yield": intercept + slopes @ model.state_mean,
            "yield_std": jnp.sqrt(((slopes @ _stationary_covariance(model)) * slopes).sum(1)),
            **{f"{n}_loading": s for n, s in zip(self.state_names, slopes.T, strict=True)},
            **{f"{n}_effect": s for n, s in self.series_effects(maturities).items()},
            "shock_correlation": model.correlation,
        }

    def cautions(self) -> list[str]:
        """Return warnings of folds, and of tied series that raise yields."""
        message = (
            f"The equilibrium lies beyond a fold: as risk aversion rises from zero, the curve of "
            f"solutions turns {int(self.folds)} times on its way here. With less risk, the model "
            "has several equilibria, and yields jump from one to another."
        )
        loadings = np.asarray(self.model.params.get("series_loading", ()))
        return [message] * bool(self.folds) + [
            f"A rise in {name} raises yields here, as a rise in the supply of bonds would. If it "
            "measures purchases, that is not their effect: yields fall when purchases are announced"
            ", and recover while they are made. Use policy (tsm policy) for announced trades."
            for name, loading in zip(self.model.demand_series, loadings, strict=True)
            if loading > 0
        ]

    def state_space(self, maturities: Maturities, frequency: Frequency = "monthly") -> StateSpace:
        """Return the state-space form for yields observed at this frequency.

        The states move exactly or by Euler's scheme, as the model's ``transition`` says. The first
        state is drawn from the stationary distribution.
        """
        return _state_space(self.model, self.loadings(maturities), period_length(frequency))

    def observation_model(self, layout: Layout) -> LinearGaussian:
        """Return the system of ``state_space``, with a row for each of ``demand_series``."""
        system, model = self.state_space(layout.maturities, layout.frequency), self.model
        if not model.demand_series:
            return LinearGaussian(system)
        mean, unit = self._series_units()
        rows = unit[:, None] * jnp.eye(len(self.risk_matrix))[-len(unit) :]
        noise = model.params["series_noise"] * unit * SERIES_SCALE
        return LinearGaussian(system.with_series(rows, mean, noise), series=model.demand_series)

    def _series_units(self) -> tuple[Array, Array]:
        """Each tied series equals the first plus the second times its factor."""
        model, count = self.model, len(self.model.demand_series)
        if model.series_std is None:
            return jnp.zeros(count), jnp.ones(count)
        if model.series_std.shape != (count,) or np.shape(model.series_mean) != (count,):
            raise InputError("series_mean and series_std need an entry for each of demand_series.")
        return model.series_mean, model.series_std / SERIES_SCALE

    def _prices(self, years: Float[Array, " m"]) -> Prices:
        return _prices(
            self.pricing_reversion, self.risk_neutral_drift, self.model.covariance, years
        )

    def _expectation_weights(self, years: Float[Array, " m"]) -> Float[Array, "n m"]:
        return _average_flows(self.model.drift_matrix.T, years)


@jax.jit
def _average_flows(reversion: Array, years: Array) -> Array:
    return jax.vmap(lambda end: exposures.flow(reversion, end)[1] / end, out_axes=1)(years)


@jax.jit
def _prices(reversion: Array, drift: Array, covariance: Array, years: Array) -> Prices:
    def one(end: Array) -> tuple[Array, Array, Array]:
        exposure = exposures.at_nodes(reversion, end)
        weighted = end * exposures.WEIGHTS.reshape(1, -1) * exposure
        integral = weighted.sum(1)
        # A(τ) = τ e₁ − G ∫A, by its own equation.
        last = end * np.eye(len(drift))[0] - matmul(reversion, integral[:, None])[:, 0]
        return last, integral @ drift, -((weighted @ exposure.T) * covariance).sum() / 2

    return Prices(years, *jax.vmap(one)(years))


def _stationary_covariance(model: "MultifactorHabitat") -> Float[Array, "n n"]:
    """Solve ``K P + P K' = Σ``. Each pass settles the entries one link further up the chain."""
    speeds = jnp.diag(model.drift_matrix)
    links, sums = jnp.diag(speeds) - model.drift_matrix, speeds[:, None] + speeds[None]

    def settle(covariance: Array, _: None) -> tuple[Array, None]:
        pull = matmul(links, covariance)
        return (model.covariance + pull + pull.T) / sums, None

    return jax.lax.scan(settle, jnp.zeros_like(sums), length=2 * model.rate_factors - 1)[0]


@jax.jit
def _state_space(model: "MultifactorHabitat", loadings: Loadings, step: float) -> StateSpace:
    mean, stationary = model.state_mean, None
    if model.transition == "euler":
        transition = jnp.eye(len(mean)) - step * model.drift_matrix
        shocks = jnp.sqrt(step) * model.shock_root
    else:
        transition = exposures.flow(model.drift_matrix, step)[0]
        stationary = _stationary_covariance(model)
        kept = matmul(matmul(transition, stationary), transition.T)
        shocks = jnp.linalg.cholesky(stationary - kept)
    return StateSpace(
        transition=transition,
        state_shocks=shocks,
        design=loadings.slopes,
        state_intercept=mean - transition @ mean,
        observation_intercept=loadings.intercept,
        noise_std=model.sigma_yield,
        initial_mean=None if stationary is None else mean,
        initial_covariance=stationary,
        initial_is_stationary=stationary is not None,
    )
