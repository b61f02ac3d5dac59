"""The interface between a model and everything that estimates or studies it."""

import contextlib
import contextvars
import copy
import dataclasses
import html
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from tsm_jax.core.anchors import Anchor, Preset, curve_anchors, short_and_long
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.extra_observations import ExtraObservation
from tsm_jax.core.moments import Moment
from tsm_jax.core.observation_model import Layout
from tsm_jax.core.parameters import Declarations, check_value, declared_fields
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.calendar import Frequency, bound, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import FIRST_DATE, Panel, RateKind, has_values, require_panel
from tsm_jax.errors import InputError, SolveError, require_count, unknown_name
from tsm_jax.numerics.status import guarded, is_concrete
from tsm_jax.runtime.progress import announced

MAX_PERIODS = 1_000_000

_SOLVED: contextvars.ContextVar[tuple] = contextvars.ContextVar("solved", default=(None, None))


class Model(eqx.Module):
    """A model of the yield curve: an Equinox module whose leaves are its parameters.

    A subclass declares each parameter with ``parameter`` and implements ``solve``. Fields marked
    ``eqx.field(static=True)`` are its options. ``declarations()`` returns the constraint, prior and
    default status of each parameter.

    Attributes:
        observed_series: the series besides yields that its own observation model explains.
        named_moments: moments of its own, which anchors and profiles can then use by name.
        suggested_sampler: a sampler to recommend, if the default one is slow for this model.
        cpu_lanes: the searches in one vectorised block on a CPU. Use one for large matrices.
        headline_figures: the entries of the equilibrium's ``describe`` that ``tsm fit`` prints.
        suggests_anchors: whether a fit's warnings recommend the anchored preset.
    """

    # None rather than (), which `equinox.tree_at` would replace by a marker while it searches.
    _extras: tuple | None = eqx.field(default=None, kw_only=True, repr=False)

    default_maturities: ClassVar[tuple[float, ...]] = (1.0, 2.0, 3.0, 4.0, 5.0)
    default_frequency: ClassVar[Frequency] = "monthly"
    default_objective: ClassVar[Literal["likelihood", "posterior", "regression"]] = "likelihood"
    default_starts: ClassVar[int] = 16
    observed_series: ClassVar[tuple[str, ...]] = ()
    named_moments: ClassVar[tuple[Moment, ...]] = ()
    suggested_sampler: ClassVar[str | None] = None
    cpu_lanes: ClassVar[int] = 8
    headline_figures: ClassVar[tuple[str, ...]] = ()
    suggests_anchors: ClassVar[bool] = True

    declarations = Declarations()

    def __check_init__(self) -> None:
        self._check_values()

    def __repr__(self) -> str:
        if not has_values(self.params):
            return eqx.tree_pformat(self)
        lines = "".join(f"  {name}={text},\n" for name, text in self._shown_values().items())
        return f"{type(self).__name__}(\n{lines})"

    def _repr_html_(self) -> str | None:
        if not has_values(self.params):
            return None
        with pd.option_context("display.max_colwidth", None):
            table = pd.Series(self._shown_values()).to_frame("value").to_html()
        title = html.escape(type(self).__name__)
        return f"<p><b>{title}</b></p>{table}<p>Rates are decimals.</p>"

    def _shown_values(self) -> dict[str, str]:
        style: Any = {"separator": ", ", "formatter": {"float_kind": "{:.6g}".format}}
        texts = {n: np.array2string(np.asarray(v), **style) for n, v in self.params.items()}
        values = {name: " ".join(text.split()) for name, text in texts.items()}
        values |= {name: repr(value) for name, value in self.options.items()}
        return values | {name: f"array of shape {v.shape}" for name, v in self.settings.items()}

    def _check_values(self) -> None:
        """Equinox runs a subclass's checks first, so those that read parameters call this too."""
        for name, declaration in declared_fields(type(self)).items():
            check_value(name, getattr(self, name), declaration)

    def solve(self) -> Equilibrium:
        """Return the equilibrium. A failure is reported in its ``status``, not raised."""
        raise NotImplementedError(f"{type(self).__name__} does not implement solve.")

    def observations(self, data: Panel) -> Panel:
        """Return the part of the data that the model explains: yields, and ``observed_series``."""
        require_panel(data)
        names = self.observed_series
        return data.with_series(dict(zip(names, data.require_series(*names), strict=True)))

    @property
    def rate_kinds(self) -> tuple[RateKind, ...]:
        """The kinds of ``Panel`` that the model explains. It simulates the first."""
        return ("zero",)

    @property
    def source_maturities(self) -> tuple[float, ...] | None:
        """The yields that ``observations`` wants, if it chooses or derives the rates to explain.

        Commands then read a file's whole curve, or compute these yields from curve parameters.
        """
        return None

    def adapted_to(self, data: Panel) -> Self:
        """Return the model with each ``setting`` taken from these ``observations``.

        A fit calls it once, and a backtest for each window. Refits of simulated samples keep the
        settings, so that their estimates compare. It may also refuse a sample that is too short.
        """
        return self

    def estimate(self, data: Panel, weights: Float[Array, " periods"]) -> Self:
        """Return the estimate without a search, if ``default_objective`` is ``"regression"``.

        It must work under ``jit``, ``vmap`` and ``grad``, and skip dates without data. Each date's
        terms are multiplied by its weight. The weights are one, and the estimate's derivatives in
        them give the standard errors.
        """
        raise NotImplementedError(f"{type(self).__name__} does not implement estimate.")

    def is_stationary(self) -> bool:
        """Return False if samples cannot be simulated, although the likelihood may be finite."""
        return True

    def starting_points(self, data: Panel) -> list[Self]:
        """Return guesses from the data that a fit tries besides the model's own values."""
        return []

    def anchored_preset(self, data: Panel) -> Preset:
        """Return the set-up that ``preset="anchored"`` applies to these data.

        By default it anchors the short yield's mean, the mean spread to the long yield, and the log
        standard deviation of both yields and of the spread.
        """
        short, long = short_and_long(data)
        spread = [Anchor(f"log_std({long}-{short})")] if long != short else []
        return Preset([*curve_anchors(data, "log_std"), *spread])

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """Return the coordinates and soft bounds for a search over the ``free`` parameters."""
        return Reparameterisation()

    def idle_parameters(self) -> tuple[str, ...]:
        """Return the parameters that these options leave without effect. A fit holds them."""
        return ()

    def data_warnings(self, data: Panel) -> list[str]:
        """Return what a fit that ends at this model should say about how it treats the data."""
        return []

    @announced("Computing the likelihood")
    def log_likelihood(self, data: Panel) -> Float[Array, ""]:
        """Return the log density of the observations that are not missing.

        A point without an equilibrium raises ``SolveError``. Under ``jit``, ``vmap`` or ``grad`` it
        has −inf and a zero gradient.
        """
        data = observed_data(self, data)
        model, equilibrium = _SOLVED.get()
        if model is self:
            return solved_log_likelihood(self, equilibrium, data)
        if not is_concrete((self, data)):
            return _guarded_log_likelihood(self, data)
        equilibrium = self.solve()
        value = eqx.filter_jit(solved_log_likelihood)(self, equilibrium, data)
        if is_concrete(value) and not jnp.isfinite(value):
            self._explain_failure(equilibrium, Layout.of(data))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    @announced("Simulating")
    def simulate(
        self,
        key: PRNGKeyArray,
        periods: int,
        *,
        maturities: Maturities | None = None,
        frequency: Frequency | None = None,
        start: Any = FIRST_DATE,
    ) -> Panel:
        """Return simulated yields and other observed series, measurement error included."""
        require_count("periods", periods, 1, MAX_PERIODS)
        layout, equilibrium = layout_for(self, maturities, frequency, start), self.solve()
        sample = solved_sample(self, equilibrium, key, int(periods), layout)
        if is_concrete(sample) and jnp.isnan(sample.yields[0]).any():
            self._explain_failure(equilibrium, layout)
            require_stationary(self)
        return sample

    def observing(self, *extras: ExtraObservation) -> Self:
        """Return a copy that also explains these series. Their parameters join the model's."""
        model = self
        for extra in extras:
            if not isinstance(extra, ExtraObservation):
                raise InputError(f"observing takes ExtraObservation objects, not {extra!r}.")
            series = (*self.observed_series, *(each.name for each in model.extra_observations))
            if extra.name in series or extra.labels().keys() & {*model.params, *model.options}:
                raise InputError(f"The model already uses the name {extra.name}. Choose another.")
            model = model._with_extras(*model.extra_observations, extra)
        solved = None
        with contextlib.suppress(NotImplementedError):
            solved = eqx.filter_eval_shape(type(model).solve, model)
        if extras and not getattr(getattr(solved, "model", None), "extra_observations", ()):
            raise InputError(
                "Extra observations need a model whose solve returns an equilibrium that keeps the "
                "model in a field called model."
            )
        return model

    @property
    def extra_observations(self) -> tuple[ExtraObservation, ...]:
        """The series attached by ``observing``."""
        return self._extras or ()

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name, without optional ones that were left out."""
        values = {name: self._value(name) for name in self.declarations()}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The other fields by name."""
        others = {"_extras", *self.declarations()}
        names = (field.name for field in dataclasses.fields(self))
        return {name: getattr(self, name) for name in names if name not in others}

    @property
    def settings(self) -> dict[str, Array]:
        """Those of the ``options`` that were declared with ``setting``, and have been set."""
        names = (field.name for field in dataclasses.fields(self) if "setting" in field.metadata)
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return a copy with some parameters or options changed, and checked."""
        changes, known = {**(values or {}), **named}, [*self.declarations(), *self.options]
        for name in changes:
            if name not in known:
                raise unknown_name("parameter", name, known)
        extras = []
        for extra in self.extra_observations:
            own = {f: changes.pop(n) for n, (f, _) in extra.labels().items() if n in changes}
            extras.append(dataclasses.replace(extra, **own))
        # Not dataclasses.replace: a subclass's own __init__ does not take the extra observations.
        fields = (f.name for f in dataclasses.fields(self) if f.init and f.name in known)
        return type(self)(**{n: getattr(self, n) for n in fields} | changes)._with_extras(*extras)

    def unchecked_replace(self, params: Mapping[str, Array]) -> Self:
        """Return a copy with other parameter arrays. Invalid values show only in ``is_valid``."""
        return eqx.tree_at(lambda model: [*map(model._value, params)], self, [*params.values()])

    def is_valid(self) -> Bool[Array, ""]:
        """Return whether every parameter meets its constraint. This works under ``jit``."""
        declarations = self.declarations()
        checks = [declarations[n].constraint.contains(v).all() for n, v in self.params.items()]
        return jnp.all(jnp.array(checks))

    def require_shapes(self, **shapes: tuple[int, ...]) -> None:
        """Refuse parameters of the wrong shape. Those not named must be single numbers."""
        self._check_values()
        for name in declared_fields(type(self)):
            value, shape = getattr(self, name), shapes.get(name, ())
            if value is not None and jnp.shape(value) != shape:
                expected = f"an array of shape {shape}" if shape else "one number"
                raise InputError(
                    f"Parameter {name} must be {expected}, not of shape {value.shape}."
                )

    def _value(self, name: str) -> Any:
        for extra in self.extra_observations:
            if name in (labels := extra.labels()):
                return getattr(extra, labels[name][0])
        return getattr(self, name)

    def _with_extras(self, *extras: ExtraObservation) -> Self:
        if not extras:
            return self
        model = copy.copy(self)
        object.__setattr__(model, "_extras", extras)
        return model

    def _explain_failure(self, equilibrium: Equilibrium, layout: Layout) -> None:
        """Raise the reason, if it lies in the model, why a result is not finite."""
        self.replace()
        equilibrium.require_ok()
        if system := getattr(equilibrium.observation_model(layout), "system", None):
            system.require_stationary()


def require_model(model: Any) -> None:
    """Refuse anything but a model."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Habitat.paper(), not {model!r}.")


def require_stationary(model: Model) -> None:
    """Raise ``SolveError`` for a model whose samples have no distribution to start from."""
    if not model.is_stationary():
        raise SolveError(
            "Samples cannot be simulated: the factors' transition matrix has an eigenvalue on or "
            "outside the unit circle. Estimate the model on a longer sample."
        )


def observed_data(model: Model, data: Panel) -> Panel:
    """Return ``model.observations(data)``, with the series of its extra observations too."""
    own, names = model.observations(data), [extra.name for extra in model.extra_observations]
    if own.kind not in model.rate_kinds:
        raise InputError(
            f"{type(model).__name__} needs zero-coupon yields, and these data are marked as "
            f"{own.kind} rates. If that mark is wrong, read them with kind='zero'."
        )
    if not names:
        return own
    return own.with_series(own.series | dict(zip(names, data.require_series(*names), strict=True)))


def layout_for(
    model: Model,
    maturities: Maturities | None,
    frequency: Frequency | None,
    start: Any = FIRST_DATE,
) -> Layout:
    """Return a layout, with the model's defaults for what is None."""
    years = model.default_maturities if maturities is None else in_years(maturities)
    period_length(frequency := frequency or model.default_frequency)
    first = jnp.asarray(bound("start", start, frequency).ordinal, int)
    return Layout(years, frequency, first, model.rate_kinds[0])


@contextlib.contextmanager
def already_solved(model: Model, equilibrium: Equilibrium) -> Iterator[None]:
    """Let an override's call of ``super().log_likelihood`` reuse this solution of this model."""
    token = _SOLVED.set((model, equilibrium))
    try:
        yield
    finally:
        _SOLVED.reset(token)


def solved_log_likelihood(model: Model, equilibrium: Equilibrium, data: Panel) -> Float[Array, ""]:
    """Return the log-likelihood given the solution, or NaN at an invalid point."""
    _, distribution, table, _ = equilibrium.observe(data)
    value = distribution.log_likelihood(table)
    return jnp.where(equilibrium.ok & model.is_valid(), value, jnp.nan)


@eqx.filter_jit
def _guarded_log_likelihood(model: Model, data: Panel) -> Float[Array, ""]:
    def log_density(inputs: tuple[Model, Panel]) -> Array:
        return solved_log_likelihood(inputs[0], inputs[0].solve(), inputs[1])

    return guarded((model, data), log_density=log_density)


@eqx.filter_jit
def solved_sample(
    model: Model, equilibrium: Equilibrium, key: PRNGKeyArray, periods: int, layout: Layout
) -> Panel:
    """Return a sample given the solution; it is NaN at an invalid point."""
    distribution, count = equilibrium.distribution(layout), len(layout.maturities)
    table = distribution.simulate(key, periods)
    series = {name: table[:, count + index] for index, name in enumerate(distribution.series)}
    # Blanked after the split, so that XLA can skip drawing the columns that a statistic ignores.
    valid = equilibrium.ok & model.is_valid()
    yields, series = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.nan), (table[:, :count], series)
    )
    labels: dict[str, Any] = {"frequency": layout.frequency, "series": series, "kind": layout.kind}
    return Panel(yields, layout.maturities, **labels).starting_at(layout.start)
