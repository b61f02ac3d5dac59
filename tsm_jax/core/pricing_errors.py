"""Pricing errors that persist: their parameters, and the observation model that they give."""

import dataclasses
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.constraints import Real
from tsm_jax.core.observation_model import Beliefs, ObservationModel, States, Table
from tsm_jax.core.parameters import (
    Declaration,
    check_value,
    declared_fields,
    parameter,
    persistence_parameter,
)
from tsm_jax.data.maturities import in_years
from tsm_jax.errors import InputError
from tsm_jax.priors import Normal
from tsm_jax.statespace import persistent
from tsm_jax.statespace.persistent import Columns, ErrorStates

ErrorKind = Literal["independent", "persistent", "by-maturity"]

FIRST_PERSISTENCE = 0.8
SHIFTS = ("error_std_shifts", "error_persistence_shifts")


class PricingErrors(eqx.Module):
    """The parameters that ``Model.with_errors`` adds to a model.

    Each yield's error follows ``e_t = φ e_{t−1} + √(1 − φ²) σ η_t``, where ``σ`` is the model's own
    noise. At ``error_maturities``, the shifts are added to ``log σ`` and to ``artanh φ``.
    """

    error_persistence: Float[Array, ""] = persistence_parameter(
        "Autocorrelation of each yield's pricing error, from one date to the next",
        default=FIRST_PERSISTENCE,
    )
    error_std_shifts: Float[Array, " m"] | None = parameter(
        Real(),
        prior=Normal(0, 0.5),
        optional=True,
        meaning="Log of each yield's error standard deviation, less the common one",
    )
    error_persistence_shifts: Float[Array, " m"] | None = parameter(
        Real(),
        prior=Normal(0, 0.25),
        optional=True,
        meaning="Inverse hyperbolic tangent of each error's autocorrelation, less the common one",
    )
    error_maturities: tuple[float, ...] | None = eqx.field(
        static=True,
        default=None,
        converter=lambda given: None if given is None else in_years(given),
    )

    def __check_init__(self) -> None:
        shape = self.error_maturities and (len(self.error_maturities),)
        for name, (_, declaration) in self.labels().items():
            check_value(name, value := getattr(self, name), declaration)
            found = None if value is None else value.shape
            if found != (shape if declaration.optional else ()):
                raise InputError(
                    "error_persistence must be one number, and error_std_shifts and "
                    f"error_persistence_shifts need one for each of error_maturities: see {name}."
                )

    def by_maturity(self, maturities: tuple[float, ...]) -> Self:
        zeros = jnp.zeros(len(maturities))
        return type(self)(self.error_persistence, zeros, zeros, maturities)

    @property
    def kind(self) -> ErrorKind:
        return "by-maturity" if self.error_maturities else "persistent"

    @property
    def arguments(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if value is not None}

    def labels(self) -> dict[str, tuple[str, Declaration]]:
        return {name: (name, declared) for name, declared in declared_fields(type(self)).items()}

    def at(self, maturities: tuple[float, ...]) -> tuple[Array, Array]:
        """Return each yield's ``φ``, and its ``σ`` relative to the model's own."""
        ones = jnp.ones(len(maturities))
        if self.error_std_shifts is None or self.error_persistence_shifts is None:
            return self.error_persistence * ones, ones
        chosen = 1.0 * np.equal.outer(maturities, self.error_maturities or ())
        shifted = jnp.arctanh(self.error_persistence) + chosen @ self.error_persistence_shifts
        return jnp.tanh(shifted), jnp.exp(chosen @ self.error_std_shifts)


class PersistentErrors(ObservationModel):
    """Another observation model, with errors that persist in some of its columns.

    Its states are the other's. ``enlarged`` has the errors as states too.

    Attributes:
        independent: The observation model with independent errors.
        columns: The columns whose errors persist, each with its ``persistence`` and ``std``.
        gaps: If given, a promise that only these columns have gaps and that the states' shocks
            have full rank. A small linear model then has a quicker likelihood and smoother.
    """

    independent: ObservationModel
    enlarged: ObservationModel
    columns: Columns = eqx.field(static=True)
    persistence: Float[Array, " k"]
    std: Float[Array, " k"]
    gaps: Columns | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, own: ObservationModel, errors: ErrorStates) -> Self:
        return cls(own, own.with_error_states(errors), *errors, series=own.series)

    @property
    def errors(self) -> ErrorStates:
        return ErrorStates(self.columns, self.persistence, self.std)

    def knowing(self, gaps: Columns | None) -> Self:
        if gaps is None or (system := self.independent.exact_system) is None:
            return self
        gaps = tuple(column for column in gaps if column in self.columns)
        quick = persistent.has_quick_form(system, gaps)
        return dataclasses.replace(self, gaps=gaps) if quick else self

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        if self.gaps is None:
            return self.enlarged.log_likelihood(table)
        return persistent.log_likelihood(*self._quick_form(), table, self.gaps)

    def filter(self, table: Table) -> Beliefs:
        (mean, covariance), own = self.enlarged.filter(table), slice(-len(self.columns))
        return Beliefs(mean[:, own], covariance[:, own, own])

    def filter_instead(self, table: Table, places: Int[Array, " rows"], rows: Table) -> States:
        return self._own(self.enlarged.filter_instead(table, places, rows))

    def smooth(self, table: Table) -> States:
        if self.gaps is None:
            return self._own(self.enlarged.smooth(table))
        return persistent.smoothed(*self._quick_form(), table, self.gaps)

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        if self.gaps is None:
            return self._own(self.enlarged.draw_states(table, key))
        # Durbin and Koopman's (2002) method.
        sample = statespace.simulate(self.enlarged.system, key, len(table))  # type: ignore[attr-defined]
        both = jnp.stack([table, jnp.where(jnp.isnan(table), jnp.nan, sample.observations)])
        actual, simulated = jax.vmap(self.smooth)(both)
        return actual + self._own(sample.states) - simulated

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        return self.enlarged.simulate(key, periods)

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        return self.enlarged.forecast(table, horizon)

    def _own(self, states: States) -> States:
        return states[:, : -len(self.columns)]

    def _quick_form(self) -> tuple[statespace.StateSpace, Array]:
        system: statespace.StateSpace = self.independent.system  # type: ignore[attr-defined]
        columns = np.array(self.columns)
        noise_std = system.noise_std.at[columns].set(self.std)
        persistence = jnp.zeros_like(noise_std).at[columns].set(self.persistence)
        return dataclasses.replace(system, noise_std=noise_std), persistence


def independent(distribution: ObservationModel) -> ObservationModel:
    """Return the observation model that there would be if no error persisted."""
    return distribution.independent if isinstance(distribution, PersistentErrors) else distribution
