"""What every solved model offers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsm_jax import statespace
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import SolveError
from tsm_jax.numerics.status import Status, is_concrete


class Equilibrium(eqx.Module):
    """A solved model. A subclass implements ``state_space``; the rest has defaults.

    If ``ok`` is false, asking for a result raises ``SolveError``, or gives NaN under ``jit``.
    """

    status: Int[Array, ""] = eqx.field(default=0, converter=jnp.asarray, kw_only=True)
    residual: Float[Array, ""] = eqx.field(default=0.0, converter=jnp.asarray, kw_only=True)

    state_names: ClassVar[Sequence[str] | None] = None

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
        self, maturities: Maturities, frequency: Frequency = "monthly", *, lags: int = 0
    ) -> statespace.Moments:
        """Population moments of the observed yields, measurement error included."""
        self.require_ok()
        return statespace.moments(self.state_space(in_years(maturities), frequency), lags)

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

    def decompose(
        self, data: Panel, maturities: Maturities | None = None
    ) -> dict[str, Float[Array, "periods m"]]:
        """Parts that sum to the fitted yields. By default, the intercept and each state's term."""
        states = self.smoothed_states(data)
        maturities = data.maturities if maturities is None else in_years(maturities)
        system = self.state_space(maturities, data.frequency)
        terms = {
            name: jnp.outer(states[:, index], system.design[:, index])
            for index, name in enumerate(self.names_of_states(states.shape[1]))
        }
        return {"intercept": jnp.tile(system.observation_intercept, (data.periods, 1)), **terms}

    def names_of_states(self, count: int) -> list[str]:
        """``state_names``, or ``state_1``, ``state_2``, … where a model gives none."""
        return list(self.state_names or (f"state_{index + 1}" for index in range(count)))
