"""Persistent errors and the recommended preset, from a fit to everything that it gives."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import toeplitz
from scipy.stats import multivariate_normal

import tsm_jax as tsm
from tests.runtime.test_store import FIXTURES
from tests.support.models import LEVEL, ONE_FACTOR, OneFactor
from tsm_jax.data.panel import to_table
from tsm_jax.inference import cautions
from tsm_jax.inference.uncertainty import newey_west

pytestmark = [
    pytest.mark.xdist_group("persistent"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]

TRUTH = ONE_FACTOR.with_errors("persistent").replace(error_persistence=0.6)
YEARS = (1, 3, 5)


@pytest.fixture(scope="module")
def fit():
    data = TRUTH.simulate(jax.random.key(0), 240, maturities=YEARS)
    return tsm.fit(ONE_FACTOR, data, preset="recommended", starts=2)


def joint(model, periods, roots, stds, loadings=None):
    """The covariance of all dates' columns, written down directly."""
    lags = toeplitz(np.arange(periods))
    loadings = np.exp(-model.decay * np.array(YEARS)) if loadings is None else loadings
    factor = model.persistence**lags * model.volatility**2 / (1 - model.persistence**2)
    own = (np.kron(r**lags, np.diag(s**2 * e)) for r, s, e in zip(roots, stds, np.eye(len(stds))))  # noqa: B905
    return np.kron(factor, np.outer(loadings, loadings)) + sum(own)


def test_the_recommended_preset_recovers_the_persistence(fit):
    assert (fit.converged, fit.objective, fit.errors) == (True, "posterior", "persistent")
    assert fit.warnings == ()
    for name in fit.free:
        assert abs(fit.params[name] - TRUTH.params[name]) < 3 * fit.std_error[name]
    assert_allclose(fit.log_likelihood, fit.model.log_likelihood(fit.data), rtol=1e-12)


@pytest.mark.slow
def test_the_check_rejects_independent_errors_alone_and_says_what_that_bears_on(fit):
    naive = tsm.fit(fit.model, fit.data, preset="recommended", errors="independent", starts=2)
    assert "error_persistence" not in naive.params
    check = naive.check(samples=199)
    assert "the fit of the curve" in check.bears_on
    assert "the premium's level" not in check.bears_on
    assert "--preset recommended" in check.advice[-1]
    passed = fit.check(samples=199)
    assert (passed.verdict, passed.bears_on, passed.advice) == ("ok", (), ())


def test_hac_errors_allow_for_the_autocorrelation_that_a_fit_omits():
    data = TRUTH.replace(error_persistence=0.85).simulate(jax.random.key(0), 240, maturities=YEARS)
    naive = tsm.fit(ONE_FACTOR, data, preset="recommended", errors="independent", starts=2)
    ratio = naive.hac_std_error["noise"] / naive.robust_std_error["noise"]
    # Squared errors have the autocorrelation φ², which multiplies their mean's variance.
    assert 1.4 < ratio < 1.2 * np.sqrt((1 + 0.85**2) / (1 - 0.85**2))


def test_newey_west_equals_statsmodels():
    from statsmodels.stats.sandwich_covariance import S_hac_simple

    scores = np.random.default_rng(0).normal(size=(50, 3)).cumsum(0)
    assert_allclose(newey_west(scores.T, 9, np), S_hac_simple(scores, 9))


def test_errors_by_maturity_and_a_survey_have_the_joint_normal_density():
    survey = tsm.ExpectedYield("ahead", maturity=1, horizon=0.5, noise=0.002)
    model = TRUTH.observing(survey).with_errors("by-maturity", YEARS[1:])
    shifts = {"error_std_shifts": [0.3, -0.2], "error_persistence_shifts": [0.5, -0.4]}
    model = model.replace(shifts, ahead_error_persistence=0.9)
    data = model.simulate(jax.random.key(1), 20, maturities=YEARS)
    table = np.array(to_table(data))
    table[:4, 2] = table[9:12, 0] = table[np.arange(20) % 3 > 0, 3] = np.nan
    data = data.with_yields(table[:, :3]).with_series({"ahead": table[:, 3]})
    roots = [*np.tanh(np.arctanh(0.6) + np.array([0, 0.5, -0.4])), 0.9]
    stds = [*0.001 * np.exp([0, 0.3, -0.2]), 0.002]
    loadings = np.exp(-0.1 * np.array([*YEARS, 1])) * [1, 1, 1, 0.8**6]
    covariance, seen = joint(model, 20, roots, stds, loadings), ~np.isnan(table.ravel())
    density = multivariate_normal(np.full(seen.sum(), 0.03), covariance[np.ix_(seen, seen)])
    assert_allclose(model.log_likelihood(data), density.logpdf(table.ravel()[seen]), rtol=1e-10)
    moments = model.solve().moments(YEARS, lags=2).autocovariance
    assert_allclose(moments, [covariance[4 * lag : 4 * lag + 3, :3] for lag in range(3)])


def test_forecasts_scenarios_and_shares_carry_the_errors_forward(fit):
    model, past = fit.model, fit.apply(fit.data.select(start="2019-01"))
    roots, stds = [fit.params["error_persistence"]] * 3, [fit.params["noise"]] * 3
    covariance, values = joint(model, 15, roots, stds), np.ravel(past.data.yields)

    def given(known, values):
        slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[known, 36:]).T
        variance = np.diag(covariance[36:, 36:] - slopes @ covariance[known, 36:])
        return model.mean + slopes @ (values - model.mean), np.sqrt(abs(variance))

    ahead = past.forecast(3, parameters="fixed")
    expected = given(np.arange(36), values)
    assert_allclose([np.ravel(ahead[name]) for name in ("mean", "std")], expected, rtol=1e-8)
    path = past.scenario(3, given={("5y", 2): 0.032}, parameters="fixed")
    expected = given(np.append(np.arange(36), 41), np.append(values, 0.032))
    found = [np.ravel(path[name].iloc[:, :3]) for name in ("mean", "std")]
    assert_allclose(found, expected, atol=1e-9)
    shares = fit.variance_shares(200, parameters="fixed")["estimate"].iloc[-1]
    assert_allclose(shares["measurement_error", "1y"], stds[0] ** 2 / covariance[0, 0])
    assert_allclose(shares["other_shocks", "1y"], 0, atol=1e-12)


def test_daily_values_end_each_month_at_the_monthly_filter(fit):
    ends = fit.data.to_frame().iloc[:24].to_timestamp(how="end")
    rows = pd.concat([ends, ends.shift(-10, freq="D") + 0.001]).sort_index()
    table = (100 * rows).rename(columns=lambda years: f"{years:g}y").rename_axis("date")
    with pytest.warns(tsm.DataWarning):
        daily = fit.every_date(
            table.set_axis(table.index.normalize()).reset_index(), units="percent"
        )
    assert_allclose(daily.states().iloc[1::2], fit.states(filtered=True).iloc[:24], atol=1e-12)


def test_a_fit_comes_back_whole_and_so_does_a_corrected_one(fit, tmp_path):
    applied = fit.apply(fit.data.select(start="2019-01")).bias_corrected()
    for name, each in (("plain", fit), ("applied", applied)):
        each.save(tmp_path / name)
        back = tsm.Fit.load(tmp_path / name, classes=[OneFactor])
        assert (back.params, back.hac_std_error) == (each.params, each.hac_std_error)
        assert_allclose(back.approximation.draws(0).rows, fit.approximation.draws(0).rows)
    assert "error_persistence = 0." in (tmp_path / "plain/estimates.toml").read_text()
    with pytest.raises(tsm.InputError, match="corrected for bias"):
        tsm.bootstrap(back, 2)


def test_the_stored_formats_with_persistent_errors_open():
    folder = FIXTURES / "persistent_v4"
    fit, posterior = tsm.Fit.load(folder), tsm.Posterior.load(folder)
    assert (fit.errors, fit.preset, posterior.fit.params) == (
        "persistent",
        "recommended",
        fit.params,
    )
    assert_allclose(fit.model.log_likelihood(fit.data), fit.log_likelihood, rtol=1e-10)
    assert "error_persistence" in posterior.draws
    demand = tsm.OfficialDemand.load(FIXTURES / "demand_v2")
    assert np.isfinite(demand.summary()["mean"]).all()


def test_errors_that_absorb_the_level_are_warned_of(fit):
    assert cautions.about_errors(fit.model, fit.data) == []
    (message,) = cautions.about_errors(TRUTH.replace(error_persistence=0.995), fit.data)
    assert "absorb part of the level" in message


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (LEVEL, "own log_likelihood"),
        (tsm.ACM.paper(), "regressions"),
        (tsm.Speculation.paper(), "no pricing errors"),
        (tsm.Affine.paper().replace(exact="components"), "Exact components"),
        (tsm.LongRunRisks.paper().replace(likelihood="inversion"), "Inversion"),
    ],
    ids=lambda each: type(each).__name__,
)
def test_errors_that_cannot_persist_are_refused(model, reason):
    with pytest.raises(tsm.InputError, match=reason):
        model.with_errors("persistent")


def test_bad_choices_are_refused(fit):
    with pytest.raises(tsm.InputError, match="kind of errors"):
        tsm.fit(ONE_FACTOR, fit.data, errors="ar1")
    with pytest.raises(tsm.InputError, match="need their priors"):
        tsm.fit(ONE_FACTOR, fit.data, errors="by-maturity", objective="likelihood")
    with pytest.raises(tsm.InputError, match="strictly between -1 and 1"):
        TRUTH.replace(error_persistence=1.0)
    with pytest.raises(tsm.InputError, match="independent over time"):
        tsm.sample(fit, key=jax.random.key(0), sampler="gibbs")


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        tsm.ShadowRate.paper(),
        tsm.LongRunRisks.paper(),
        tsm.Affine.paper().replace(exact=(1, 3, 10)),
    ],
    ids=lambda model: type(model).__name__,
)
def test_other_filters_reduce_to_their_own_and_find_the_persistence(model):
    truth = model.with_errors("persistent").replace(error_persistence=0.7)
    data = truth.simulate(jax.random.key(0), 200)
    data = data.with_yields(data.yields.at[50:54, 3].set(np.nan))
    none = truth.replace(error_persistence=0.0)
    assert_allclose(none.log_likelihood(data), model.log_likelihood(data), rtol=1e-8)
    assert_allclose(*(m.solve().smoothed_states(data) for m in (none, model)), atol=1e-7)
    # A nonlinear forecast integrates by a rule that depends on the number of states.
    assert_allclose(*(m.solve().forecast_yields(data, 3) for m in (none, model)), atol=5e-6)

    def at(root):
        return truth.unchecked_replace({"error_persistence": root}).log_likelihood(data)

    both = jax.jit(jax.value_and_grad(at))
    (below, rising), (above, _), (_, falling) = (both(np.float64(r)) for r in (0.6, 0.600001, 0.8))
    assert rising > 0 > falling
    assert_allclose((above - below) / 1e-6, rising, rtol=1e-3)


@pytest.mark.slow
def test_surveys_samplers_and_studies_estimate_the_persistence(fit):
    survey = tsm.ExpectedYield("ahead", maturity=1, horizon=0.5, noise=0.002)
    truth = TRUTH.observing(dataclasses.replace(survey, error_persistence=0.9))
    data = truth.simulate(jax.random.key(0), 240, maturities=YEARS)
    quarterly = pd.Series(np.asarray(data.series["ahead"]), data.dates).iloc[1::3]
    surveys = tsm.Survey("ahead", 1, 0.5, 0, quarterly)
    both = tsm.fit(
        ONE_FACTOR, data.with_series({}), surveys=surveys, errors="by-maturity", starts=2
    )
    assert (both.converged, both.objective_function.gaps) == (True, (3,))
    assert_allclose(both.params["ahead_error_persistence"], 0.9, atol=0.08)
    assert_allclose(both.params["error_std_shifts"], 0, atol=0.3)
    assert np.isfinite(both.decompose_bands([2]).to_numpy()).all()

    posterior = tsm.sample(fit, key=jax.random.key(0), chains=2, draws=200, warmup=200)
    refits, error = tsm.bootstrap(fit, 100), fit.std_error["error_persistence"]
    for draws in (posterior.draws, refits.draws):
        assert_allclose(draws["error_persistence"].std(), error, rtol=0.3)
    study = tsm.monte_carlo(ONE_FACTOR, tsm.Refit(errors="persistent"), 32, periods=240)
    assert study.draws["covered[error_persistence]"].mean() > 0.8  # The truth is zero.
    past = tsm.backtest(ONE_FACTOR, fit.data, first="2019-09", horizons=1, errors="persistent")
    assert_allclose(past.estimates()["error_persistence"], 0.6, atol=0.15)


@pytest.mark.slow
def test_observed_demand_has_the_likelihood_of_its_whole_system():
    from tsm_jax.official_demand.observed import demand_series

    model = tsm.Habitat.paper().with_errors("persistent").observing(demand_series(1, 2))
    _, own, table, _ = model.solve().observe(model.simulate(jax.random.key(0), 60))
    whole = own.enlarged.log_likelihood(table)
    assert_allclose([own.knowing(gaps).log_likelihood(table) for gaps in (None, ())], whole)
