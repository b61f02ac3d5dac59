import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import tsm_jax as tsm
from tests.support.differences import central_differences
from tests.support.gaussian import Joint, data_with_holes, diagonal_blocks, random_system
from tsm_jax import statespace

PERIODS = 12
noise_kinds = pytest.mark.parametrize("correlated", [False, True])


def plain_log_likelihood(system, data):
    return statespace.kalman_filter(system, data).log_densities.sum()


@noise_kinds
@given(seed=st.integers(0, 10_000), scale=st.sampled_from([1e-9, 1e-4, 1.0, 1e6]))
def test_filter_and_smoother_match_the_joint_gaussian_at_any_scale(correlated, seed, scale):
    joint = Joint(random_system(seed, correlated=correlated), PERIODS)
    system = random_system(seed, correlated=correlated, scale=scale)
    data = data_with_holes(seed, PERIODS, 3)
    expected = joint.log_likelihood(data) - np.isfinite(data).sum() * np.log(scale)
    assert_allclose(statespace.log_likelihood(system, scale * data), expected, atol=1e-8)
    assert_allclose(plain_log_likelihood(system, scale * data), expected, atol=1e-8)

    smoothed, (mean, covariance) = (
        statespace.kalman_smoother(system, scale * data),
        joint.given(data),
    )
    assert_allclose(smoothed.mean.ravel() / scale, mean, atol=1e-8)
    assert_allclose(smoothed.covariance / scale**2, diagonal_blocks(covariance, 2), atol=1e-8)

    filtered = statespace.kalman_filter(system, scale * data)
    mean, covariance = joint.given(np.where(np.arange(PERIODS)[:, None] <= 7, data, np.nan))
    assert_allclose(filtered.mean[7] / scale, mean[14:16], atol=1e-8)
    assert_allclose(filtered.covariance[7] / scale**2, covariance[14:16, 14:16], atol=1e-8)


@noise_kinds
@pytest.mark.parametrize("scale", [1e-7, 1.0, 1e4])
def test_filter_and_smoother_match_statsmodels(correlated, scale):
    system, data = random_system(3, correlated=correlated), data_with_holes(3, PERIODS, 3)
    # statsmodels takes correlated noise once the shocks are added to the state.
    impact = system.observation_shocks if correlated else np.zeros((3, 3))
    theirs = KalmanSmoother(3, 5, 3, tolerance=0)
    theirs.bind(data)
    theirs["transition"] = np.pad(system.transition, (0, 3))
    theirs["selection"] = np.vstack([system.state_shocks, np.eye(3)])
    theirs["state_cov"] = np.eye(3)
    theirs["state_intercept"] = np.pad(system.state_intercept, (0, 3))
    theirs["design"] = np.hstack([system.design, impact])
    theirs["obs_intercept"] = np.array(system.observation_intercept)
    theirs["obs_cov"] = np.diag(system.noise_std**2)
    theirs.initialize_stationary()
    expected = theirs.smooth()

    system = random_system(3, correlated=correlated, scale=scale)
    filtered = statespace.kalman_filter(system, scale * data)
    smoothed = statespace.kalman_smoother(system, scale * data)
    jacobian = np.isfinite(data).sum(1) * np.log(scale)
    assert_allclose(filtered.log_densities + jacobian, expected.llf_obs, atol=1e-9)
    assert_allclose(filtered.innovations / scale, data - expected.forecasts.T, atol=1e-9)
    assert_allclose(filtered.mean / scale, expected.filtered_state[:2].T, atol=1e-9)
    assert_allclose(smoothed.mean / scale, expected.smoothed_state[:2].T, atol=1e-9)
    assert_allclose(
        smoothed.covariance / scale**2, expected.smoothed_state_cov[:2, :2].T, atol=1e-9
    )


@pytest.mark.parametrize(
    ("states", "series", "correlated"),
    [(1, 1, False), (2, 15, False), (3, 2, False), (6, 3, False), (1, 1, True), (4, 12, True)],
)
def test_the_quick_paths_match_the_plain_one_with_all_gradients(states, series, correlated):
    system, data = random_system(5, states, series, correlated), data_with_holes(5, PERIODS, series)
    quick, plain = (
        ravel_pytree(jax.jit(jax.value_and_grad(function, (0, 1)))(system, data))[0]
        for function in (statespace.log_likelihood, plain_log_likelihood)
    )
    assert_allclose(quick, plain, rtol=1e-8, atol=1e-9, equal_nan=False)


@noise_kinds
def test_gradient_matches_finite_differences_with_missing_data(correlated):
    point, unravel = ravel_pytree(random_system(7, correlated=correlated))
    data = data_with_holes(7, PERIODS, 3)
    function = jax.jit(lambda x: statespace.log_likelihood(unravel(x), data))
    assert_allclose(jax.grad(function)(point), central_differences(function, point), rtol=1e-6)


def test_hessian_of_the_quick_path_matches_finite_differences():
    point, unravel = ravel_pytree(random_system(8, 1, 2))
    data = data_with_holes(8, PERIODS, 2)
    gradient = jax.jit(jax.grad(lambda x: statespace.log_likelihood(unravel(x), data)))
    expected = central_differences(gradient, point)
    assert_allclose(jax.jit(jax.jacfwd(gradient))(point), expected, rtol=1e-6, atol=1e-7)


def test_the_quick_path_keeps_its_digits_when_noise_is_tiny():
    system = dataclasses.replace(random_system(9), noise_std=1e-6)
    data = np.array(statespace.simulate(system, jax.random.key(0), PERIODS).observations)
    # Rotate the third series into pure noise, so that the rest is well conditioned.
    rotation = np.linalg.qr(system.design, mode="complete")[0]
    rotated = (data - system.observation_intercept) @ rotation
    reduced = dataclasses.replace(
        system, design=(rotation.T @ system.design)[:2], observation_intercept=0, noise_std=1e-6
    )
    noise = jax.scipy.stats.norm.logpdf(rotated[:, 2], scale=1e-6).sum()
    expected = Joint(reduced, PERIODS).log_likelihood(np.asarray(rotated[:, :2])) + noise
    assert_allclose(statespace.log_likelihood(system, data), expected, atol=1e-6)


@noise_kinds
def test_an_unstable_lane_has_no_likelihood_and_spares_its_neighbour(correlated):
    system, data = random_system(1, correlated=correlated), data_with_holes(1, PERIODS, 3)

    def function(factor):
        changed = eqx.tree_at(lambda s: s.transition, system, factor * system.transition)
        return statespace.log_likelihood(changed, data)

    values, slopes = jax.vmap(jax.value_and_grad(function))(jnp.array([1.0, 2.0]))
    assert_allclose(values, [statespace.log_likelihood(system, data), -np.inf])
    assert slopes[0] != 0
    assert slopes[1] == 0


def test_an_exactly_observed_random_walk_from_a_given_start():
    system = tsm.StateSpace(
        transition=[[1]], state_shocks=[[2]], design=[[1]], initial_mean=1, initial_covariance=[[0]]
    )
    expected = jax.scipy.stats.norm.logpdf(np.array([2, -3]), scale=2).sum()
    assert_allclose(statespace.log_likelihood(system, np.array([[3.0], [0.0]])), expected)


def test_simulation_smoother_draws_have_the_joint_conditional_distribution():
    system, data = random_system(2, correlated=True), data_with_holes(2, 6, 3)
    draws = statespace.simulation_smoother(system, data, jax.random.key(0), 40_000)
    mean, covariance = Joint(system, 6).given(data)
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws.reshape(-1, 12) - mean).T)
    assert_allclose(white.mean(1), 0, atol=0.02)
    assert_allclose(np.cov(white), np.eye(12), atol=0.03)


def test_shapes_that_do_not_fit_are_refused_by_name():
    with pytest.raises(tsm.InputError, match="transition must have shape"):
        dataclasses.replace(random_system(0), transition=np.eye(3))
    with pytest.raises(tsm.InputError, match="observations must have shape"):
        statespace.log_likelihood(random_system(0), np.zeros((5, 4)))
    with pytest.raises(tsm.InputError, match="noise_std must be positive"):
        dataclasses.replace(random_system(0), noise_std=0)


def test_a_compiled_likelihood_may_close_over_its_data():
    data = np.random.default_rng(0).normal(size=(620, 5))

    def system(persistence):
        return tsm.StateSpace(
            transition=persistence * np.eye(4),
            state_shocks=np.eye(4, 6),
            design=np.ones((5, 4)),
            observation_shocks=persistence * np.eye(5, 6, 1),
        )

    compiled = jax.jit(lambda persistence: statespace.log_likelihood(system(persistence), data))
    assert_allclose(compiled(0.5), plain_log_likelihood(system(0.5), data), rtol=1e-12)
