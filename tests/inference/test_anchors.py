import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tests.support.differences import central_differences
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor
from tsm_jax.core import released
from tsm_jax.core.moments import moment_named, population_moments, sample_moments
from tsm_jax.inference import anchoring
from tsm_jax.inference.specification import specify
from tsm_jax.studies.resampling import simulated_tables

KEY = jax.random.key(0)
PERIODS = 100
NAMES = [
    "mean(5y-1y)",
    "log_std(2y)",
    "std(1y..3y)",
    "change_std(5y-1y)",
    "annual_change_std(2y)",
    "autocorrelation(1y)",
    "annual_change_correlation(1y,5y)",
    "first_component_share(1y..5y)",
    "second_component_share(1y..5y)",
    "annual_change_first_component_share(1y,5y)",
    "campbell_shiller(3y)",
]
MOMENTS = tuple(map(moment_named, NAMES))
of_sample = jax.jit(sample_moments, static_argnums=0)


def first_mean(equilibrium):
    return equilibrium.model.means[0]


FIRST_MEAN = tsm.Moment("first", first_mean, lambda data: jax.numpy.nanmean(data.yields[:, 0]))


@pytest.fixture(scope="module")
def level_data():
    return LEVEL.simulate(KEY, PERIODS)


@pytest.fixture(scope="module")
def data():
    return ONE_FACTOR.simulate(KEY, 120)


def test_sample_moments_are_those_of_pandas_with_gaps(data):
    gappy = data.with_yields(data.yields.at[:7, 0].set(np.nan).at[50, 4].set(np.nan))
    y = gappy.to_frame()
    shares = np.linalg.eigvalsh(y.dropna().cov())[::-1]
    yearly = y[[1, 5]].diff(12).dropna()
    expected = [
        (y[5] - y[1]).mean(),
        np.log(y[2].std()),
        y[[1, 2, 3]].dropna().std().mean(),
        (y[5] - y[1]).diff().std(),
        y[2].diff(12).std(),
        y[1].autocorr(),
        yearly.corr()[1].mean(),
        *shares[:2] / shares.sum(),
        np.linalg.eigvalsh(yearly.cov())[-1] / yearly.var().sum(),
        tsm.analysis.campbell_shiller(gappy, [3]).slope.item(),
    ]
    assert_allclose(of_sample(MOMENTS, gappy), expected, rtol=1e-9)


def test_closed_forms_are_the_limit_of_sample_moments():
    long = ONE_FACTOR.simulate(KEY, 400_000)
    implied = population_moments(MOMENTS, ONE_FACTOR.solve(), "monthly")
    assert_allclose(of_sample(MOMENTS, long), implied, rtol=0.02, atol=2e-5)


def test_every_named_moment_has_its_gradient():
    def implied(point):
        model = ONE_FACTOR.unchecked_replace({"persistence": point[0], "noise": point[1] / 1000})
        return population_moments(MOMENTS[:8] + MOMENTS[9:], model.solve(), "monthly")

    point = np.array([0.8, 1.0])
    exact = jax.jit(jax.vmap(jax.jacrev(implied)))(np.stack([point, point]))[0]
    assert_allclose(exact, central_differences(jax.jit(implied), point), rtol=1e-6, atol=1e-10)


def test_the_block_bootstrap_gives_the_error_of_a_mean_and_ignores_padding():
    data, mean = LEVEL.simulate(KEY, 3600), (moment_named("mean(1y)"),)
    resampled = jax.jit(anchoring.resampled, static_argnums=0)
    assert_allclose(resampled(mean, data).std(), 0.004 / 60, rtol=0.2)
    window = data.select(start=data.dates[30], end=data.dates[89])
    rows = np.arange(3600)[:, None]
    padded = data.with_yields(np.where((rows >= 30) & (rows < 90), data.yields, np.nan))
    assert_allclose(resampled(mean, padded), resampled(mean, window), rtol=1e-12)


@pytest.fixture(scope="module")
def shrunk(level_data):
    anchor = tsm.Anchor(first_mean, centre=0.021, std=0.0004)
    return tsm.fit(LEVEL, level_data, fixed="noise", anchors=[anchor], starts=1)


def test_an_anchor_on_a_mean_gives_the_conjugate_posterior(shrunk, level_data):
    precisions = np.array([PERIODS / 0.004**2, 1 / 0.0004**2])
    mean = precisions @ [level_data.yields[:, 0].mean(), 0.021] / precisions.sum()
    std = precisions.sum() ** -0.5
    assert shrunk.objective == "posterior"
    assert_allclose(shrunk.params["means"][0], mean, atol=1e-3 * std)
    assert_allclose(shrunk.std_error["means"][0], std, rtol=1e-5)
    assert_allclose(shrunk.log_prior, stats.norm.logpdf(mean, 0.021, 0.0004), atol=1e-3)
    assert_allclose(shrunk.anchor_summary()["distance"], (mean - 0.021) / 0.0004, atol=1e-3)
    draws = tsm.sample(shrunk, sampler="metropolis", chains=2, draws=1500).draws["means[0]"]
    assert_allclose([draws.mean(), draws.std()], [mean, std], atol=0.12 * std)


def test_an_anchors_function_is_named_when_saved_and_needed_when_loaded(shrunk, tmp_path):
    shrunk.save(tmp_path)
    with pytest.raises(tsm.InputError, match=r"classes=\[first_mean\]"):
        tsm.Fit.load(tmp_path, classes=[Level])
    loaded = tsm.Fit.load(tmp_path, classes=[Level, first_mean])
    pd.testing.assert_frame_equal(loaded.anchor_summary(), shrunk.anchor_summary())


def test_a_bootstrap_recomputes_centres_from_each_sample_and_keeps_given_ones(shrunk, level_data):
    anchor = tsm.Anchor(FIRST_MEAN, std=0.0004)
    centred = tsm.fit(LEVEL, level_data, fixed="noise", anchors=[anchor], starts=1)
    for fit, weight in ((centred, 0.0), (shrunk, 0.5)):
        means = simulated_tables(fit, 0, np.arange(8))[:, :, 0].mean(1)
        draws = tsm.bootstrap(fit, 8).draws["means[0]"]
        assert_allclose(draws, (1 - weight) * means + weight * 0.021, atol=1e-7)


def test_a_limit_holds_where_the_likelihood_would_overrule_an_anchor(level_data):
    def distance(limit):
        anchor = tsm.Anchor(first_mean, 0.03, 0.002, limit=limit)
        with pytest.warns(tsm.EstimationWarning, match="standard deviations from an anchor"):
            fit = tsm.fit(LEVEL, level_data, fixed="noise", anchors=anchor, starts=1)
        return fit.anchor_summary()["distance"].item()

    wanted, precision = (level_data.yields[:, 0].mean() - 0.03) / 0.002, PERIODS * 0.25
    assert_allclose(distance(None), precision * wanted / (precision + 1), rtol=1e-5)
    assert_allclose(distance(3), (precision * wanted - 150) / (precision + 51), rtol=1e-5)


@pytest.mark.parametrize("model", [ONE_FACTOR, LEVEL], ids=["closed form", "simulated"])
def test_the_preset_works_for_a_users_model_with_exact_gradients(model):
    objective, data, *_ = specify(model, model.simulate(KEY, PERIODS), preset="anchored")
    value = jax.jit(lambda point: objective.evaluate(point, None, data)[1].log_prior)
    point = objective.to_free(model)
    assert len(objective.anchors) == 5
    assert_allclose(jax.grad(value)(point), central_differences(value, point), rtol=1e-6, atol=1e-7)


def test_a_file_replaces_and_adds_to_the_presets_anchors(data, tmp_path):
    path = tmp_path / "anchors.toml"
    path.write_text(
        '"mean(12m)" = { centre = 0.031, std = 0.002 }\n"campbell_shiller(2y)" = {}\n'
        '"std(3y)" = { kind = "LogNormal", median = 0.004, log_std = 0.5 }'
    )
    fit = tsm.fit(ONE_FACTOR, data, preset="anchored", anchors=path, starts=1)
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path, classes=[OneFactor])
    table, frame = loaded.anchor_summary(), data.to_frame()
    assert (loaded.preset, loaded.anchors) == ("anchored", fit.anchors)
    assert table["from_sample"].tolist() == [True] * 4 + [False, True, False]
    assert_allclose(table["centre"]["log_std(5y-1y)"], np.log((frame[5] - frame[1]).std()))
    expected = stats.norm.logpdf(table["model"], table["centre"], table["std"])[:-1].sum()
    expected += stats.lognorm.logpdf(table["model"].iloc[-1], 0.5, scale=0.004)
    expected += stats.lognorm.logpdf(fit.params["volatility"], 1, scale=0.003)
    assert_allclose(fit.log_prior, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"preset": "anchor"}, "Did you mean 'anchored'"),
        ({"anchors": "mean(7y)"}, "needs 7y"),
        ({"anchors": ["mean(1y)", "mean(12m)"]}, "two anchors"),
        ({"anchors": ["campbell_shiller(1y)"]}, "above a year"),
        ({"anchors": [tsm.Anchor(first_mean)]}, "no counterpart in a sample"),
        ({"anchors": {"mean(1y)": 0.03}}, "takes a list"),
        ({"anchors": "absent.toml"}, "Cannot read absent.toml"),
        ({"preset": "anchored", "objective": "likelihood"}, "no part in the likelihood"),
        ({"surveys": "bills.xlsx"}, "must come from read_surveys"),
    ],
)
def test_bad_choices_are_refused(data, options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.fit(ONE_FACTOR, data, **options)


def test_a_sample_too_short_for_its_anchors_is_refused(data):
    with pytest.raises(tsm.InputError, match="too few dates"):
        tsm.fit(ONE_FACTOR, data.select(end=data.dates[9]), anchors=["campbell_shiller(2y)"])


@pytest.mark.slow
def test_a_survey_is_estimated_saved_and_bootstrapped_on_its_own_dates(tmp_path):
    truth = ONE_FACTOR.observing(tsm.ExpectedYield("a_poll", 1.0, 0.25, 0.25, noise=0.0005))
    sample = truth.simulate(KEY, 300)
    values = pd.Series(np.asarray(sample.series["a_poll"]), sample.dates)[1::3]
    survey, data = tsm.Survey("a poll", 1.0, 0.25, 0.25, values), sample.with_series({})
    fit = tsm.fit(ONE_FACTOR, data, surveys=survey, starts=1)
    assert abs(fit.params["a_poll_noise"] - 0.0005) < 3 * fit.std_error["a_poll_noise"]
    assert (
        fit.std_error["persistence"] < tsm.fit(ONE_FACTOR, data, starts=1).std_error["persistence"]
    )

    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path, classes=[OneFactor])
    assert_allclose(loaded.model.log_likelihood(loaded.data), fit.log_likelihood)
    assert "a_poll" not in (tmp_path / "estimates.toml").read_text()
    simulated = simulated_tables(loaded, 0, np.arange(2))[0, :, -1]
    assert (np.isnan(simulated) == (np.arange(300) % 3 != 1)).all()
    spread = tsm.bootstrap(loaded, 60).std_error["a_poll_noise"]
    assert_allclose(spread, fit.std_error["a_poll_noise"], rtol=0.35)
    again = specify(fit.model, data, surveys=survey).objective.model
    assert len(again.extra_observations) == 1
    late = dataclasses.replace(survey, values=values.set_axis(values.index + 1000))
    with pytest.raises(tsm.InputError, match="has no date in"):
        tsm.fit(ONE_FACTOR, data, surveys=late)


def test_long_run_risks_simulates_the_macro_series_that_it_anchors():
    model = tsm.LongRunRisks.paper().replace(sigma_wc=2e-8, sigma_wpi=2e-8)
    blank = np.zeros(200_000)
    series = {"consumption_growth": blank, "inflation": blank}
    like = tsm.Panel(blank[:, None], [1], frequency="quarterly", series=series)
    sample = released.sample_like(model, model.solve(), KEY, like)
    implied = population_moments(model.named_moments, model.solve(), "quarterly")
    assert_allclose(sample_moments(model.named_moments, sample), implied, rtol=0.04)
