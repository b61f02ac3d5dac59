"""The habitat model when its demand factor is observed without error (equation 15)."""

import dataclasses
from typing import Any, ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.core.extra_observations import LinearSeries
from tsm_jax.core.model import Model
from tsm_jax.core.observation_model import Layout, LinearGaussian, ObservationModel, Table
from tsm_jax.core.pricing_errors import PersistentErrors, independent
from tsm_jax.models.habitat.equilibrium import HabitatEquilibrium
from tsm_jax.models.habitat.model import Habitat
from tsm_jax.statespace import StateSpace, simulation_smoother
from tsm_jax.statespace.likelihood import raw_log_likelihood
from tsm_jax.statespace.persistent import Columns, ErrorStates

Path = Float[Array, " periods"]


_NOISE = 1e-6  # A hundredth of a basis point, which is as good as none.


def place_of_demand(model: Model) -> int:
    """Return the position of the latent demand factor among the model's states."""
    return model.options.get("rate_factors", 1)


def observing_demand(model: Any) -> Model:
    """Return the model that also explains a series ``demand``, which is its latent factor."""
    if type(model) is Habitat:
        return ObservedHabitat.of(model)
    loadings = jnp.eye(len(model.state_mean))[place_of_demand(model)]
    return model.observing(LinearSeries("demand", loadings=loadings, noise=jnp.array(_NOISE)))


class ObservedDemand(LinearGaussian):
    """An observation model whose last column is ``β`` itself, so only ``r`` is filtered."""

    def draw_states(self, table: Table, key: PRNGKeyArray) -> Float[Array, "periods 2"]:
        system, residuals, expected, _ = self._given_demand(table)
        short_rate = expected + simulation_smoother(system, residuals, key)[0, :, 0]
        return jnp.column_stack([short_rate, table[:, -1]])

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        """Return ``log p(β) + log p(yields | β)``."""
        system, residuals, _, log_density = self._given_demand(table)
        return log_density + raw_log_likelihood(system, residuals)

    def with_error_states(self, errors: ErrorStates) -> LinearGaussian:  # type: ignore[override]
        return LinearGaussian(self.system, series=self.series).with_error_states(errors)

    def _given_demand(self, table: Table) -> tuple[StateSpace, Array, Path, Array]:
        """Split ``r`` into its mean given the path of ``β``, and an independent AR(1).

        Returns the AR(1)'s system, the other columns less the rest, that mean, and ``log p(β)``.
        """
        full, demand = self.system, table[:, -1]
        (rate_mean, demand_mean), stationary = full.initial_state()
        (rate_root, demand_root), noise = jnp.diag(full.transition), full.state_noise()
        first = (jnp.arange(len(demand)) == 0)[:, None, None]
        covariances = jnp.where(first, stationary[None], noise[None])
        slopes = covariances[:, 0, 1] / covariances[:, 1, 1]
        gaps = demand - demand_mean
        surprises = gaps - demand_root * jnp.append(0, gaps[:-1])

        def accumulate(last: Array, push: Array) -> tuple[Array, Array]:
            return (rate_root * last + push,) * 2

        expected = rate_mean + jax.lax.scan(accumulate, jnp.zeros(()), slopes * surprises)[1]
        left = covariances[:2, 0, 0] - slopes[:2] * covariances[:2, 0, 1]
        system = StateSpace(
            transition=rate_root[None, None],
            state_shocks=jnp.sqrt(left[1])[None, None],
            design=full.design[:-1, :1],
            observation_intercept=full.observation_intercept[:-1],
            noise_std=full.noise_std[:-1],
            initial_mean=jnp.zeros(1),
            # One step on from this, the variance is left[0].
            initial_covariance=((left[0] - left[1]) / rate_root**2)[None, None],
        )
        residuals = table[:, :-1] - jnp.column_stack([expected, demand]) @ full.design[:-1].T
        log_density = norm.logpdf(surprises, 0, jnp.sqrt(covariances[:, 1, 1])).sum()
        return system, residuals, expected, log_density


class _WithPersistentErrors(PersistentErrors):
    """Its likelihood filters ``r`` alone too, which keeps the quick form."""

    promised: Columns | None = eqx.field(static=True, default=None)

    def knowing(self, gaps: Columns | None) -> Self:
        return dataclasses.replace(self, promised=gaps)

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        own = cast(ObservedDemand, self.independent)
        system, residuals, _, log_density = own._given_demand(table)
        given = PersistentErrors.of(LinearGaussian(system), self.errors)
        return log_density + given.knowing(self.promised).log_likelihood(residuals)


class ObservedEquilibrium(HabitatEquilibrium):
    def distribution(self, layout: Layout) -> ObservationModel:
        """Return the observation model with demand as its last column, after any surveys."""
        whole = super().distribution(layout)
        rest = cast(LinearGaussian, independent(whole))
        exact = jnp.zeros((len(rest.system.design), 2))
        system = dataclasses.replace(rest.system, observation_shocks=exact)
        own = ObservedDemand(
            system.with_series(jnp.eye(2)[1:], 0, 0), series=(*rest.series, "demand")
        )
        persists = isinstance(whole, PersistentErrors)
        return _WithPersistentErrors.of(own, whole.errors) if persists else own  # type: ignore[attr-defined]


class ObservedHabitat(Habitat):
    """The habitat model for yields and an observed series ``demand``, which has no gaps."""

    observed_series: ClassVar[tuple[str, ...]] = ("demand",)
    equilibrium_type: ClassVar[type[HabitatEquilibrium]] = ObservedEquilibrium
    # Real data put this posterior where those coordinates are singular.
    samples_in_canonical_coordinates: ClassVar[bool] = False

    @classmethod
    def of(cls, model: Habitat) -> "ObservedHabitat":
        return cls(
            **{field.name: getattr(model, field.name) for field in dataclasses.fields(model)}
        )
