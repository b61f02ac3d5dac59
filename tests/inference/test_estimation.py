"""Estimation of users' own models, against closed forms and statsmodels."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tsa.statespace.mlemodel import MLEModel

import tsm_jax as tsm
from tests.support.compilation import nothing_compiles
from tests.support.models import LEVEL, ONE_FACTOR, OneFactor
from tsm_jax.core.reparameterisation import Reparameterisation, SoftBound

pytestmark = pytest.mark.xdist_group("small_models")
YEARS = np.array([1.0, 2, 3, 4, 5])


class OneFactorInStatsmodels(MLEModel):
    """In percent, where its numerical derivatives are accurate."""

    def __init__(self, yields):
        super().__init__(100 * yields, k_states=1, initialization="stationary", tolerance=0)
        self["design"], self["selection"] = np.exp(-0.1 * YEARS)[:, None], [[1]]

    def update(self, params, **options):
        mean, persistence, volatility, noise = super().update(params, **options)
        self["obs_intercept"], self["obs_cov"] = mean * np.ones(5), noise**2 * np.eye(5)
        self["transition"], self["state_cov"] = [[persistence]], [[volatility**2]]


@pytest.fixture(scope="module")
def data():
    yields = np.array(ONE_FACTOR.simulate(jax.random.key(0), 120).yields)
    yields[:10, 0] = yields[50] = np.nan
    return tsm.Panel(yields, YEARS, start="1990-03")


@pytest.fixture(scope="module")
def fit(data):
    return tsm.fit(ONE_FACTOR.replace(persistence=0.2, noise=0.01), data)


@pytest.fixture(scope="module")
def fat_tailed():
    return tsm.Panel(
        [0.02, 0.03] + 0.003 * np.random.default_rng(0).standard_t(5, (200, 2)), [1, 2]
    )


def test_estimates_and_both_standard_errors_match_statsmodels(fit, data):
    theirs, percent = OneFactorInStatsmodels(np.array(data.yields)), np.array([100, 1, 100, 100])
    best = optimize.minimize(
        lambda x: -theirs.loglike(x), [3, 0.8, 0.3, 0.1], method="Nelder-Mead", tol=1e-9
    )
    summary = fit.summary().drop("decay")
    assert fit.converged
    assert_allclose(summary["estimate"] * percent, best.x, rtol=1e-5)
    assert_allclose(fit.log_likelihood, np.isfinite(data.yields).sum() * np.log(100) - best.fun)
    for column, kind in {"std_error": "approx", "robust_std_error": "robust_approx"}.items():
        assert_allclose(
            summary[column] * percent, theirs.smooth(best.x, cov_type=kind).bse, rtol=1e-4
        )


@pytest.mark.parametrize("lanes", [1, 8])
def test_robust_errors_match_statsmodels_whatever_the_lanes(lanes):
    class Laned(OneFactor):
        cpu_lanes = lanes

    data, percent = ONE_FACTOR.simulate(jax.random.key(1), 300), np.array([100, 1, 100, 100])
    summary = tsm.fit(Laned(**ONE_FACTOR.params), data, starts=1).summary().drop("decay")
    theirs = OneFactorInStatsmodels(np.array(data.yields))
    errors = theirs.smooth(summary["estimate"].to_numpy() * percent, cov_type="robust_approx").bse
    assert_allclose(summary["robust_std_error"] * percent, errors, rtol=1e-4)


def test_states_decomposition_and_forecast_match_statsmodels(fit, data):
    estimates = fit.summary().drop("decay")["estimate"].to_numpy() * [100, 1, 100, 100]
    theirs = OneFactorInStatsmodels(np.array(data.yields)).smooth(estimates)
    assert_allclose(100 * fit.states()["state_1"], theirs.smoothed_state[0], atol=1e-9)
    parts = fit.decompose([10])
    assert_allclose(parts["state_1", 10], np.exp(-1) * fit.states()["state_1"])
    assert_allclose(parts["fitted"], parts["intercept"] + parts["state_1"])
    assert_allclose(100 * fit.residuals()[5][:50], theirs.smoothed_measurement_disturbance[4, :50])

    ahead, expected = fit.forecast(3, level=0.9, parameters="fixed"), theirs.get_forecast(3)
    assert list(map(str, ahead.index)) == ["2000-03", "2000-04", "2000-05"]
    assert_allclose(100 * ahead["mean"], expected.predicted_mean)
    assert_allclose(100 * ahead[["lower", "upper"]], expected.conf_int(alpha=0.1))
    unobserved = fit.forecast(3, maturities=[10, 1])["mean"] - fit.params["mean"]
    assert_allclose(unobserved[10], np.exp(-0.9) * (ahead["mean", 1] - fit.params["mean"]))


def test_decomposition_bands_are_the_smoothed_states_quantiles(fit, data):
    system = fit.equilibrium.state_space(YEARS)
    std = np.exp(-0.5) * np.sqrt(
        tsm.statespace.kalman_smoother(system, data.yields).covariance[:, 0, 0]
    )
    bands, centre = (
        fit.decompose_bands([5], level=0.6827, draws=4010, parameters="fixed"),
        fit.decompose([5])["state_1", 5],
    )
    for statistic, distance in {"lower": -1, "median": 0, "upper": 1}.items():
        assert_allclose((bands[statistic, "state_1", 5] - centre) / std, distance, atol=0.1)


def test_a_fit_is_the_same_every_time_and_new_values_do_not_compile(fit, data):
    other = tsm.Panel(1.1 * data.yields, YEARS, start="1970")
    with nothing_compiles():
        again = tsm.fit(ONE_FACTOR.replace(persistence=0.2, noise=0.01), data)
        tsm.fit(ONE_FACTOR.replace(decay=0.12), other)
    assert again.searches.equals(fit.searches)


def test_a_model_with_its_own_likelihood_and_an_array_parameter(fat_tailed):
    fit, yields = tsm.fit(LEVEL, fat_tailed), np.asarray(fat_tailed.yields)
    errors = yields - yields.mean(0)
    noise = errors.std()
    assert_allclose(fit.params["means"], yields.mean(0), rtol=1e-5)
    assert_allclose(fit.params["noise"], noise, rtol=1e-5)
    assert_allclose(fit.std_error["means"], noise / np.sqrt(200), rtol=1e-4)
    assert_allclose(fit.std_error["noise"], noise / np.sqrt(800), rtol=1e-4)
    assert_allclose(fit.robust_std_error["means"], errors.std(0) / np.sqrt(200), rtol=1e-4)
    scores = (errors**2 / noise**2 - 1).sum(1)
    assert_allclose(fit.robust_std_error["noise"], noise * np.linalg.norm(scores) / 800, rtol=1e-4)


def test_the_posterior_mode_under_a_conjugate_prior(fat_tailed):
    prior = tsm.priors.Normal(0.025, 0.0005)
    fit = tsm.fit(LEVEL, fat_tailed, fixed="noise", priors={"means": prior})
    precision = 200 / 0.004**2 + 1 / 0.0005**2
    mean = (fat_tailed.yields.sum(0) / 0.004**2 + 0.025 / 0.0005**2) / precision
    assert (fit.objective, fit.params["noise"]) == ("posterior", 0.004)
    assert_allclose(fit.params["means"], mean, rtol=1e-5)
    assert_allclose(fit.std_error["means"], precision**-0.5, rtol=1e-5)
    assert_allclose(fit.log_prior, prior.log_density(fit.params["means"]).sum())
    assert_allclose(fit.log_likelihood, fit.model.log_likelihood(fat_tailed))


def test_an_unidentified_parameter_is_named_and_spares_the_others(fat_tailed):
    with pytest.warns(tsm.EstimationWarning):
        fit = tsm.fit(LEVEL.replace(unused=1.0), fat_tailed)
    assert fit.warnings[0].startswith("Weakly identified: unused.")
    assert np.isnan(fit.std_error["unused"])
    assert_allclose(fit.std_error["noise"], fit.params["noise"] / np.sqrt(800), rtol=1e-4)


def test_a_parameter_at_its_bound_is_named(data):
    noise = np.random.default_rng(0).normal(0, 0.001, (120, 5))
    loading = np.exp(-0.1 * YEARS) / np.linalg.norm(np.exp(-0.1 * YEARS))
    no_factor = data.with_yields(0.03 + noise - np.outer(noise @ loading, loading))
    with pytest.warns(tsm.EstimationWarning):
        fit = tsm.fit(ONE_FACTOR, no_factor)
    assert any("At a bound" in message and "volatility" in message for message in fit.warnings)


@dataclasses.dataclass(frozen=True)
class Cap(Reparameterisation):
    soft_bounds = (SoftBound(("volatility",), "it is capped"),)

    def from_coordinates(self, coordinates, warm_start):
        slack = jnp.log(1e-4 / coordinates.volatility) / 10
        return super().from_coordinates(coordinates, warm_start)._replace(slack=slack[None])


class Capped(OneFactor):
    def reparameterisation(self, free):
        return Cap()


def test_errors_at_a_bound_that_the_objective_curves_up_past_are_those_of_a_fixed_value(data):
    """Near zero the likelihood is convex in the log of the volatility."""
    start = ONE_FACTOR.replace(volatility=8e-5, persistence=0.0, noise=0.004)
    with pytest.warns(tsm.EstimationWarning):
        capped = tsm.fit(Capped(**start.params), data, fixed="persistence", starts=1)
    start = start.replace(volatility=capped.params["volatility"])
    with pytest.warns(tsm.EstimationWarning, match="autocorrelation of 0.82.*recommended"):
        held = tsm.fit(start, data, fixed=["persistence", "volatility"], starts=1)
    assert "it is capped" in capped.warnings[0]
    assert "standard errors treat these bounds as exact" in capped.warnings[0]
    assert capped.at_bound == ("volatility",)
    assert np.isnan(capped.std_error["volatility"])
    for name in ("mean", "noise"):
        assert_allclose(capped.std_error[name], held.std_error[name], rtol=1e-3)


def test_a_fit_that_runs_out_of_steps_says_so(data):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = tsm.fit(ONE_FACTOR.replace(mean=0.5, noise=0.1), data, starts=1, max_steps=1)
    assert not fit.converged
    assert "did not converge" in str(caught[0].message)
    with pytest.raises(tsm.InputError, match="did not converge"):
        tsm.bootstrap(fit)


def test_no_valid_start_is_an_error(fat_tailed):
    with pytest.raises(tsm.SolveError, match="not finite at any start"):
        tsm.fit(LEVEL, fat_tailed, priors={"noise": tsm.priors.Uniform(5, 6)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": ["nois"]}, "Did you mean 'noise'"),
        ({"fixed": "mean", "free": "mean"}, "both fixed and free"),
        ({"fixed": ["mean", "persistence", "volatility", "noise"]}, "nothing to estimate"),
        ({"fixed": {"mean": 0.0}}, "Set values with"),
        ({"objective": "mode"}, "Unknown objective"),
        ({"priors": {"decay": tsm.priors.Normal(0, 1)}}, "decay is fixed"),
        ({"priors": {"mean": 3}}, "must come from tsm_jax.priors"),
        ({"starts": 0}, "starts must be from 1"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.fit(ONE_FACTOR, data, **options)


def test_unusable_data_are_refused(data):
    with pytest.raises(tsm.InputError, match="must be a Panel"):
        tsm.fit(ONE_FACTOR, data.to_frame())
    with pytest.raises(tsm.InputError, match=r"2% is 0\.02"):
        tsm.fit(ONE_FACTOR, data.with_yields(100 * data.yields))
    with pytest.raises(tsm.InputError, match="too few"):
        tsm.fit(ONE_FACTOR, data.select(end="1990-03"))
    with pytest.raises(tsm.InputError, match="a_alpha starts on its bound"):
        tsm.fit(tsm.Habitat.paper().replace(a_alpha=0), data)
