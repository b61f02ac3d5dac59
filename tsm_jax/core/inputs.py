"""A linear Gaussian system whose states are also pushed by known inputs."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax.core.observation_model import Beliefs, LinearGaussian, ObservationModel, States, Table


class WithInputs(LinearGaussian):
    """The observation model of ``x_t = c + F x_{t−1} + u_t + B e_t``, where each ``u_t`` is known.

    The inputs' effect on the states is ``s_t = F s_{t−1} + u_t``, starting from zero. It is taken
    out of the data, so the likelihood is exact and as quick as without inputs. Expected rates and
    premia treat each input as a surprise, unless the equilibrium's own methods say otherwise.

    Attributes:
        inputs: A JAX function from a row of the table, counted from zero, to ``u_t``, of shape
            (states,). That row's date has the ordinal ``layout.start + row``. Forecasts ask for the
            rows after the sample.
    """

    inputs: Callable[[Int[Array, ""]], Float[Array, " n"]] = eqx.field(kw_only=True)

    filter_instead = ObservationModel.filter_instead

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        """Return the exact Gaussian log-likelihood of the table, as a scalar array."""
        return super().log_likelihood(table - self._effects(len(table))[1])

    def filter(self, table: Table) -> Beliefs:
        """Return the Kalman filter's mean and covariance of the state at each date."""
        on_states, on_columns = self._effects(len(table))
        mean, covariance = super().filter(table - on_columns)
        return Beliefs(mean + on_states, covariance)

    def smooth(self, table: Table) -> States:
        """Return the Kalman smoother's mean of the states, of shape (periods, states)."""
        on_states, on_columns = self._effects(len(table))
        return super().smooth(table - on_columns) + on_states

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        """Return one path from the simulation smoother, of shape (periods, states)."""
        on_states, on_columns = self._effects(len(table))
        return super().draw_states(table - on_columns, key) + on_states

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        """Return a simulated table of shape (periods, columns), measurement error included."""
        return super().simulate(key, periods) + self._effects(periods)[1]

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        """Return the exact mean and covariance of each of the next ``horizon`` rows."""
        past, future = jnp.split(self._effects(len(table) + horizon)[1], [len(table)])
        mean, covariance = super().forecast(table - past, horizon)
        return Beliefs(mean + future, covariance)

    def _effects(self, periods: int) -> tuple[States, Table]:
        transition = self.system.transition

        def step(effect: Array, row: Array) -> tuple[Array, Array]:
            push = self.inputs(row)  # Persistent errors are further states, which it leaves alone.
            return (transition @ effect + jnp.pad(push, (0, len(effect) - len(push))),) * 2

        path = jax.lax.scan(step, jnp.zeros(len(transition)), jnp.arange(periods))[1]
        return path, path @ self.system.design.T
