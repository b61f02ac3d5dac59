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
    given, both = fit.decompose_bands([5]), fit.decompose_bands([5], parameters=refits)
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


def test_plots_and_reports_say_what_their_bands_include(fit, refits, tmp_path):
    assert "but not for" in fit.plot().get_supxlabel()
    assert "200 bootstrap refits" in refits.plot("decomposition").get_supxlabel()
    refits.save(tmp_path)
    page = tsm.write_report(tmp_path, classes=[OneFactor]).read_text()
    assert "for the parameters (200 bootstrap refits)" in page


def test_other_sources_of_parameters_are_refused(fit, refits):
    with pytest.raises(tsm.InputError, match="Bootstrap or a Posterior"):
        fit.decompose_bands(parameters=True)
    with pytest.raises(tsm.InputError, match="different fit"):
        dataclasses.replace(fit, _request="other").decompose_bands(parameters=refits)
