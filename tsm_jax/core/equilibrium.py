"""What every solved model offers."""

from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import SolveError, require_count
from tsm_jax.numerics.status import Status, is_concrete
from tsm_jax.statespace.likelihood import raw_log_likelihood

_MOST_DRAWS = 10_000
_DRAWS_AT_ONCE = 50


class Equilibrium(eqx.Module):
    """A solved model. A subclass implements ``state_space``; the rest has defaults.

    If ``ok`` is false, asking for a result raises ``SolveError``, or gives NaN under ``jit``.
    """

    status: Int[Array, ""] = eqx.field(default=0, converter=jnp.asarray, kw_only=True)
    residual: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray, kw_only=True)

    state_names: ClassVar[Sequence[str] | None] = None
    _frequency: ClassVar[Frequency] = "monthly"
    undefined_figures: ClassVar[tuple[str, ...]] = ()  # Entries of ``describe`` that can be NaN.

    def state_space(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> statespace.StateSpace:
        """The system whose observations are the yields at these maturities, in decimals a year."""
        raise NotImplementedError(f"{type(self).__name__} does not implement state_space.")

    @property
    def warm_start(self) -> Any:
        """What ``solve(warm_start=...)`` takes at nearby parameters, or None."""
        return None

    @property
    def log_prior(self) -> Float[Array, ""]:
        """The log of any prior on what the model implies, rather than on its parameters."""
        return jnp.zeros(())

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status in words, with a remedy."""
        return Status(int(self.status)).message

    def require_ok(self) -> None:
        """Raise ``SolveError`` if the solve failed. Under ``jit`` this does nothing."""
        if is_concrete(self.status) and int(self.status) != Status.OK:
            raise SolveError(f"No equilibrium was found. {self.message}")

    def moments(
        self, maturities: Maturities, frequency: Frequency | None = None, *, lags: int = 0
    ) -> statespace.Moments:
        """Population moments of the observed yields, measurement error included."""
        self.require_ok()
        system = self.state_space(in_years(maturities), frequency or self._frequency)
        return statespace.moments(system, lags)

    def describe(
        self, maturities: Maturities, frequency: Frequency = "monthly"
    ) -> dict[str, Array]:
        """The figures that ``tsm solve`` prints. Standard deviations exclude measurement error."""
        moments = self.moments(maturities, frequency)
        noise = self.state_space(in_years(maturities), frequency).noise_std
        return {"mean_yield": moments.mean, "yield_std": jnp.sqrt(moments.std**2 - noise**2)}

    def smoothed_states(self, data: Panel) -> Float[Array, "periods n"]:
        """The expected state at each date, given the whole sample."""
        self.require_ok()
        system = self.state_space(data.maturities, data.frequency)
        return statespace.kalman_smoother(system, data.yields).mean

    def draw_states(self, data: Panel, key: PRNGKeyArray) -> Float[Array, "periods n"]:
        """One path of the states from their distribution given the whole sample."""
        self.require_ok()
        system = self.state_space(data.maturities, data.frequency)
        return statespace.simulation_smoother(system, data.yields, key)[0]

    def decompose(
        self, data: Panel, maturities: Maturities | None = None
    ) -> dict[str, Float[Array, "periods m"]]:
        """Parts that sum to the fitted yields, given the whole sample."""
        self.require_ok()
        return _decompose(
            self, data, data.maturities if maturities is None else in_years(maturities)
        )

    def draw_decomposition(
        self, data: Panel, key: PRNGKeyArray, draws: int, maturities: Maturities | None = None
    ) -> dict[str, Float[Array, "draws periods m"]]:
        """The same parts at state paths drawn by the simulation smoother."""
        self.require_ok()
        require_count("draws", draws, 1, _MOST_DRAWS)
        years = data.maturities if maturities is None else in_years(maturities)
        return _draw_decomposition(self, data, key, int(draws), years)

    def _log_likelihood(self, data: Panel) -> Float[Array, ""]:
        return raw_log_likelihood(self.state_space(data.maturities, data.frequency), data.yields)

    def _sample(
        self, key: PRNGKeyArray, periods: int, maturities: tuple[float, ...], frequency: Frequency
    ) -> tuple[Float[Array, "periods m"], dict[str, Array]]:
        """Observed yields, and any other observed series."""
        system = self.state_space(maturities, frequency)
        return statespace.simulate(system, key, periods).observations, {}

    def _forecast(
        self, data: Panel, horizon: int, maturities: tuple[float, ...]
    ) -> tuple[Float[np.ndarray, "horizon m"], Float[np.ndarray, "horizon m"]]:
        """The means and standard deviations of observed yields after the sample."""
        both = tuple(dict.fromkeys(data.maturities + maturities))
        yields = data.to_frame().reindex(columns=both).to_numpy()
        ahead = statespace.forecast(self.state_space(both, data.frequency), yields, horizon)
        columns = [both.index(maturity) for maturity in maturities]
        variances = np.diagonal(np.asarray(ahead.covariance), axis1=1, axis2=2)
        return np.asarray(ahead.mean)[:, columns], np.sqrt(variances)[:, columns]

    def simulation_figures(self, key: PRNGKeyArray, periods: int) -> dict[str, Array]:
        """What ``tsm simulate`` reports of the sample with this key."""
        return {}

    def _parts(self, data: Panel, maturities: tuple, key: PRNGKeyArray | None) -> dict[str, Array]:
        """The parts of the yields at the smoothed states, or with a key at a draw of them."""
        system, split = self._latent_system(data, maturities)
        if key is None:
            return split(statespace.kalman_smoother(system, data.yields).mean)
        return split(statespace.simulation_smoother(system, data.yields, key)[0])

    def _latent_system(
        self, data: Panel, maturities: tuple[float, ...]
    ) -> tuple[statespace.StateSpace, Callable[[Array], dict[str, Array]]]:
        """The system to smooth, and the parts of the yields as a function of its states.

        By default they are the intercept and each state's term.
        """
        wanted = self.state_space(maturities, data.frequency)

        def split(states: Array) -> dict[str, Array]:
            names = self.names_of_states(states.shape[1])
            terms = {
                name: jnp.outer(states[:, i], wanted.design[:, i]) for i, name in enumerate(names)
            }
            return {"intercept": jnp.tile(wanted.observation_intercept, (len(states), 1)), **terms}

        return self.state_space(data.maturities, data.frequency), split

    def names_of_states(self, count: int) -> list[str]:
        """``state_names``, or ``state_1``, ``state_2``, … where a model gives none."""
        return list(self.state_names or (f"state_{index + 1}" for index in range(count)))


@eqx.filter_jit
def _decompose(equilibrium: Equilibrium, data: Panel, maturities: tuple[float, ...]) -> OrderedDict:
    # A plain dict would come back from jit in alphabetical order.
    return OrderedDict(equilibrium._parts(data, maturities, None))


@eqx.filter_jit
def _draw_decomposition(
    equilibrium: Equilibrium, data: Panel, key: PRNGKeyArray, draws: int, maturities: tuple
) -> OrderedDict:
    def draw(key: PRNGKeyArray) -> OrderedDict:
        return OrderedDict(equilibrium._parts(data, maturities, key))

    size = min(draws, _DRAWS_AT_ONCE)
    keys = jax.random.split(key, (-(-draws // size), size))
    blocks = jax.lax.map(jax.vmap(draw), keys)
    return jax.tree.map(lambda part: jax.lax.collapse(part, 0, 2)[:draws], blocks)
