import jax
import numpy as np
from numpy.testing import assert_allclose

from tests.support.gaussian import Joint, data_with_holes, diagonal_blocks, random_system
from tsm_jax import statespace

SYSTEM = random_system(4, correlated=True)


def test_moments_match_the_joint_gaussian():
    joint, moments = Joint(SYSTEM, 4), statespace.moments(SYSTEM, lags=3)
    assert_allclose(moments.mean, joint.y_mean[:3])
    assert_allclose(moments.state_covariance, joint.x[:2] @ joint.x[:2].T)
    assert_allclose(moments.autocovariance.reshape(12, 3), joint.y @ joint.y[:3].T)


def test_simulated_samples_have_the_joint_distribution_from_the_first_period():
    keys, joint = jax.random.split(jax.random.key(0), 40_000), Joint(SYSTEM, 3)
    samples = jax.vmap(lambda key: statespace.simulate(SYSTEM, key, 3))(keys)
    draws = np.hstack([samples.states.reshape(-1, 6), samples.observations.reshape(-1, 9)])
    loading, mean = np.vstack([joint.x, joint.y]), np.hstack([joint.x_mean, joint.y_mean])
    white = np.linalg.solve(np.linalg.cholesky(loading @ loading.T), (draws - mean).T)
    assert_allclose(white.mean(1), 0, atol=0.02)
    assert_allclose(np.cov(white), np.eye(15), atol=0.03)


def test_forecasts_are_conditional_moments():
    data = data_with_holes(0, 8, 3)
    ahead = statespace.forecast(SYSTEM, data, 4)
    mean, covariance = Joint(SYSTEM, 12).given(np.vstack([data, np.full((4, 3), np.nan)]), of="y")
    assert_allclose(ahead.mean.ravel(), mean[24:])
    assert_allclose(ahead.covariance, diagonal_blocks(covariance, 3)[8:])


def test_responses_are_the_loadings_on_the_first_period_shocks():
    joint, responses = Joint(SYSTEM, 5), statespace.impulse_responses(SYSTEM, 4)
    assert_allclose(responses.states.reshape(10, 3), joint.x[:, 2:5])
    assert_allclose(responses.observations.reshape(15, 3), joint.y[:, 2:5])


def test_variance_shares_count_each_shock_since_the_forecast():
    squares = Joint(SYSTEM, 3).y[6:, 2:].reshape(3, 3, 6) ** 2
    variances = np.column_stack([squares[..., :3].sum(1), squares[..., 3:].sum((1, 2))])
    expected = variances / variances.sum(1, keepdims=True)
    assert_allclose(statespace.variance_decomposition(SYSTEM, 3), expected)
    distant = statespace.variance_decomposition(SYSTEM, 400)
    assert_allclose(statespace.variance_decomposition(SYSTEM), distant)
