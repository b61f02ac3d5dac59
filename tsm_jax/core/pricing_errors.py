"""Pricing errors that persist: their parameters, and the observation model that they give."""

import dataclasses
from typing import Any, Literal, Self, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.constraints import Real
from tsm_jax.core.extra_observations import ExpectedYield
from tsm_jax.core.observation_model import Beliefs, LinearGaussian, ObservationModel, States, Table
from tsm_jax.core.parameters import (
    Declaration,
    check_value,
    declared_fields,
    parameter,
    persistence_parameter,
)
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.priors import Normal
from tsm_jax.statespace import persistent
from tsm_jax.statespace.persistent import Columns, ErrorStates

ErrorKind = Literal["independent", "persistent", "by-maturity"]

_FIRST_PERSISTENCE = 0.8
SHIFTS = ("error_std_shifts", "error_persistence_shifts")


class PricingErrors(eqx.Module):
    """The parameters that ``Model.with_errors`` adds to a model.

    Each yield's error follows ``e_t = φ e_{t−1} + √(1 − φ²) σ η_t``, where ``σ`` is the model's own
    noise. At ``error_maturities``, the shifts are added to ``log σ`` and to ``artanh φ``.
    """

    error_persistence: Float[Array, ""] = persistence_parameter(
        "Autocorrelation of each yield's pricing error, from one date to the next",
        default=_FIRST_PERSISTENCE,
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


def pricing_errors_of(model: Any) -> PricingErrors | None:
    """Return the model's persistent pricing errors, or None if they are independent."""
    attached = getattr(model, "_extras", None) or ()
    return next((each for each in attached if isinstance(each, PricingErrors)), None)


def attachments_for(model: Any, kind: ErrorKind, maturities: Maturities | None) -> list[Any]:
    """Return the errors and the series that ``Model.with_errors`` attaches to its copy."""
    if kind not in get_args(ErrorKind):
        raise unknown_name("kind of errors", kind, get_args(ErrorKind))
    persists, own = kind != "independent", pricing_errors_of(model)
    first: Any = _FIRST_PERSISTENCE if persists else None
    series = [
        dataclasses.replace(each, error_persistence=first)
        if isinstance(each, ExpectedYield) and persists == (each.error_persistence is None)
        else each
        for each in model.extra_observations
    ]
    errors = PricingErrors(own.error_persistence) if own else PricingErrors()
    if kind == "by-maturity":
        kept = own and own.error_maturities
        years = in_years((kept or model.default_maturities) if maturities is None else maturities)
        errors = own if own and years == kept else errors.by_maturity(years)
    return [errors, *series] if persists else series


def with_saved_errors(model: Any, arguments: dict[str, Any]) -> Any:
    """Return a model that has no attachments yet, with the errors that these arguments give."""
    return model._with_extras(PricingErrors(**arguments))


def error_kind(model: Any) -> ErrorKind:
    errors = pricing_errors_of(model)
    return "independent" if errors is None else errors.kind


def has_persistent_errors(model: Any) -> bool:
    """Return whether the errors of the yields, or of any attached series, persist."""
    attached = getattr(model, "_extras", None) or ()
    return any(each.error_persistence is not None for each in attached)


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
        own = self.independent
        if gaps is None or type(own) is not LinearGaussian:
            return self
        gaps = tuple(column for column in gaps if column in self.columns)
        quick = persistent.has_quick_form(own.system, gaps)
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


def with_persistence(own: ObservationModel, model: Any, years: tuple[float, ...]) -> Any:
    """Return the observation model of yields at these maturities, with the model's errors."""
    if not has_persistent_errors(model):
        return own
    columns, parts = [], []
    if errors := pricing_errors_of(model):
        columns, parts = list(range(len(years))), [errors.at(years)]
    for extra in model.extra_observations:
        if extra.error_persistence is not None:
            columns.append(len(years) + own.series.index(extra.name))
            parts.append((extra.error_persistence, jnp.ones(())))
    persistence, scale = map(jnp.hstack, zip(*parts, strict=True))
    std = own.error_std()[np.array(columns)] * scale
    return PersistentErrors.of(own, ErrorStates(tuple(columns), persistence, std))


def independent(distribution: ObservationModel) -> ObservationModel:
    """Return the observation model that there would be if no error persisted."""
    return distribution.independent if isinstance(distribution, PersistentErrors) else distribution
