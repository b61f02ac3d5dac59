"""What every solved model offers."""

import warnings
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.observation_model import Layout, LinearGaussian, ObservationModel, States, Table
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel, has_values
from tsm_jax.errors import EstimationWarning, InputError, SolveError, require_count
from tsm_jax.numerics.linalg import affine_path
from tsm_jax.numerics.status import Status, is_concrete

Parts = dict[str, Float[Array, "periods m"]]

_MOST_DRAWS = 10_000
_DRAWS_AT_ONCE = 50


class Observed(NamedTuple):
    """A sample with its observation model, and the names of the series that this leaves out."""

    layout: Layout
    distribution: ObservationModel
    table: Table
    left_out: tuple[str, ...]

    def columns(self, maturities: tuple[float, ...]) -> np.ndarray:
        """Return the table's column for each of these maturities."""
        return np.array([self.layout.maturities.index(maturity) for maturity in maturities])


class Equilibrium(eqx.Module):
    """A solved model. Keep the model that it solves in a field called ``model``.

    A subclass implements ``state_space`` if it is linear and Gaussian and explains only yields, and
    ``observation_model`` otherwise. Everything else has a default. If ``ok`` is false, asking for a
    result raises ``SolveError``, or gives NaN under ``jit``.

    Attributes:
        state_names: of the first states. Those past the last name are internal, and not reported.
        default_frequency: of ``moments``.
        failure_messages: the cause and remedy for each ``status`` of the model's own. Number those
            from 100.
        undefined_figures: the entries of ``describe`` that can be NaN without any failure.
        is_linear: False if ``state_space`` only approximates the yields. It then gives the loadings
            that reports draw, and moments are simulated.
    """

    status: Int[Array, ""] = eqx.field(default=0, converter=jnp.asarray, kw_only=True)
    residual: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray, kw_only=True)

    state_names: ClassVar[Sequence[str] | None] = None
    default_frequency: ClassVar[Frequency] = "monthly"
    failure_messages: ClassVar[Mapping[int, str]] = {}
    undefined_figures: ClassVar[tuple[str, ...]] = ()
    is_linear: ClassVar[bool] = True

    def __repr__(self) -> str:
        if not (has_values(self.status) and self.status.ndim == 0 and hasattr(self, "model")):
            return eqx.tree_pformat(self)
        state = "" if self.ok else f"\nNo equilibrium was found. {self.message}"
        return f"{type(self).__name__} of {self.model!r}{state}"

    def state_space(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> statespace.StateSpace:
        """Return the system whose observations are these yields, in decimals a year."""
        raise NotImplementedError(f"{type(self).__name__} does not implement state_space.")

    def observation_model(self, layout: Layout) -> ObservationModel:
        """Return how the layout's yields, and the model's other series, arise from the states."""
        return LinearGaussian(self.state_space(layout.maturities, layout.frequency))

    def yield_parts(self, states: States, layout: Layout) -> Parts:
        """Return named parts that sum to the layout's yields at these states, in decimals a year.

        By default they are the intercept and each state's term.
        """
        system = self.state_space(layout.maturities, layout.frequency)
        names = self.names_of_states(states.shape[1])
        terms = {name: jnp.outer(states[:, i], system.design[:, i]) for i, name in enumerate(names)}
        return {"intercept": jnp.tile(system.observation_intercept, (len(states), 1)), **terms}

    def expected_yields(
        self, state: Float[Array, " n"], maturity: float, periods: int, frequency: Frequency
    ) -> Float[Array, " periods+1"]:
        """Return the expected yield of this maturity 0, 1, …, ``periods`` periods after a state."""
        system = self.state_space((maturity,), frequency)
        path = affine_path(system.transition, system.state_intercept, state, periods)
        return system.observation_intercept[0] + path @ system.design[0]

    def premium_parts(self, states: States, layout: Layout) -> Parts:
        """Return ``expected_short_rate`` and ``term_premium`` at these states, in decimals a year.

        If ``yield_parts`` names both, the result is those parts, with any others that it has.
        Otherwise the premium is the yield less the expected short rate. Where ``yield_parts`` lacks
        that too, it is the mean expected one-period yield over the bond's life.
        """
        parts = self.yield_parts(states, layout)
        if {"expected_short_rate", "term_premium"} <= parts.keys():
            return parts
        expected = parts.get("expected_short_rate")
        if expected is None:
            step = period_length(layout.frequency)
            lives = np.round(np.array(layout.maturities) / step, 9)
            periods = np.arange(np.ceil(lives.max()))
            weights = np.clip(lives - periods[:, None], 0, 1) / lives
            path = jax.vmap(
                lambda state: self.expected_yields(state, step, len(periods) - 1, layout.frequency)
            )
            expected = path(states) @ weights
        return {"expected_short_rate": expected, "term_premium": sum(parts.values()) - expected}

    def linear_system(self, observed: Observed) -> statespace.StateSpace:
        """Return the system for responses and scenarios. Its first rows are the layout's yields.

        Its states must be those of the observation model, whose own system is the default.
        """
        if not isinstance(observed.distribution, LinearGaussian):
            raise InputError(
                "Responses and scenarios need yields that are linear in the states. Give "
                f"{type(self).__name__} a linear_system, if it has one."
            )
        return observed.distribution.system

    def shock_scales(self, observed: Observed, horizon: int) -> Float[Array, "horizon k"]:
        """Return each shock's size after the sample, relative to its size in ``linear_system``."""
        return jnp.ones((horizon, self.linear_system(observed).state_shocks.shape[1]))

    @property
    def warm_start(self) -> Any:
        """What ``solve(warm_start=...)`` takes at nearby parameters, or None."""
        return None

    @property
    def log_prior(self) -> Float[Array, ""]:
        """The log of any prior on what the model implies, rather than on its parameters."""
        return jnp.zeros(())

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """Return what ``tsm solve`` prints. Standard deviations exclude measurement error."""
        moments = self.moments(maturities, frequency)
        noise = self.state_space(in_years(maturities), frequency).noise_std
        return {"mean_yield": moments.mean, "yield_std": jnp.sqrt(moments.std**2 - noise**2)}

    def simulation_figures(self, key: PRNGKeyArray, periods: int) -> dict[str, Array]:
        """Return what ``tsm simulate`` reports of the sample with this key."""
        return {}

    def auxiliary_series(self, key: PRNGKeyArray, periods: int) -> dict[str, Array]:
        """Return more series of the sample with this key: moments use them, the likelihood not."""
        return {}

    def names_of_states(self, count: int) -> list[str]:
        """Return ``state_names``, or ``state_1``, ``state_2``, … where a model gives none."""
        return list(self.state_names or (f"state_{index + 1}" for index in range(count)))

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status in words, with a remedy."""
        code = int(self.status)
        known = {status.value: status.message for status in Status} | dict(self.failure_messages)
        return known.get(code, f"The solver's status is {code}.")

    def require_ok(self) -> None:
        """Raise ``SolveError`` if the solve failed. Under ``jit`` this does nothing."""
        if is_concrete(self.status) and int(self.status) != Status.OK:
            raise SolveError(f"No equilibrium was found. {self.message}")

    def moments(
        self, maturities: Maturities, frequency: Frequency | None = None, *, lags: int = 0
    ) -> statespace.Moments:
        """Return population moments of the observed yields, measurement error included."""
        self.require_ok()
        if not self.is_linear:
            raise InputError("This model's yields have no moments in closed form. Simulate them.")
        system = self.state_space(in_years(maturities), frequency or self.default_frequency)
        return statespace.moments(system, lags)

    def distribution(self, layout: Layout) -> ObservationModel:
        """Return ``observation_model``, with the extra observations attached to the model."""
        own, extras = self.observation_model(layout), _declared(self, "extra_observations", ())
        if not extras:
            return own
        return own.with_series(
            tuple(extra.name for extra in extras),
            _Extras(self, extras, layout.frequency),
            jnp.stack([extra.noise for extra in extras]),
        )

    def observe(self, data: Panel, also: tuple[float, ...] = ()) -> Observed:
        """Return the data as a table with their distribution, and empty columns for ``also``."""
        self.require_ok()
        layout = Layout.of(data, also)
        distribution = self.distribution(layout)
        yields = data.yields
        if added := len(layout.maturities) - len(data.maturities):
            yields = jnp.pad(yields, ((0, 0), (0, added)), constant_values=jnp.nan)
        series = data.require_series(*distribution.series)
        table = jnp.column_stack([yields, *series]) if series else yields
        declared = _declared(self, "observed_series", data.series)
        left_out = tuple(n for n in declared if n in data.series and n not in distribution.series)
        return Observed(layout, distribution, table, left_out)

    def filtered_states(self, data: Panel) -> States:
        """Return the expected state at each date, given the data up to that date."""
        return self._reported(data, "filtered", None)

    def smoothed_states(self, data: Panel) -> States:
        """Return the expected state at each date, given the whole sample."""
        return self._reported(data, "smoothed", None)

    def draw_states(self, data: Panel, key: PRNGKeyArray) -> States:
        """Return one path of the states from their distribution given the whole sample."""
        return self._reported(data, "drawn", key)

    def decompose(
        self, data: Panel, maturities: Maturities | None = None, *, filtered: bool = False
    ) -> Parts:
        """Return parts that sum to the fitted yields, at the smoothed or the filtered states."""
        self.require_ok()
        years = data.maturities if maturities is None else in_years(maturities)
        parts, left_out = _decompose(self, data, years, "filtered" if filtered else "smoothed")
        warn_of_series(left_out)
        return parts

    def fitted(self, data: Panel) -> Float[Array, "periods m"]:
        """Return the data's own rates at the smoothed states, without measurement error."""
        return sum(self.decompose(data).values(), jnp.zeros(()))

    def draw_decomposition(
        self, data: Panel, key: PRNGKeyArray, draws: int, maturities: Maturities | None = None
    ) -> dict[str, Float[Array, "draws periods m"]]:
        """Return the same parts at state paths drawn by the simulation smoother."""
        self.require_ok()
        require_count("draws", draws, 1, _MOST_DRAWS)
        years = data.maturities if maturities is None else in_years(maturities)
        parts, left_out = _draw_decomposition(self, data, key, int(draws), years)
        warn_of_series(left_out)
        return parts

    def forecast_yields(
        self, data: Panel, horizon: int, maturities: Maturities | None = None
    ) -> tuple[Float[Array, "horizon m"], Float[Array, "horizon m"]]:
        """Return the means and standard deviations of observed yields after the sample."""
        years = data.maturities if maturities is None else in_years(maturities)
        observed = self.observe(data, years)
        warn_of_series(observed.left_out)
        mean, covariance = observed.distribution.forecast(observed.table, horizon)
        columns = observed.columns(years)
        return mean[:, columns], jnp.sqrt(covariance[:, columns, columns])

    def _reported(self, data: Panel, kind: "_Kind", key: PRNGKeyArray | None) -> States:
        observed = self.observe(data)
        warn_of_series(observed.left_out)
        states = _states(observed, kind, key)
        return states[:, : len(self.names_of_states(states.shape[1]))]


_Kind = Literal["filtered", "smoothed", "drawn"]


def warn_of_series(left_out: tuple[str, ...]) -> None:
    """Warn that a model's states and forecasts ignore these series of its own."""
    if left_out:
        warnings.warn(
            f"States, decompositions and forecasts leave out the series {', '.join(left_out)}. To "
            "include a series, put it in the equilibrium's observation_model.",
            EstimationWarning,
            stacklevel=3,
        )


def _declared(equilibrium: Equilibrium, name: str, default: Any) -> Any:
    """An attribute of the equilibrium's model, which released models need not have kept."""
    return getattr(getattr(equilibrium, "model", None), name, default)


class _Extras(eqx.Module):
    equilibrium: Equilibrium
    extras: tuple
    frequency: Frequency = eqx.field(static=True)

    def __call__(self, state: Float[Array, " n"]) -> Float[Array, " k"]:
        return jnp.stack([e.measure(self.equilibrium, self.frequency, state) for e in self.extras])


def _states(observed: Observed, kind: _Kind, key: Any) -> States:
    _, distribution, table, _ = observed
    if kind == "drawn":
        return distribution.draw_states(table, key)
    return distribution.filter(table).mean if kind == "filtered" else distribution.smooth(table)


def _parts(
    equilibrium: Equilibrium, observed: Observed, years: tuple, kind: _Kind, key: Any
) -> OrderedDict:
    parts = equilibrium.yield_parts(_states(observed, kind, key), observed.layout)
    # A plain dict would come back from jit in alphabetical order.
    return OrderedDict((name, part[:, observed.columns(years)]) for name, part in parts.items())


@eqx.filter_jit
def _decompose(equilibrium: Equilibrium, data: Panel, years: tuple, kind: _Kind) -> tuple:
    observed = equilibrium.observe(data, years)
    return _parts(equilibrium, observed, years, kind, None), observed.left_out


@eqx.filter_jit
def _draw_decomposition(
    equilibrium: Equilibrium, data: Panel, key: PRNGKeyArray, draws: int, years: tuple
) -> tuple:
    observed, size = equilibrium.observe(data, years), min(draws, _DRAWS_AT_ONCE)
    draw = jax.vmap(lambda key: _parts(equilibrium, observed, years, "drawn", key))
    blocks = jax.lax.map(draw, jax.random.split(key, (-(-draws // size), size)))
    parts = jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2)[:draws], blocks)
    return parts, observed.left_out
