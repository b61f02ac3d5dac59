"""Persistent measurement errors, against statsmodels on the enlarged state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import tsm_jax as tsm
from tests.statespace.test_wide import assert_close, in_wide_form, stacked
from tsm_jax.core.observation_model import LinearGaussian
from tsm_jax.core.pricing_errors import PersistentErrors
from tsm_jax.statespace import persistent

pytestmark = pytest.mark.xdist_group("test_wide")

ROOTS = jnp.array([0.9, -0.4, 0.7, 0.0])  # The last column's error is independent.


def small_system(seed):
    random = np.random.default_rng(seed)
    return tsm.StateSpace(
        transition=[[0.9, 0.1], [-0.05, 0.6]],
        state_shocks=np.eye(2) + 0.3 * random.normal(size=(2, 2)),
        design=random.normal(size=(4, 2)),
        state_intercept=random.normal(size=2),
        observation_intercept=random.normal(size=4),
        noise_std=random.uniform(0.2, 1, 4),
    )


def sample(seed, holes):
    """Ragged at both ends, with gaps in the columns ``holes``."""
    random = np.random.default_rng(seed)
    table = random.normal(size=(30, 4))
    table[:7, 0] = table[:2, 2] = table[-3:, 1] = table[-1] = np.nan
    for column in holes:
        table[random.choice(np.arange(9, 25), 7, replace=False), column] = np.nan
    return table


def with_errors(system, roots=ROOTS, columns=(0, 1, 2)):
    chosen = np.array(columns)
    errors = persistent.ErrorStates(columns, roots[chosen], system.noise_std[chosen])
    return PersistentErrors.of(LinearGaussian(system), errors)


def by_statsmodels(system, roots, table):
    own, count, size = jax.device_get(system), len(roots), len(system.transition)
    smoother = KalmanSmoother(count, size + count, tolerance=0)
    smoother.bind(np.ascontiguousarray(table))
    variances = own.noise_std**2 * (1 - np.asarray(roots) ** 2)
    smoother["design"] = np.hstack([own.design, np.eye(count)])
    smoother["obs_intercept"] = own.observation_intercept
    smoother["transition"] = block_diag(own.transition, np.diag(roots))
    smoother["state_intercept"] = np.append(own.state_intercept, np.zeros(count))
    smoother["selection"] = np.eye(size + count)
    smoother["state_cov"] = block_diag(own.state_shocks @ own.state_shocks.T, np.diag(variances))
    smoother.initialize_stationary()
    return smoother.smooth()


@pytest.mark.parametrize(
    ("holes", "gaps"), [((0, 2, 3), None), ((3,), ()), ((0, 2, 3), (0, 2, 3))], ids=str
)
def test_likelihood_and_states_equal_statsmodels(holes, gaps):
    both = jax.jit(lambda own, table: (own.log_likelihood(table), own.smooth(table)))
    for seed in range(5):
        system, table = small_system(seed), sample(seed, holes)
        own, theirs = with_errors(system).knowing(gaps), by_statsmodels(system, ROOTS, table)
        assert (own.gaps is None) == (gaps is None)
        value, states = both(own, table)
        assert_allclose(value, theirs.llf_obs.sum(), rtol=1e-10)
        assert_allclose(states, theirs.smoothed_state[:2].T, atol=1e-9)
    assert persistent.columns_with_gaps(table) == holes


def test_a_broken_promise_of_gaps_gives_no_number():
    own, table = with_errors(small_system(0)).knowing(()), sample(0, (1,))
    assert np.isnan(jax.jit(PersistentErrors.log_likelihood)(own, table))


def test_quick_draws_have_the_smoothers_moments():
    system, table = small_system(0), sample(0, (0,))
    draw = jax.jit(jax.vmap(with_errors(system).knowing((0,)).draw_states, (None, 0)))
    paths = np.asarray(draw(table, jax.random.split(jax.random.key(0), 4000)))
    theirs = by_statsmodels(system, ROOTS, table)
    std = np.einsum("iit->ti", theirs.smoothed_state_cov[:2, :2]) ** 0.5
    assert_allclose((paths.mean(0) - theirs.smoothed_state[:2].T) / std, 0, atol=0.07)
    assert_allclose(paths.std(0), std, rtol=0.05)


def quick(inputs, table):
    return persistent.log_likelihood(*inputs, table, (0, 2))


def test_the_gradient_equals_finite_differences_on_a_cpu_and_in_the_gpu_form():
    inputs = stacked([(small_system(seed), ROOTS + 0.05) for seed in range(3)])
    tables = np.array([sample(seed, (0, 2)) for seed in range(3)])
    batched = jax.jit(jax.vmap(jax.value_and_grad(quick)))
    values, slopes = batched(inputs, tables)
    assert_close(in_wide_form(jax.jit(batched), inputs, tables), (values, slopes), 1e-10)
    flat, rebuild = ravel_pytree(inputs)
    for seed in range(3):
        step = 1e-6 * np.random.default_rng(seed).normal(size=len(flat))
        up, down = (batched(rebuild(flat + sign * step), tables)[0].sum() for sign in (1, -1))
        assert_allclose((up - down) / 2, ravel_pytree(slopes)[0] @ step, rtol=1e-6)


def test_a_three_factor_habitat_model_on_us_yields(data_dir):
    """The values come from a separate implementation of the model and its filter."""
    years = (1, 2, 3, 5, 7, 10)
    data = tsm.read_yields(data_dir / "us_zero_monthly.csv", maturities=years, start="1993-01")
    pull = np.array([[0.64, -0.64, 0], [0, 0.29, 0], [0, 0, 0.22]]) / 12
    correlations = np.array([[1, 0, 0.22], [0, 1, 0.59], [0.22, 0.59, 1]])
    system = tsm.StateSpace(
        transition=np.eye(3) - pull,
        state_shocks=np.diag([0.0076, 0.021, 0.01]) @ np.linalg.cholesky(correlations / 12),
        state_intercept=pull @ [0.0215, 0.0215, 0.044],
        design=[
            [0.7036451067, 0.2082997777, 0.09631397423],
            [0.4872373813, 0.2765952078, 0.2401584422],
            [0.3332935337, 0.2707795918, 0.3896432977],
            [0.15073319, 0.1785653726, 0.6391356162],
            [0.06205073942, 0.07891066935, 0.8043645966],
            [0.001924811241, -0.02350424036, 0.9397296166],
        ],
        observation_intercept=1e-4
        * np.array(
            [-5.940739934, -9.592268646, -10.5632216, -5.427177817, 6.143902289, 28.66415753]
        ),
        noise_std=0.0005,
    )
    table, value = data.select(end="2022-12").yields, jax.jit(PersistentErrors.log_likelihood)
    for root, expected in ((0.0, 11927.9496), (0.85, 12659.9772)):
        own = with_errors(system, jnp.full(6, root), tuple(range(6)))
        assert_allclose([value(own, table), value(own.knowing(()), table)], expected, atol=1e-4)
