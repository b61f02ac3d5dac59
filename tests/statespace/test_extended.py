import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy import special, stats

import tsm_jax as tsm
from tests.support.differences import central_differences
from tests.support.gaussian import data_with_holes, random_system
from tsm_jax import statespace

PERIODS, KEY = 12, jax.random.key(0)
DATA, LINEAR = data_with_holes(1, PERIODS, 3), random_system(1)


def softly_bounded(design, drift, state, period):
    return drift * period + jax.nn.softplus(design @ state - drift * period)


def affine(intercept, design, state, period):
    return intercept + design @ state


def floored(state, period):
    return jnp.maximum(state.sum(keepdims=True), 0.05 * period)


def system_with(measure, **changes):
    names = "transition", "state_shocks", "state_intercept", "noise_std"
    fields = {name: getattr(LINEAR, name) for name in names}
    return statespace.NonlinearStateSpace(measure=measure, **fields | changes)


def bounded(prediction=True):
    return system_with(
        Partial(softly_bounded, LINEAR.design, 0.1),
        initial_mean=[0.3, -0.2],
        initial_covariance=[[2.0, 0.5], [0.5, 1.0]],
        initial_is_prediction=prediction,
    )


def textbook(system):
    """The filter and the Rauch-Tung-Striebel smoother, in NumPy with an analytic Jacobian."""
    system = jax.tree.map(np.asarray, system)
    transition, (design, drift) = system.transition, system.measure.args
    x, p, total, before, after = system.initial_mean, system.initial_covariance, 0, [], []
    for t, y in enumerate(DATA):
        if t or not system.initial_is_prediction:
            x = system.state_intercept + transition @ x
            p = transition @ p @ transition.T + system.state_shocks @ system.state_shocks.T
        before.append((x, p))
        if (seen := ~np.isnan(y)).any():
            gap = design[seen] @ x - drift * t
            h, v = (
                special.expit(gap)[:, None] * design[seen],
                y[seen] - drift * t - np.logaddexp(0, gap),
            )
            s = h @ p @ h.T + np.diag(system.noise_std[seen] ** 2)
            total += stats.multivariate_normal.logpdf(v, cov=s)
            gain = p @ h.T @ np.linalg.inv(s)
            x, p = x + gain @ v, p - gain @ h @ p
        after.append((x, p))
    smoothed = [after[-1]]
    for (x, p), (ahead, spread) in zip(after[-2::-1], before[:0:-1], strict=True):
        gain, later = p @ transition.T @ np.linalg.inv(spread), smoothed[0]
        smoothed.insert(0, (x + gain @ (later[0] - ahead), p + gain @ (later[1] - spread) @ gain.T))
    return total, after, smoothed


@pytest.mark.parametrize("prediction", [False, True])
def test_filter_smoother_and_draws_match_a_numpy_filter(prediction):
    system = bounded(prediction)
    total, *paths = textbook(system)
    filtered = statespace.extended_kalman_filter(system, DATA)
    smoothed = statespace.extended_kalman_smoother(system, DATA)
    assert_allclose(statespace.extended_log_likelihood(system, DATA), total, rtol=1e-11)
    assert_allclose(filtered.log_densities.sum(), total, rtol=1e-11)
    for ours, path in zip((filtered, smoothed), paths, strict=True):
        assert_allclose(ours.mean, [x for x, _ in path], atol=1e-10)
        assert_allclose(ours.covariance, [p for _, p in path], atol=1e-10)

    draws = statespace.extended_simulation_smoother(system, DATA, KEY, 20_000)
    std = np.sqrt([np.diag(p) for _, p in paths[1]])
    assert_allclose((draws.mean(0) - smoothed.mean) / std, 0, atol=0.03)
    assert_allclose(draws.std(0), std, rtol=0.02)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("log_likelihood", (DATA,)),
        ("kalman_filter", (DATA,)),
        ("kalman_smoother", (DATA,)),
        ("simulation_smoother", (DATA, KEY, 2)),
        ("simulate", (KEY, 5)),
        ("forecast", (DATA, 3)),
    ],
)
def test_a_linear_measure_gives_the_linear_results(name, arguments):
    system = system_with(Partial(affine, LINEAR.observation_intercept, LINEAR.design))
    ours = getattr(statespace, f"extended_{name}")(system, *arguments)
    linear = getattr(statespace, name)(LINEAR, *arguments)
    assert_allclose(ravel_pytree(ours)[0], ravel_pytree(linear)[0], atol=1e-10)


def test_derivatives_match_the_plain_form_and_finite_differences():
    point, unravel = ravel_pytree(bounded())
    quick = jax.jit(lambda x: statespace.extended_log_likelihood(unravel(x), DATA))
    plain = jax.jit(
        lambda x: statespace.extended_kalman_filter(unravel(x), DATA).log_densities.sum()
    )
    gradient = jax.jit(jax.grad(quick))
    assert_allclose(gradient(point), central_differences(quick, point), rtol=1e-6, atol=1e-7)
    # Only symmetric changes to the initial covariance have a meaning.
    ours, theirs = (
        eqx.tree_at(lambda s: s.initial_covariance, unravel(g), replace_fn=lambda c: c + c.T)
        for g in (gradient(point), jax.grad(plain)(point))
    )
    assert_allclose(ravel_pytree(ours)[0], ravel_pytree(theirs)[0], rtol=1e-8, atol=1e-10)
    curvature = jax.jit(jax.jacfwd(gradient))(point)
    assert_allclose(curvature, central_differences(gradient, point), rtol=1e-5, atol=1e-5)


def test_an_invalid_lane_has_no_likelihood_and_spares_its_neighbour():
    def function(factor, likelihood=statespace.extended_log_likelihood):
        return likelihood(dataclasses.replace(bounded(), noise_std=factor * LINEAR.noise_std), DATA)

    factors = jnp.array([1.0, 0.0])
    values, slopes = jax.vmap(jax.value_and_grad(function))(factors)
    assert_allclose(values, [textbook(bounded())[0], -np.inf])
    assert slopes[0] != 0
    assert slopes[1] == 0
    assert np.isnan(
        jax.vmap(lambda x: function(x, statespace.raw_extended_log_likelihood))(factors)[1]
    )


def test_a_forecast_has_the_moments_of_a_normal_censored_at_a_moving_bound():
    ahead = statespace.extended_forecast(
        system_with(Partial(floored), noise_std=[0.1]), DATA[:, :1], 4
    )
    bound = 0.05 * (PERIODS + np.arange(4))
    std = np.sqrt(ahead.state_covariance.sum((1, 2)))
    z = np.asarray((ahead.state_mean.sum(1) - bound) / std)
    first = z * stats.norm.cdf(z) + stats.norm.pdf(z)
    second = (1 + z**2) * stats.norm.cdf(z) + z * stats.norm.pdf(z)
    assert_allclose((ahead.mean[:, 0] - bound) / std, first, atol=2e-4)
    assert_allclose((ahead.covariance[:, 0, 0] - 0.01) / std**2, second - first**2, atol=1e-3)


def test_a_simulation_starts_at_the_prediction_and_counts_periods_from_zero():
    start = {"initial_mean": -1.0, "initial_covariance": np.zeros((2, 2))}
    system = system_with(Partial(floored), noise_std=[1e-12], initial_is_prediction=True, **start)
    sample = statespace.extended_simulate(system, KEY, 30)
    assert_allclose(sample.states[0], -1)
    expected = np.maximum(sample.states.sum(1), 0.05 * np.arange(30))
    assert_allclose(sample.observations[:, 0], expected, atol=1e-10)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measure": floored}, "Partial"),
        ({"measure": Partial(lambda x, t: x.sum())}, "must return a vector"),
        ({"measure": Partial(affine, 0.0, np.eye(3))}, "state of 2 entries"),
        ({"noise_std": [1.0, 1.0]}, "noise_std must be one number or 3"),
        ({"noise_std": [1.0, 0.0, 1.0]}, "noise_std must be positive"),
        ({"transition": np.eye(3)}, "transition must have shape"),
    ],
)
def test_bad_input_is_refused_by_name(changes, message):
    with pytest.raises(tsm.InputError, match=message):
        dataclasses.replace(bounded(), **changes)
