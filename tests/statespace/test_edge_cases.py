import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.gaussian import Joint, data_with_holes, diagonal_blocks, random_system
from tsm_jax import statespace


def test_masks_frames_and_panels_mean_the_same_on_every_call():
    system, data = random_system(0), np.array(data_with_holes(0, 6, 3))
    masked = np.ma.array(np.nan_to_num(data), mask=np.isnan(data))
    expected = Joint(system, 6).log_likelihood(data)
    for form in (data, masked, masked, pd.DataFrame(data), tsm.Panel(data, [1, 2, 3])):
        assert_allclose(statespace.log_likelihood(system, form), expected)
    with pytest.raises(tsm.InputError, match="must be numbers"):
        statespace.log_likelihood(system, pd.DataFrame(data).assign(date="2000"))


@pytest.mark.parametrize("series", [2, 16])
def test_a_singular_system_has_no_likelihood(series):
    for slope in np.arange(1, 10) / 10:
        design = np.r_[1, slope, np.ones(series - 2)][:, None]
        system = tsm.StateSpace(
            transition=[[0.9]],
            state_shocks=[[0.003]],
            design=design,
            observation_shocks=np.zeros((series, 1)),
            noise_std=np.r_[0, 0, np.full(series - 2, 0.001)],
        )
        data = np.full((5, 1), 0.002) * design.T
        assert statespace.log_likelihood(system, data) == -np.inf
        noisy = dataclasses.replace(system, noise_std=system.noise_std.at[1].set(1e-7))
        assert np.isfinite(statespace.log_likelihood(noisy, data))
        data[:, 1] = np.nan
        assert_allclose(
            statespace.log_likelihood(system, data), Joint(system, 5).log_likelihood(data)
        )


@pytest.mark.parametrize("width", [1e6, 1e9])
def test_a_wide_prior_smooths_to_the_least_squares_path(width):
    tau = 0.7 * np.array([0.25, 1, 2, 5, 10])
    slope, stds = -np.expm1(-tau) / tau, np.array([0.003, 0.004, 0.006])
    design = np.c_[np.ones(5), slope, slope - np.exp(-tau)]
    data = 0.03 + 0.001 * np.random.default_rng(0).normal(size=(6, 5))
    data[0, 1:] = np.nan
    system = tsm.StateSpace(
        transition=np.eye(3),
        state_shocks=np.diag(stds),
        design=design,
        noise_std=0.0005,
        initial_mean=0,
        initial_covariance=width * np.eye(3),
    )
    seen = ~np.isnan(data.ravel())
    measured = np.kron(np.eye(6), design)[seen] / 0.0005
    steps = np.kron(np.diff(np.eye(6), axis=0), np.diag(1 / stds))
    covariance = np.linalg.inv(measured.T @ measured + steps.T @ steps)
    smoothed = statespace.kalman_smoother(system, data)
    assert_allclose(
        smoothed.mean.ravel(), covariance @ measured.T @ data.ravel()[seen] / 0.0005, atol=1e-9
    )
    assert_allclose(smoothed.covariance, diagonal_blocks(covariance, 3), atol=1e-12)


@pytest.mark.parametrize("correlated", [False, True])
def test_an_appended_series_has_independent_noise(correlated):
    system = random_system(0, correlated=correlated)
    longer = system.with_series([[1.0, 0.0]], 0.5, 0.2)
    before, after = (jax.device_get(statespace.moments(each)) for each in (system, longer))
    assert_allclose(after.covariance[:3, :3], before.covariance)
    assert_allclose(after.mean[3], 0.5 + before.state_mean[0])
    assert_allclose(after.covariance[3, 3], before.state_covariance[0, 0] + 0.04)


def random_walk(width, **options):
    return tsm.StateSpace(
        transition=[[1.0]],
        state_shocks=[[0.003]],
        design=[[1.0], [0.6]],
        noise_std=0.001,
        initial_mean=0,
        initial_covariance=width * np.ones((1, 1)),
        **options,
    )


def test_a_batch_of_priors_shares_one_choice_of_filter():
    data = 0.003 * np.random.default_rng(0).normal(size=(5, 2))
    data[0] = np.nan

    def smoothed(width):
        result = statespace.kalman_smoother(random_walk(width), data)
        return result.mean.ravel(), result.covariance.ravel()

    widths = np.array([1e-5, 0.05, 0.2, 1e9])  # The choice changes between the middle two.
    alone = np.array([smoothed(width) for width in widths])
    batched = jax.jit(jax.vmap(smoothed))
    assert_allclose(np.stack(batched(widths), 1), alone, rtol=1e-7)
    assert "cond[" in str(batched.trace(widths).jaxpr)  # Not both filters and then a selection.


def test_a_start_said_to_be_stationary_compiles_nothing_for_a_wide_prior():
    for stationary in (False, True):
        system = random_walk(1e-5, initial_is_stationary=stationary).with_series([[1.0]], 0, 0.01)
        code = str(statespace.kalman_smoother.trace(system, np.zeros((5, 3))).jaxpr)
        assert ("qr[" in code) != stationary
