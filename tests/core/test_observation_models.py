"""Inputs, each date's density, and moments all describe the likelihood's own model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tsm_jax as tsm
from tests.support.differences import central_differences
from tests.support.fits import fit_of
from tests.support.models import ONE_FACTOR, OneFactor, OneFactorEquilibrium
from tsm_jax.core.moments import moment_named, population_moments

pytestmark = pytest.mark.xdist_group("small_models")
YEARS, KEY = np.array([1.0, 5, 10]), jax.random.key(0)
FIRST, LAST = 370, 385  # November 2000 and February 2002, as ordinals.


class EasedEquilibrium(OneFactorEquilibrium):
    def observation_model(self, layout):
        def push(row):
            date = layout.start + row
            return self.model.easing[None] * ((date >= FIRST) & (date < LAST))

        return tsm.WithInputs(self.state_space(layout.maturities), inputs=push)


class Eased(OneFactor):
    easing: jax.Array = tsm.parameter(default=-0.002)

    def solve(self):
        return EasedEquilibrium(self)


EASED = Eased(**ONE_FACTOR.params)


@pytest.fixture(scope="module")
def data():
    sample = EASED.simulate(KEY, 20, maturities=YEARS)
    return sample.with_yields(sample.yields.at[3, 1].set(np.nan))


def in_statsmodels(yields):
    """Its intercept at a date moves the next date's state."""
    theirs = MLEModel(yields, k_states=1, tolerance=0)
    theirs.ssm.initialize_known(np.zeros(1), np.array([[0.003**2 / 0.36]]))
    theirs["design"], theirs["selection"] = np.exp(-0.1 * YEARS)[:, None], [[1]]
    theirs["obs_intercept"], theirs["obs_cov"] = np.full(3, 0.03), 1e-6 * np.eye(3)
    theirs["transition"], theirs["state_cov"] = [[0.8]], [[0.003**2]]
    later = 361 + np.arange(len(yields))
    theirs["state_intercept"] = -0.002 * ((later >= FIRST) & (later < LAST))[None]
    return theirs.ssm.smooth()


def test_inputs_match_statsmodels(data):
    solved, theirs = EASED.solve(), in_statsmodels(np.array(data.yields))
    observed = solved.observe(data)
    assert observed.labels == ("1y", "5y", "10y")
    assert_allclose(EASED.log_likelihood(data), theirs.llf, rtol=1e-10)
    assert_allclose(observed.distribution.log_densities(observed.table), theirs.llf_obs, rtol=1e-9)
    assert_allclose(solved.filtered_states(data), theirs.filtered_state.T, atol=1e-12)
    assert_allclose(solved.smoothed_states(data), theirs.smoothed_state.T, atol=1e-12)
    ahead = in_statsmodels(np.pad(data.yields, ((0, 8), (0, 0)), constant_values=np.nan))
    assert_allclose(solved.forecast_yields(data, 8)[0], ahead.forecasts.T[20:], atol=1e-12)
    assert abs(solved.draw_states(data, KEY) - theirs.smoothed_state.T).max() < 0.003


def test_inputs_reach_simulations_gradients_and_persistent_errors(data):
    effect = -0.01 * (1 - 0.8 ** np.maximum(np.arange(20) - 9, 0))
    shift = np.outer(effect, np.exp(-0.1 * YEARS))
    plain = ONE_FACTOR.simulate(KEY, 20, maturities=YEARS)
    assert_allclose(EASED.simulate(KEY, 20, maturities=YEARS).yields, plain.yields + shift)

    persistent = EASED.with_errors("persistent")
    same = ONE_FACTOR.with_errors("persistent").log_likelihood(
        data.with_yields(data.yields - shift)
    )
    assert_allclose(persistent.log_likelihood(data), same, rtol=1e-10)

    def value(x):
        return EASED.replace(easing=x[0], persistence=x[1]).log_likelihood(data)

    at = jnp.array([-0.001, 0.7])
    assert_allclose(jax.grad(value)(at), central_differences(value, at), rtol=1e-6)


def test_a_scenario_does_not_ignore_inputs():
    fit = dataclasses.replace(fit_of("user"), model=EASED)
    with pytest.raises(tsm.InputError, match="inputs"):
        fit.scenario(3, given={("5y", 2): 0.03}, parameters="fixed")


def test_anchored_moments_are_those_of_the_likelihoods_system():
    class Spread(OneFactorEquilibrium):
        def observation_model(self, layout):
            system = self.state_space(layout.maturities)
            return tsm.LinearGaussian(dataclasses.replace(system, observation_intercept=0.05))

    (mean,) = population_moments([moment_named("mean(5y)")], Spread(ONE_FACTOR), "monthly")
    assert_allclose(mean, 0.05)
