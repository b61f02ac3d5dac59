import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tests.support.fits import NAMES, fit_of
from tests.support.gaussian import Joint
from tests.support.models import ONE_FACTOR, OneFactor, OneFactorEquilibrium
from tsm_jax.data.maturities import to_label

pytestmark = [
    pytest.mark.xdist_group("updating"),
    pytest.mark.filterwarnings("ignore:.*standard deviations from the baseline"),
]

AHEAD = 6


def labels(fit):
    return list(map(to_label, fit.data.maturities))


@pytest.mark.parametrize("name", ["user", "habitat", "speculation"])
def test_conditional_forecasts_match_the_dense_joint_gaussian(name):
    fit = fit_of(name)
    names, count = labels(fit), len(fit.data.maturities)
    table = fit.scenario(
        AHEAD, given={(names[-1], 4): 0.05, (fit.data.maturities[0], 2): 0.01}, parameters="fixed"
    )
    future = np.full((AHEAD, count), np.nan)
    future[3, -1], future[1, 0] = 0.05, 0.01
    joint = Joint(fit.equilibrium.state_space(fit.data.maturities), fit.data.periods + AHEAD)
    mean, covariance = joint.given(np.vstack([fit.data.yields, future]), of="y")
    assert_allclose(table["mean"][names], mean.reshape(-1, count)[-AHEAD:], atol=1e-8)
    variance = np.diag(covariance).reshape(-1, count)[-AHEAD:]
    assert_allclose(table["std"][names] ** 2, variance, rtol=1e-5, atol=1e-15)


def test_a_condition_on_a_state_matches_the_dense_joint_gaussian():
    fit = fit_of("habitat")
    table = fit.scenario(AHEAD, given={("demand", 3): 0.04}, parameters="fixed")
    joint = Joint(fit.equilibrium.state_space(fit.data.maturities), fit.data.periods + AHEAD)
    data = np.pad(fit.data.yields, ((0, AHEAD), (0, 0)), constant_values=np.nan)
    (mean, covariance), place = joint.given(data), 2 * (fit.data.periods + 2) + 1
    surprise = (0.04 - mean[place]) / covariance[place, place]
    states = (mean + covariance[place] * surprise).reshape(-1, 2)[-AHEAD:]
    assert_allclose(table["mean"][["short_rate", "demand"]], states, atol=1e-9)
    premium = fit.equilibrium.yield_components(states, fit.data.maturities)["term_premium"]
    assert_allclose(table["mean"][f"{labels(fit)[-1]} term_premium"], premium[:, -1], atol=1e-8)
    assert table.attrs["distance"] == pytest.approx(abs(surprise) * covariance[place, place] ** 0.5)


@pytest.mark.parametrize("name", NAMES)
def test_the_baseline_and_its_spread_are_the_forecasts(name):
    fit = fit_of(name)
    table, forecast = (
        fit.scenario(AHEAD, given={(labels(fit)[-1], AHEAD): 0.05}, parameters="fixed"),
        fit.forecast(AHEAD, parameters="fixed"),
    )
    assert_allclose(table["baseline"][labels(fit)], forecast["mean"], atol=1e-10)
    gap = (0.05 - forecast["mean"].iloc[-1, -1]) / forecast["std"].iloc[-1, -1]
    assert table.attrs["distance"] == pytest.approx(abs(gap))


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize("order", [None, "demand"])
def test_responses_and_shocks_follow_the_cholesky_factor_in_the_stated_order(order):
    fit, places = fit_of("habitat"), [1, 0] if order else [0, 1]
    system = jax.tree.map(np.asarray, fit.equilibrium.state_space(fit.data.maturities))
    covariance = (system.state_shocks @ system.state_shocks.T)[np.ix_(places, places)]
    impact = np.linalg.cholesky(covariance)[np.ix_(places, places)]
    powers = [np.linalg.matrix_power(system.transition, h) for h in range(AHEAD + 1)]
    expected = system.design @ np.array(powers) @ impact

    table = fit.responses(AHEAD, order=order, parameters="fixed")
    assert_allclose(table["estimate"]["demand"][labels(fit)], expected[..., 1], rtol=1e-8)
    assert ("demand, short_rate" if order else "short_rate, demand") in table.attrs["ordering"]
    fall = fit.scenario(AHEAD, shocks={("demand", 1): -1}, order=order, parameters="fixed")
    assert_allclose((fall["baseline"] - fall["mean"])[labels(fit)], expected[:-1, :, 1], rtol=1e-8)
    if order:
        shares = fit.variance_shares(AHEAD, order=order, parameters="fixed")["estimate"].loc[3]
        variances = (expected[:3] ** 2).sum(0)
        total = variances.sum(1) + system.noise_std**2
        assert_allclose(shares["demand"][labels(fit)], variances[:, 1] / total)
        assert_allclose(shares.groupby("variable").sum(), 1)


def test_delta_bands_match_the_closed_form():
    fit = fit_of("user")
    table = (
        fit.responses(AHEAD, level=0.9, parameters="delta")
        .xs(("state_1", "5y"), axis=1, level=[1, 2])
        .loc[4]
    )
    persistence, volatility = fit.params["persistence"], fit.params["volatility"]
    value, names = np.exp(-0.5) * volatility * persistence**4, ["persistence", "volatility"]
    slopes = value * np.array([4 / persistence, 1 / volatility])
    width = stats.norm.ppf(0.95) * np.sqrt(slopes @ fit.covariance.loc[names, names] @ slopes)
    assert_allclose(table[["lower", "estimate", "upper"]], value + width * np.arange(-1, 2), 1e-6)


def test_bands_say_which_estimates_they_hold_fixed():
    fit = fit_of("user")
    covariance = fit.covariance.copy()
    covariance.loc["persistence"] = covariance["persistence"] = np.nan
    with pytest.warns(tsm.EstimationWarning, match="hold fixed persistence"):
        table = dataclasses.replace(fit, covariance=covariance).responses(1, parameters="delta")
    assert np.isfinite(table).all(axis=None)


def test_bootstrap_bands_are_quantiles_over_its_draws():
    fit = fit_of("user")
    bootstrap = tsm.bootstrap(fit, 16)
    table = fit.responses(2, parameters=bootstrap)
    values = bootstrap.draws["volatility"] * bootstrap.draws["persistence"] ** 2
    assert table.loc[2, ("upper", "state_1", "state_1")] == pytest.approx(values.quantile(0.975))
    with pytest.raises(tsm.InputError, match="of another fit"):
        dataclasses.replace(fit, model=ONE_FACTOR).responses(2, parameters=bootstrap)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "number of conditions"),
        ({"given": {("10y", 3): 5}}, "5% is 0.05"),
        ({"given": {("10y", 7): 0.05}}, "from 1 to 6"),
        ({"given": {"10y": 0.05}}, "periods ahead"),
        ({"given": {("10y", 3): np.nan}}, "to a number"),
        ({"given": {("state1", 3): 0.05}}, "Did you mean 'state_1'"),
        ({"shocks": {("10y", 3): 1}}, "Unknown shock"),
        ({"shocks": {("state_1", 3): 1}, "order": "demand"}, "Unknown state"),
        ({"given": {("10y", 3): 0.05, (10, 3): 0.04}}, "cannot be set separately"),
    ],
)
def test_bad_conditions_are_refused(keywords, message):
    with pytest.raises(tsm.InputError, match=message):
        fit_of("user").scenario(AHEAD, **keywords)


class Nonlinear(OneFactor):
    def solve(self):
        return NonlinearCurve(self)


class NonlinearCurve(OneFactorEquilibrium):
    def observation_model(self, layout):
        return tsm.ObservationModel()


def test_a_model_that_is_not_linear_is_refused():
    fit = dataclasses.replace(fit_of("user"), model=Nonlinear(**ONE_FACTOR.params))
    with pytest.raises(tsm.InputError, match="linear in the states"):
        fit.responses()
