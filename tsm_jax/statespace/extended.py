"""The extended Kalman filter and what follows from it.

The measurement is linearised at the one-step prediction ``x̂_t``, as in Wu and Xia (2016):
``y_t ≈ h(x̂_t) + H_t (x_t − x̂_t) + σ η_t``, where ``H_t`` is the Jacobian of ``h`` there.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.errors import require_count
from tsm_jax.numerics.status import guarded
from tsm_jax.statespace.collapsed import MAX_STATES
from tsm_jax.statespace.filtering import Equations, Filtered, Pass, run_filter
from tsm_jax.statespace.information import information_log_likelihood
from tsm_jax.statespace.nonlinear import NonlinearStateSpace
from tsm_jax.statespace.observations import Observations, converts_observations
from tsm_jax.statespace.prediction import LARGEST_COUNT, Forecast, Sample, draw_path, run_forecast
from tsm_jax.statespace.quadrature import transformed_moments
from tsm_jax.statespace.smoothing import Smoothed, smooth


@converts_observations
@jax.jit
def extended_kalman_filter(system: NonlinearStateSpace, observations: Observations) -> Filtered:
    """Run the extended Kalman filter, which linearises the measurement in each period.

    It uses ``y_t ≈ h(x̂_t) + H_t (x_t − x̂_t) + σ η_t``, where ``H_t`` is the Jacobian of ``h`` at
    the one-step prediction ``x̂_t`` (Wu and Xia 2016).

    Args:
        system: The system with a nonlinear measurement.
        observations: The data, with shape (periods, m) and NaN for a missing value.

    Returns:
        The approximate mean (periods, n) and covariance (periods, n, n) of ``x_t`` given
        ``y_1, …, y_t``, with the forecast errors and log densities. An invalid system gives NaN.
    """
    return _forward(system, system.checked(observations)).filtered


@converts_observations
@jax.jit
def extended_log_likelihood(
    system: NonlinearStateSpace, observations: Observations
) -> Float[Array, ""]:
    """Return ``Σ_t log N(y_t; h(x̂_t), H_t P_t H_t' + diag(σ²))`` over the values that are not NaN.

    ``x̂_t`` and ``P_t`` are the filter's one-step predictions (Wu and Xia 2016). An invalid system
    has −inf and a zero gradient.
    """
    return guarded(
        (system, observations), log_density=lambda pair: raw_extended_log_likelihood(*pair)
    )


@converts_observations
@jax.jit
def raw_extended_log_likelihood(
    system: NonlinearStateSpace, observations: Observations
) -> Float[Array, ""]:
    """Return ``extended_log_likelihood``, but NaN for an invalid system."""
    data = system.checked(observations)
    if len(system.transition) <= MAX_STATES and not system.errors_are_states:
        return information_log_likelihood(system, data)
    return _forward(system, data).filtered.log_densities.sum()


@converts_observations
@jax.jit
def extended_kalman_smoother(system: NonlinearStateSpace, observations: Observations) -> Smoothed:
    """Return the approximate mean and covariance of each state given all the observations.

    This is ``kalman_smoother`` for the filter's linearisation, which is not revised.
    """
    return smooth(_forward(system, system.checked(observations)))


@converts_observations
@partial(jax.jit, static_argnames="draws")
def extended_simulation_smoother(
    system: NonlinearStateSpace, observations: Observations, key: PRNGKeyArray, draws: int = 1
) -> Float[Array, "draws periods n"]:
    """Return state paths of shape (draws, periods, n), from the smoother's normal approximation.

    This is Durbin and Koopman's (2002) method for the system as linearised on the data.
    """
    require_count("draws", draws, 0, LARGEST_COUNT)
    data = system.checked(observations)
    forward, seen = _forward(system, data), ~jnp.isnan(data)
    lagged = jnp.vstack([system.initial_state()[0], forward.filtered.mean[:-1]])
    equations, (points, values, slopes) = jax.vmap(partial(_linearised, system))(
        lagged, jnp.arange(len(data))
    )

    def equations_at(_: Array, row: Array) -> Equations:
        return jax.tree.map(lambda each: each[row], equations)

    def smoothing_error(key: PRNGKeyArray) -> Array:
        states, _, noise = draw_path(system, key, len(data), system.initial_is_prediction)
        sample = values + jnp.einsum("tmn,tn->tm", slopes, states - points) + noise
        return states - smooth(run_filter(system, equations_at, sample, seen, jnp.array(True))).mean

    return smooth(forward).mean[None] + jax.vmap(smoothing_error)(jax.random.split(key, draws))


@partial(jax.jit, static_argnames="periods")
def extended_simulate(system: NonlinearStateSpace, key: PRNGKeyArray, periods: int) -> Sample:
    """Return ``periods`` simulated states, and observations ``h(x_t) + σ η_t`` with the exact h."""
    require_count("periods", periods, 0, LARGEST_COUNT)
    states, _, noise = draw_path(system, key, periods, system.initial_is_prediction)
    return Sample(
        states, jax.vmap(lambda x, row: system.measure(x, row))(states, jnp.arange(periods)) + noise
    )


@converts_observations
@partial(jax.jit, static_argnames="horizon")
def extended_forecast(
    system: NonlinearStateSpace, observations: Observations, horizon: int
) -> Forecast:
    """Return the moments of states and observations 1, …, ``horizon`` periods after the sample.

    The observations have mean ``E h(x)`` and covariance ``Var h(x) + diag(σ²)``, integrated over
    the state's normal forecast by a fixed rule. ``measure`` gets the rows that follow the data.
    """

    def observed(mean: Array, covariance: Array, _: Array, row: Array) -> tuple[Array, Array]:
        mean, covariance = transformed_moments(lambda x: system.measure(x, row), mean, covariance)
        return mean, covariance + jnp.diag(system.noise_std**2)

    return run_forecast(system, extended_kalman_filter(system, observations), horizon, observed)


def _forward(system: NonlinearStateSpace, data: Float[Array, "periods m"]) -> Pass:
    valid = (system.noise_std**2 > 0).all() | system.errors_are_states
    return run_filter(
        system, lambda *at: _linearised(system, *at)[0], data, ~jnp.isnan(data), valid
    )


def _linearised(system: NonlinearStateSpace, lagged: Array, row: Array) -> tuple[Equations, tuple]:
    """One period's equations given the last filtered mean, and then ``x̂``, ``h(x̂)`` and ``H``."""
    intercept, transition, shocks = system.state_intercept, system.transition, system.state_shocks
    if system.initial_is_prediction:  # The first step then leaves the state as it is.
        intercept, shocks = jnp.where(row == 0, 0, intercept), jnp.where(row == 0, 0, shocks)
        transition = jnp.where(row == 0, jnp.eye(len(transition)), transition)
    point = intercept + transition @ lagged
    value, slopes = system.linearised(point, row)
    design = slopes @ transition
    measured = value - design @ lagged, design, slopes @ shocks, system.noise_std**2
    return Equations(intercept, transition, shocks, *measured), (point, value, slopes)
