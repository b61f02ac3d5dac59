"""The sampler's state draws and the bands, against the dense normal law of a one-factor model."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import tsm_jax as tsm
from tests.sampling.models import assert_follows, quietly
from tests.support.models import ONE_FACTOR
from tsm_jax.sampling import gibbs
from tsm_jax.sampling.density import site_at
from tsm_jax.sampling.request import posterior_density

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
PERIODS, YEARS = 12, np.array([1.0, 5.0])
YIELDS = np.random.default_rng(0).normal(0.03, 0.003, (PERIODS, 1)) + np.array([0.001, 0.0])
YIELDS[3, 0] = np.nan
DATA = tsm.Panel(YIELDS, YEARS.tolist())


def given_yields(loadings):
    """The law of ``loadings @ (mean, states to one period past the sample)``, under a flat mean."""
    seen = ~np.isnan(YIELDS.ravel())
    states = linalg.toeplitz(0.8 ** np.arange(PERIODS + 1)) * 0.003**2 / (1 - 0.8**2)
    slopes = np.kron(np.eye(PERIODS, PERIODS + 1), np.exp(-0.1 * YEARS)[:, None])
    design = np.column_stack([np.ones(2 * PERIODS), slopes])[seen] / 0.001
    covariance = np.linalg.inv(design.T @ design + linalg.block_diag(0, np.linalg.inv(states)))
    mean = covariance @ design.T @ YIELDS.ravel()[seen] / 0.001
    return loadings @ mean, np.sqrt(np.diag(loadings @ covariance @ loadings.T))


UNIT = np.eye(PERIODS + 2)
MEAN_LAW = stats.norm(*np.ravel(given_yields(UNIT[:1])))


@pytest.fixture(scope="module")
def fit():
    fixed = ["persistence", "volatility", "noise"]
    return quietly(tsm.fit, ONE_FACTOR, DATA, fixed=fixed, starts=1)


@pytest.fixture(scope="module")
def posterior(fit):
    return quietly(tsm.sample, fit, key=KEY, sampler="gibbs", chains=2, draws=400, warmup=100)


def test_gibbs_recovers_the_posterior_of_the_mean(posterior):
    assert posterior.min_ess_bulk > 200
    assert_follows(posterior.draws["mean"], MEAN_LAW, posterior.min_ess_bulk)


def test_gibbs_needs_only_the_exact_system_of_an_observation_model(fit, posterior):
    class Wrapped(tsm.ObservationModel):
        inner: tsm.LinearGaussian

        @property
        def exact_system(self):
            return self.inner.system

        def log_likelihood(self, table):
            return self.inner.log_likelihood(table)

    class Solved(type(fit.equilibrium)):
        def observation_model(self, layout):
            return Wrapped(super().observation_model(layout))

    class Own(type(fit.model)):
        def solve(self, *, warm_start=None):
            return Solved(self)

    own = dataclasses.replace(fit, model=Own(**fit.params))
    short = quietly(tsm.sample, own, key=KEY, sampler="gibbs", chains=2, draws=10, warmup=100)
    assert_allclose(short.draws, posterior.draws.query("draw < 10"), rtol=1e-6)


def test_sweeps_alone_move_and_keep_the_posterior(fit):
    density, points = posterior_density(fit), MEAN_LAW.rvs((4000, 1), random_state=0) / 0.01

    def sweeps(key, point):
        def step(site, key):
            return gibbs.sweep(density, DATA, key, site, np.eye(1), np.array([0.05]))[0], None

        start = site_at(density, DATA, point, None)
        return jax.lax.scan(step, start, jax.random.split(key, 100))[0].evaluation.estimates

    ends = jax.jit(jax.vmap(sweeps))(jax.random.split(KEY, 4000), points)
    assert np.corrcoef(ends[:, 0], points[:, 0])[0, 1] < 0.8
    assert_follows(ends[:, 0], MEAN_LAW, 4000)


def assert_band(table, mean, std, draws):
    assert_allclose((table["mean"] - mean) / std, 0, atol=5 / np.sqrt(draws))
    assert_allclose((table["upper"] - table["lower"]) / std, 2 * stats.norm.ppf(0.9), rtol=0.2)


def test_bands_allow_for_the_parameters_and_the_states(posterior):
    def only(table, *column):
        return table.xs(column, axis=1, level=list(range(1, len(column) + 1)))

    states = only(posterior.states(0.8, draws=400), "state_1")
    assert_band(states, *given_yields(UNIT[1:-1]), 400)
    assert states.index.equals(DATA.dates)

    slope, parts = np.exp(-0.1 * 3), posterior.decompose([3], 0.8, draws=400)
    assert_band(only(parts, "fitted", 3.0), *given_yields(UNIT[:1] + slope * UNIT[1:-1]), 400)
    loadings = posterior.loadings([3], 0.8, draws=400)
    assert_band(only(loadings, "intercept"), MEAN_LAW.mean(), MEAN_LAW.std(), 400)
    assert_allclose(only(loadings, "state_1"), slope)

    mean, std = given_yields(UNIT[:1] + slope * UNIT[-1:])
    forecast = only(posterior.forecast(1, maturities=[3], level=0.8, draws=100), 3.0)
    assert_band(forecast, mean, np.hypot(std, 0.001), 10_000)
    assert_allclose(forecast["std"], np.hypot(std, 0.001), rtol=0.01)


def test_carter_kohn_and_the_joint_density_with_two_correlated_states():
    system = tsm.StateSpace(
        transition=[[0.9, 0.2], [0, 0.5]],
        state_shocks=[[0.002, 0], [0.001, 0.003]],
        design=[[1, 0.5], [0.3, 1]],
        state_intercept=[0.001, 0.002],
        observation_intercept=0.01,
        noise_std=0.002,
    )
    draw = jax.vmap(lambda key: gibbs.carter_kohn(system, YIELDS, key))
    paths = np.array(jax.jit(draw)(jax.random.split(KEY, 20_000)))
    smoothed = tsm.statespace.kalman_smoother(system, YIELDS)
    std = np.sqrt(np.diagonal(smoothed.covariance, axis1=1, axis2=2))
    assert_allclose((paths.mean(0) - smoothed.mean) / std, 0, atol=0.03)
    assert_allclose(paths.std(0), std, rtol=0.03)

    # p(yields) = p(states, yields) / p(states | yields), whichever states are taken.
    flat = paths.reshape(len(paths), -1)
    conditional = stats.multivariate_normal(flat.mean(0), np.cov(flat.T)).logpdf(flat[:200])
    joint = jax.vmap(lambda path: gibbs.joint_log_density(system, path, YIELDS))(paths[:200])
    assert_allclose(joint - conditional, tsm.statespace.log_likelihood(system, YIELDS), atol=0.5)
