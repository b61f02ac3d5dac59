"""How yields and every other observed series arise from a model's states."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.panel import Panel, RateKind
from tsm_jax.errors import InputError
from tsm_jax.statespace import NonlinearStateSpace, StateSpace
from tsm_jax.statespace.extended import raw_extended_log_likelihood
from tsm_jax.statespace.likelihood import raw_log_likelihood

Table = Float[Array, "periods columns"]
States = Float[Array, "periods n"]
Measure = Callable[[Float[Array, " n"]], Float[Array, " k"]]


class Layout(eqx.Module):
    """The shape of a sample, without its values.

    Attributes:
        maturities: those of its yields, in years.
        frequency: the spacing of its dates.
        start: its first date, as the ordinal of a ``pandas.Period`` at that frequency.
        kind: whether its rates are ``"zero"`` yields or one-month ``"forward"`` rates.
    """

    maturities: tuple[float, ...] = eqx.field(static=True)
    frequency: Frequency = eqx.field(static=True)
    start: Int[Array, ""]
    kind: RateKind = eqx.field(static=True, default="zero")

    @classmethod
    def of(cls, data: Panel, also: tuple[float, ...] = ()) -> "Layout":
        """Return the layout of ``data``, followed by the maturities in ``also`` that they lack."""
        maturities = tuple(dict.fromkeys(data.maturities + also))
        return cls(maturities, data.frequency, data.first_ordinal, data.kind)


class Beliefs(NamedTuple):
    """A mean and a covariance for each date."""

    mean: Float[Array, "periods n"]
    covariance: Float[Array, "periods n n"]


class ObservationModel(eqx.Module):
    """The joint distribution of the states and the data, for one layout.

    A table has a row for each date. Its columns are the layout's yields and then ``series``, and
    NaN marks a missing value. Every method must work under ``jit``, ``vmap`` and ``grad``.
    """

    series: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        """Return the log density of the values that are not missing, or NaN if there is none."""
        raise self._lacks("log_likelihood")

    def filter(self, table: Table) -> Beliefs:
        """Return the distribution of each date's state, given the rows up to that date."""
        raise self._lacks("filter")

    def filter_instead(self, table: Table, places: Int[Array, " rows"], rows: Table) -> States:
        """Return the filtered state at each of ``places``, had that row of the table been another.

        By default the whole filter is run again for each of ``rows``.
        """

        def one(pair: tuple[Array, Array]) -> Array:
            return self.filter(table.at[pair[0]].set(pair[1])).mean[pair[0]]

        return jax.lax.map(one, (places, rows))

    def smooth(self, table: Table) -> States:
        """Return the mean of each date's state, given the whole table."""
        raise self._lacks("smooth")

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        """Return one path of the states from their distribution given the whole table."""
        raise self._lacks("draw_states")

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        """Return a simulated table, measurement error included."""
        raise self._lacks("simulate")

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        """Return the moments of each of the next ``horizon`` rows, measurement error included."""
        raise self._lacks("forecast")

    def with_series(
        self, names: tuple[str, ...], measure: Measure, noise_std: Float[Array, " k"]
    ) -> "ObservationModel":
        """Return the model that also observes ``measure(state)``, with independent normal noise."""
        raise self._lacks("with_series")

    def _lacks(self, method: str) -> InputError:
        return InputError(f"This needs {method}, which {type(self).__name__} does not implement.")


class LinearGaussian(ObservationModel):
    """Observations that are linear in Gaussian states, handled by the Kalman filter.

    Args:
        system: has one observation for each column of the table.
        marginal: optionally, a system with fewer states that gives the observations the same
            distribution. It then serves wherever the states are not needed.
    """

    system: StateSpace
    marginal: StateSpace | None = None

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        return raw_log_likelihood(self._smallest, table)

    def filter(self, table: Table) -> Beliefs:
        filtered = statespace.kalman_filter(self.system, table)
        return Beliefs(filtered.mean, filtered.covariance)

    def filter_instead(self, table: Table, places: Int[Array, " rows"], rows: Table) -> States:
        """Each row takes one step of the filter, from the state at the date before its own."""
        pairs = zip(self.system.initial_state(), self.filter(table), strict=True)
        means, covariances = (jnp.concatenate([first[None], later]) for first, later in pairs)

        def one(pair: tuple[Array, Array]) -> Array:
            mean, covariance = means[pair[0]], covariances[pair[0]]
            system = dataclasses.replace(
                self.system, initial_mean=mean, initial_covariance=covariance
            )
            return statespace.kalman_filter(system, pair[1][None]).mean[0]

        return jax.lax.map(one, (places, rows))

    def smooth(self, table: Table) -> States:
        return statespace.kalman_smoother(self.system, table).mean

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        return statespace.simulation_smoother(self.system, table, key)[0]

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        return statespace.simulate(self._smallest, key, periods).observations

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        ahead = statespace.forecast(self._smallest, table, horizon)
        return Beliefs(ahead.mean, ahead.covariance)

    def with_series(self, names: tuple[str, ...], measure: Measure, noise_std: Array) -> Self:
        """``measure`` must be linear in the state, apart from a constant."""
        origin = jnp.zeros(len(self.system.transition))
        system = self.system.with_series(jax.jacrev(measure)(origin), measure(origin), noise_std)
        return dataclasses.replace(self, system=system, marginal=None, series=self.series + names)

    @property
    def _smallest(self) -> StateSpace:
        return self.system if self.marginal is None else self.marginal


class NonlinearGaussian(ObservationModel):
    """Nonlinear observations of Gaussian states, handled by the extended Kalman filter."""

    system: NonlinearStateSpace

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        return raw_extended_log_likelihood(self.system, table)

    def filter(self, table: Table) -> Beliefs:
        filtered = statespace.extended_kalman_filter(self.system, table)
        return Beliefs(filtered.mean, filtered.covariance)

    def smooth(self, table: Table) -> States:
        return statespace.extended_kalman_smoother(self.system, table).mean

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        return statespace.extended_simulation_smoother(self.system, table, key)[0]

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        return statespace.extended_simulate(self.system, key, periods).observations

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        ahead = statespace.extended_forecast(self.system, table, horizon)
        return Beliefs(ahead.mean, ahead.covariance)

    def with_series(self, names: tuple[str, ...], measure: Measure, noise_std: Array) -> Self:
        system = dataclasses.replace(
            self.system,
            measure=jax.tree_util.Partial(_stacked, self.system.measure, measure),
            noise_std=jnp.append(self.system.noise_std, noise_std),
        )
        return dataclasses.replace(self, system=system, series=self.series + names)


def _stacked(first: Callable, second: Measure, state: Array, period: Array) -> Array:
    return jnp.append(first(state, period), second(state))
