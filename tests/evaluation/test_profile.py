"""Profiles, against closed forms and against fits with the parameter fixed."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tsm_jax as tsm
from tests.support.compilation import nothing_compiles
from tests.support.models import LEVEL, ONE_FACTOR, Level
from tsm_jax.cli.app import main
from tsm_jax.models.registry import MODELS

pytestmark = pytest.mark.xdist_group("small_models")
PERIODS, VALUES = 200, 400


@pytest.fixture(scope="module")
def level_fit():
    return tsm.fit(LEVEL, LEVEL.simulate(jax.random.key(0), PERIODS), starts=1)


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 120), starts=2)


def spread(solved):
    return solved.model.means[1] - solved.model.means[0]


def test_a_standard_deviation_has_its_exact_profile_and_interval(level_fit):
    noise = np.sqrt(np.var(level_fit.data.yields, axis=0).mean())

    def drop(value):
        return VALUES * (np.log(value / noise) + (noise**2 / value**2 - 1) / 2)

    profile = level_fit.profile("noise", level=0.9)
    assert (profile.failed, profile.warnings) == (0, ())
    assert_allclose(profile.objective, level_fit.log_likelihood - drop(profile.grid), atol=1e-4)
    assert_allclose(profile.estimates["noise"], profile.grid, rtol=1e-3)
    for end, factor in [(profile.lower, 0.5), (profile.upper, 2)]:
        exact = optimize.brentq(
            lambda x: 2 * drop(x) - stats.chi2(1).ppf(0.9), noise, factor * noise
        )
        assert_allclose(end, exact, rtol=1e-5)
    with nothing_compiles():
        level_fit.profile("noise")


def test_a_model_that_is_searched_one_row_at_a_time_has_the_same_profile(level_fit):
    class Dear(Level):
        cpu_lanes = 1

    profile = dataclasses.replace(level_fit, model=Dear(**level_fit.params)).profile("noise")
    assert_allclose(profile.objective, level_fit.profile("noise").objective, atol=1e-5)
    assert profile.summary()["evaluations"].max() <= 15


def test_a_function_has_its_exact_profile_even_far_from_the_estimate(level_fit):
    yields = np.asarray(level_fit.data.yields)
    estimate, variance = np.diff(yields.mean(0))[0], yields.var(0).mean()
    grid = estimate + np.array([-0.001, -0.0005, 0.0003, 0.001, 0.005, 0.02])
    profile = level_fit.profile(spread, grid=grid[::-1])
    drop = VALUES / 2 * np.log1p((grid - estimate) ** 2 / (4 * variance))
    assert profile.grid.tolist() == grid.tolist()
    assert_allclose(profile.objective, level_fit.log_likelihood - drop, atol=1e-3)
    width = 2 * np.sqrt(variance * np.expm1(stats.chi2(1).ppf(0.95) / VALUES))
    assert_allclose(
        [profile.lower, profile.upper], estimate + np.array([-width, width]), atol=0.01 * width
    )
    assert_allclose([np.diff(model.means)[0] for model in profile.models], grid, rtol=1e-3)


def test_priors_and_anchors_stay_in_force(level_fit):
    """With the noise known, the posterior of a mean is normal."""
    anchor = tsm.Anchor(lambda solved: solved.model.means[0], 0.0205, 0.0003)
    priors = {"means": tsm.priors.Normal(0.025, 0.002)}
    fit = tsm.fit(LEVEL, level_fit.data, fixed="noise", anchors=anchor, priors=priors, starts=1)
    precisions = np.array([PERIODS / 0.004**2, 0.0003**-2, 0.002**-2])
    mean = np.average([fit.data.yields[:, 0].mean(), 0.0205, 0.025], weights=precisions)
    profile = fit.profile("means[0]")
    exact = stats.norm(mean, precisions.sum() ** -0.5).interval(0.95)
    assert_allclose([profile.lower, profile.upper], exact, rtol=1e-5)
    assert_allclose(profile.maximum, fit.log_likelihood + fit.log_prior)


def test_each_point_is_the_fit_with_the_parameter_fixed(fit):
    profile = fit.profile("persistence", grid=[0.3, 0.85, 0.995])
    for value, objective, model in zip(
        profile.grid, profile.objective, profile.models, strict=True
    ):
        held = tsm.fit(
            fit.model.replace(persistence=value), fit.data, fixed="persistence", starts=1
        )
        assert_allclose(objective, held.log_likelihood, atol=1e-4)
        assert_allclose(model.volatility, held.params["volatility"], rtol=1e-3)


def test_a_figure_and_a_moment_agree_with_the_parameter_that_they_equal(fit):
    grid = [0.02, 0.03, 0.033, 0.045]
    expected = fit.profile("mean", grid=grid).objective
    for name in ("mean(5y)", "mean_yield[3y]"):
        assert_allclose(fit.profile(name, grid=grid).objective, expected, atol=1e-4)


def test_failures_and_open_ends_are_reported(fit):
    assert fit.profile("yield_std[5y]").failed == 0
    with pytest.warns(tsm.EstimationWarning):
        profile = fit.profile("yield_std[5y]", grid=[-0.001, 0.002, 0.004])
    assert np.isnan(profile.objective).tolist() == [True, False, False]
    assert (profile.failed, profile.models[0], profile.upper) == (1, None, np.inf)
    assert profile.warnings[0].startswith("1 of 3 refits failed")
    assert "open above" in profile.warnings[1]
    drawn = profile.plot().axes[0].lines[0].get_ydata()
    assert_allclose(drawn, profile.objective - fit.log_likelihood, atol=1e-6)


def test_a_refit_that_beats_the_estimate_is_reported(level_fit):
    short = dataclasses.replace(level_fit, model=level_fit.model.replace(noise=0.0042))
    with pytest.warns(tsm.EstimationWarning, match="higher than the estimate"):
        profile = short.profile("noise")
    assert profile.lower < level_fit.params["noise"] < profile.upper


@pytest.mark.parametrize(
    ("of", "options", "message"),
    [
        ("persistance", {}, "Did you mean 'persistence'"),
        ("decay", {}, "decay is fixed"),
        ("yield_std", {}, "Name one maturity"),
        ("men(5y)", {}, "Unknown moment"),
        (3, {}, "a name or a function"),
        (lambda solved: solved.model.decay, {}, "does not change"),
        ("persistence", {"grid": [0.5, 1.0]}, "strictly inside"),
        ("noise", {"grid": [-1.0]}, "strictly inside"),
        ("mean", {"grid": []}, "1 to 1,000"),
        ("mean", {"grid": "wide"}, "list of numbers"),
        ("mean", {"level": 95}, "level must be"),
    ],
)
def test_bad_requests_are_refused(fit, of, options, message):
    with pytest.raises(tsm.InputError, match=message):
        fit.profile(of, **options)


def test_the_command(level_fit, tmp_path, capsys, monkeypatch):
    def run(arguments, code=0):
        with pytest.raises(SystemExit, match=str(code)):
            main(["profile", str(tmp_path), *arguments.split()])
        return capsys.readouterr()

    monkeypatch.setitem(MODELS, "Level", Level)
    level_fit.save(tmp_path)
    printed = json.loads(run("--of noise --grid 0.3%:0.41%:3 --json").out)
    assert_allclose(printed["grid"], [0.003, 0.00355, 0.0041])
    exact = [
        level_fit.model.replace(noise=x).log_likelihood(level_fit.data) for x in printed["grid"]
    ]
    assert_allclose(printed["objective"], exact, atol=1e-3)
    assert 0.00355 < printed["lower"] < 0.004
    assert printed["upper"] is None
    assert "95% interval: 0.003" in run("--of noise").out
    assert "FIRST:LAST:COUNT" in run("--of noise --grid 1:2", 2).err
