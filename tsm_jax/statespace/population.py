"""What a system implies without data: moments, impulse responses, variance decompositions."""

from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.errors import require_count
from tsm_jax.numerics.linalg import solve_lyapunov
from tsm_jax.statespace.prediction import observation_covariance
from tsm_jax.statespace.system import StateSpace

_MAX_HORIZON = 1_000_000


class Moments(eqx.Module):
    """Stationary moments. ``autocovariance[j]`` is ``Cov(y_t, y_{t−j})``, noise included."""

    state_mean: Float[Array, " n"]
    state_covariance: Float[Array, "n n"]
    mean: Float[Array, " m"]
    autocovariance: Float[Array, "lags+1 m m"]

    @property
    def covariance(self) -> Float[Array, "m m"]:
        return self.autocovariance[..., 0, :, :]

    @property
    def std(self) -> Float[Array, " m"]:
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))


class Responses(eqx.Module):
    """Responses to a one-standard-deviation shock, from the period of impact (index 0) on."""

    states: Float[Array, "horizon+1 n k"]
    observations: Float[Array, "horizon+1 m k"]


@partial(jax.jit, static_argnames="lags")
def moments(system: StateSpace, lags: int = 0) -> Moments:
    """Population moments; NaN if the system is unstable."""
    require_count("lags", lags, 0, _MAX_HORIZON)
    covariance = system.stationary_covariance()
    mean = jnp.where(jnp.isnan(covariance).any(), jnp.nan, system.stationary_mean())
    with_state = covariance @ system.design.T  # Cov(x_t, y_t)
    if system.observation_shocks is not None:
        with_state += system.state_shocks @ system.observation_shocks.T
    lagged = system.design @ _propagate(system.transition, with_state, lags)[1:]
    return Moments(
        mean,
        covariance,
        system.observation_intercept + system.design @ mean,
        jnp.concatenate([observation_covariance(system, covariance)[None], lagged]),
    )


@partial(jax.jit, static_argnames="horizon")
def impulse_responses(system: StateSpace, horizon: int) -> Responses:
    """``F^h B`` for the states and ``Z F^h B`` for the observations, plus ``D`` on impact."""
    require_count("horizon", horizon, 0, _MAX_HORIZON)
    states = _propagate(system.transition, system.state_shocks, horizon)
    return Responses(states, (system.design @ states).at[0].set(system.observation_impact()))


@partial(jax.jit, static_argnames="horizon")
def variance_decomposition(system: StateSpace, horizon: int | None = None) -> Float[Array, "m k+1"]:
    """Each shock's share of the ``horizon``-step forecast-error variance of each series.

    The last column is the measurement error's share. With no horizon, the shares are of the
    unconditional variance.
    """
    if horizon is None:
        design = system.design @ system.transition

        def lagged_variance(shock: Float[Array, " n"]) -> Float[Array, " m"]:
            covariance = solve_lyapunov(system.transition, jnp.outer(shock, shock))
            return ((design @ covariance) * design).sum(1)

        variances = system.observation_impact() ** 2
        variances += jax.vmap(lagged_variance, 1, 1)(system.state_shocks)
    else:
        require_count("horizon", horizon, 1, _MAX_HORIZON)
        variances = (impulse_responses(system, horizon - 1).observations ** 2).sum(0)
    variances = jnp.column_stack([variances, system.noise_std**2])
    return variances / variances.sum(1, keepdims=True)


def _propagate(transition: Array, start: Array, steps: int) -> Array:
    """``F^h start`` for ``h = 0, …, steps``."""
    return jax.lax.scan(lambda x, _: (transition @ x, x), start, length=steps + 1)[1]
