"""The interface between a model and everything that estimates or studies it."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.parameters import Declaration, check_value
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.numerics.status import guarded, is_concrete

MAX_PERIODS = 1_000_000


class Model(eqx.Module):
    """A model of the yield curve: an Equinox module whose leaves are its parameters.

    A subclass declares each parameter with ``parameter`` and implements ``solve``. If its
    equilibrium is not a linear Gaussian system, it implements ``log_likelihood`` and ``simulate``.
    Fields marked ``eqx.field(static=True)`` are its options.
    """

    default_maturities: ClassVar[tuple[float, ...]] = (1.0, 2.0, 3.0, 4.0, 5.0)
    default_frequency: ClassVar[Frequency] = "monthly"
    default_objective: ClassVar[Literal["likelihood", "posterior"]] = "likelihood"
    default_starts: ClassVar[int] = 16
    suggested_sampler: ClassVar[str | None] = None
    observed_series: ClassVar[tuple[str, ...]] = ()  # What it explains besides yields.
    cpu_lanes: ClassVar[int] = 8  # Searches in one vectorised block; one for large matrices.
    headline_figures: ClassVar[
        tuple[str, ...]
    ] = ()  # Entries of ``describe`` that ``tsm fit`` prints.

    def __check_init__(self) -> None:
        self._check_values()

    def _check_values(self) -> None:
        """Equinox runs a subclass's checks first, so those that read parameters call this too."""
        for name, declaration in self.declarations().items():
            check_value(name, getattr(self, name), declaration)

    def solve(self) -> Equilibrium:
        """The equilibrium. A failure is reported in its ``status``, not raised."""
        raise NotImplementedError(f"{type(self).__name__} does not implement solve.")

    def observations(self, data: Panel) -> Panel:
        """The part of the data that the likelihood explains: yields, and ``observed_series``."""
        require_panel(data)
        names = self.observed_series
        return data.with_series(dict(zip(names, data.require_series(*names), strict=True)))

    def log_likelihood(self, data: Panel) -> Float[Array, ""]:
        """The log density of the yields that are not missing, from the stationary distribution.

        A point without an equilibrium raises ``SolveError``. Under ``jit``, ``vmap`` or ``grad`` it
        has −inf and a zero gradient.
        """
        data = self.observations(data)
        if not is_concrete((self, data)):
            return _guarded_log_likelihood(self, data)
        equilibrium = self.solve()
        value = eqx.filter_jit(solved_log_likelihood)(self, equilibrium, data)
        if is_concrete(value) and not jnp.isfinite(value):
            self._explain_failure(equilibrium, data.maturities, data.frequency)
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    def simulate(
        self,
        key: PRNGKeyArray,
        periods: int,
        *,
        maturities: Maturities | None = None,
        frequency: Frequency | None = None,
    ) -> Panel:
        """Observed yields, measurement error included, from the stationary distribution."""
        require_count("periods", periods, 1, MAX_PERIODS)
        maturities = self.default_maturities if maturities is None else in_years(maturities)
        frequency = frequency or self.default_frequency
        equilibrium = self.solve()
        sample = solved_sample(self, equilibrium, key, int(periods), maturities, frequency)
        if is_concrete(sample) and jnp.isnan(sample.yields[0]).any():
            self._explain_failure(equilibrium, maturities, frequency)
        return sample

    def starting_points(self, data: Panel) -> list[Self]:
        """Guesses from the data that a fit tries besides the model's own values."""
        return []

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        """The constraint, prior and default status of each parameter."""
        fields = dataclasses.fields(cls)
        return {f.name: f.metadata["parameter"] for f in fields if "parameter" in f.metadata}

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, without optional ones that were left out."""
        values = {name: getattr(self, name) for name in self.declarations()}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The other fields by name."""
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in self.declarations()}

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """A copy with some parameters or options changed, and checked."""
        changes = {**(values or {}), **named}
        known = [field.name for field in dataclasses.fields(self)]
        for name in changes:
            if name not in known:
                raise unknown_name("parameter", name, known)
        return dataclasses.replace(self, **changes)

    def unchecked_replace(self, params: Mapping[str, Array]) -> Self:
        """A copy with other parameter arrays. Invalid values show only in ``is_valid``."""
        return eqx.tree_at(
            lambda model: [getattr(model, n) for n in params], self, [*params.values()]
        )

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every parameter meets its constraint; this works under ``jit``."""
        declarations = self.declarations()
        checks = [declarations[n].constraint.contains(v).all() for n, v in self.params.items()]
        return jnp.all(jnp.array(checks))

    def require_shapes(self, **shapes: tuple[int, ...]) -> None:
        """Refuse parameters of the wrong shape. Those not named must be single numbers."""
        self._check_values()
        for name, value in self.params.items():
            shape = shapes.get(name, ())
            if jnp.shape(value) != shape:
                expected = f"an array of shape {shape}" if shape else "one number"
                raise InputError(
                    f"Parameter {name} must be {expected}, not of shape {value.shape}."
                )

    def idle_parameters(self) -> tuple[str, ...]:
        """Parameters that these options leave without effect; a fit holds them."""
        return ()

    def data_warnings(self, data: Panel) -> list[str]:
        """What a fit that ends here should say about how the data were treated."""
        return []

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """The coordinates in which to search over the ``free`` parameters."""
        return Reparameterisation()

    def _explain_failure(
        self, equilibrium: Equilibrium, maturities: tuple[float, ...], frequency: Frequency
    ) -> None:
        """Raise the reason, if it lies in the model, why a result is not finite."""
        self.replace()
        equilibrium.require_ok()
        equilibrium.state_space(maturities, frequency).require_stationary()


def solved_log_likelihood(model: Model, equilibrium: Equilibrium, data: Panel) -> Float[Array, ""]:
    """The log-likelihood given the solution, or NaN at an invalid point."""
    value = equilibrium._log_likelihood(data)
    return jnp.where(equilibrium.ok & model.is_valid(), value, jnp.nan)


@eqx.filter_jit
def _guarded_log_likelihood(model: Model, data: Panel) -> Float[Array, ""]:
    def log_density(inputs: tuple[Model, Panel]) -> Array:
        return solved_log_likelihood(inputs[0], inputs[0].solve(), inputs[1])

    return guarded((model, data), log_density=log_density)


@eqx.filter_jit
def solved_sample(
    model: Model,
    equilibrium: Equilibrium,
    key: PRNGKeyArray,
    periods: int,
    maturities: tuple[float, ...],
    frequency: Frequency,
) -> Panel:
    """A sample given the solution; NaN at an invalid point."""
    sample = equilibrium._sample(key, periods, maturities, frequency)
    valid = equilibrium.ok & model.is_valid()
    yields, series = jax.tree.map(lambda values: jnp.where(valid, values, jnp.nan), sample)
    return Panel(yields, maturities, frequency=frequency, series=series)
