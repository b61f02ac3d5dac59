"""Bands for a decomposition, with and without the uncertainty of the parameters."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.models import ONE_FACTOR, OneFactor

pytestmark = [
    pytest.mark.xdist_group("small_models"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 120), starts=2)


@pytest.fixture(scope="module")
def refits(fit):
    return tsm.bootstrap(fit, 200)


def width(bands, part):
    return (bands["upper", part, 5] - bands["lower", part, 5]).mean()


def test_a_bootstrap_adds_the_uncertainty_of_the_parameters(fit, refits):
    """The intercept is the parameter ``mean``, and the state's term moves against it."""
    given, both = (fit.decompose_bands([5], parameters=each) for each in ("fixed", refits))
    assert "but not for" in given.attrs["includes"]
    assert "200 bootstrap refits" in both.attrs["includes"]
    assert width(given, "intercept") == 0
    assert_allclose(width(both, "intercept"), np.ptp(refits.intervals().loc["mean"]), rtol=0.02)
    loadings = np.exp(-0.1 * np.arange(1, 6))
    response = loadings[-1] * loadings.sum() / (loadings @ loadings)
    expected = np.hypot(width(given, "state_1"), response * width(both, "intercept"))
    assert_allclose(width(both, "state_1"), expected, rtol=0.07)


@pytest.mark.slow
def test_a_posterior_does_the_same(fit):
    posterior = tsm.sample(fit, key=jax.random.key(0), sampler="metropolis", chains=2, draws=100)
    bands = fit.decompose_bands([5], draws=200, parameters=posterior)
    assert_allclose(bands["lower", "intercept", 5], posterior.draws["mean"].quantile(0.025))
    assert "200 posterior draws" in bands.attrs["includes"]
    assert posterior.plot("decomposition").get_supxlabel() == bands.attrs["includes"]


@pytest.mark.slow
def test_plots_and_reports_say_what_their_bands_include(fit, refits, tmp_path):
    assert "less its bias" in fit.plot().get_supxlabel()
    assert "200 bootstrap refits" in refits.plot("decomposition").get_supxlabel()
    refits.save(tmp_path)
    for source, words in ((None, "400 draws around"), ("bootstrap", "200 bootstrap refits")):
        page = tsm.write_report(tmp_path, classes=[OneFactor], parameters=source).read_text()
        assert f"for the parameters ({words}" in page
    with pytest.raises(tsm.InputError, match="need a posterior"):
        tsm.write_report(tmp_path, classes=[OneFactor], parameters="posterior")


@pytest.mark.parametrize(("decay", "mean_is_known"), [(0.1, True), (1e-6, False)])
def test_the_bias_is_that_of_an_autoregression(decay, mean_is_known):
    """It is −2ρ/T if the cross-section reveals the mean, and otherwise −(1 + 3ρ)/T."""
    truth = ONE_FACTOR.replace(decay=decay, persistence=0.5, noise=1e-4)
    fit = tsm.fit(truth, truth.simulate(jax.random.key(0), 120), starts=2)
    root = fit.params["persistence"]
    removed = fit.bias_corrected().params["persistence"] - root
    assert_allclose(120 * removed, 2 * root if mean_is_known else 1 + 3 * root, rtol=0.2)


def test_default_draws_have_the_standard_errors_and_lie_around_the_corrected_estimate(fit):
    rows, errors = fit.approximation.draws(0).rows, np.sqrt(np.diag(fit.covariance))
    corrected = fit.objective_function.flatten(fit.bias_corrected().params)
    assert_allclose((np.median(rows, axis=0) - corrected) / errors, 0, atol=0.05)
    assert_allclose(rows.std(0), errors, rtol=0.2)
    assert not np.array_equal(rows, fit.approximation.draws(1).rows)


def test_every_default_band_adds_the_variance_of_the_parameters(fit):
    """Far ahead the forecast is the parameter ``mean``, whose standard error is known."""
    for method, options in ((fit.forecast, {}), (fit.scenario, {"given": {("5y", 1): 0.03}})):
        own, fixed = (method(60, parameters=each, **options) for each in (None, "fixed"))
        assert own["mean"].equals(fixed["mean"])
        assert "and for the parameters" in own.attrs["includes"]
        least = np.hypot(fixed["std"].iloc[-1, 0], 0.9 * fit.std_error["mean"])
        assert least < own["std"].iloc[-1, 0] < 1.3 * least
        assert_allclose((own["upper"] - own["lower"]).iloc[-1, 0], 3.92 * least, rtol=0.3)
    bands, rows = fit.responses(12), fit.approximation.draws(0).rows
    impulses = np.quantile(rows[:, 2] * rows[:, 1] ** 12, [0.025, 0.975])
    assert_allclose([bands[end, "state_1", "state_1"][12] for end in ("lower", "upper")], impulses)


def test_a_change_is_the_difference_of_the_premia_and_lies_in_its_band(fit):
    change = fit.change("2004-12", "2005", [5])
    premia = fit.premia([5])
    assert_allclose(change["estimate"], premia.loc["2005-12"] - premia.loc["2004-12"])
    assert_allclose(change["estimate"].iloc[1:].sum(), change["estimate"].iloc[0])
    assert change["estimate"].between(change["lower"], change["upper"]).all()


@pytest.mark.slow
def test_default_bands_cover_the_persistence_of_a_short_sample_more_often_than_percentiles():
    truth, covered = ONE_FACTOR.replace(persistence=0.968, decay=1e-6), []
    for seed in range(40):
        fit = tsm.fit(truth, truth.simulate(jax.random.key(seed), 120), starts=2)
        draws = fit.approximation.draws(0).rows[:, 1], tsm.bootstrap(fit, 64).draws["persistence"]
        covered.append([np.nanquantile(d, 0.025) < 0.968 < np.nanquantile(d, 0.975) for d in draws])
    default, percentile = np.mean(covered, axis=0)
    assert default > max(0.7, percentile + 0.15)


def test_other_sources_of_parameters_are_refused(fit, refits):
    with pytest.raises(tsm.InputError, match="Bootstrap or a Posterior"):
        fit.decompose_bands(parameters=True)
    with pytest.raises(tsm.InputError, match="different fit"):
        dataclasses.replace(fit, _request="other").decompose_bands(parameters=refits)
