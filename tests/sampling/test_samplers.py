import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tests.sampling.models import (
    DATA,
    Treacherous,
    assert_follows,
    conjugate_draws,
    conjugate_fit,
    conjugate_posterior,
    quietly,
    sample_conjugate,
)
from tsm_jax.sampling import evidence, surrogate
from tsm_jax.sampling.emulator import train
from tsm_jax.sampling.request import posterior_density

pytestmark = pytest.mark.xdist_group("sampling")
KEY = jax.random.key(0)


@pytest.mark.parametrize("sampler", ["nuts", "metropolis", "smc", "surrogate", "chees"])
def test_a_conjugate_posterior_is_recovered_from_a_maximum_likelihood_fit(sampler):
    posterior = conjugate_draws(sampler)
    assert posterior.max_rhat < 1.02
    assert posterior.min_ess_bulk > 300
    assert_is_conjugate(posterior)


@pytest.mark.slow
def test_an_emulator_with_a_quarter_of_the_likelihood_does_not_bias_the_draws(monkeypatch):
    def tempered(*arguments):
        network = train(*arguments)
        halved = {name: getattr(network, name) / 2 for name in ("linear", "offset", "bends")}
        return network._replace(**halved, lifts=network.lifts / 4)

    assert conjugate_draws("surrogate")._trace.acceptance.mean() > 0.95
    monkeypatch.setattr(surrogate, "train", tempered)
    posterior = sample_conjugate(sampler="surrogate", draws=1000)
    assert posterior._trace.acceptance.mean() < 0.7
    assert posterior.min_ess_bulk > 300
    assert_is_conjugate(posterior)


def assert_is_conjugate(posterior):
    summary = posterior.summary()
    for name, law in conjugate_posterior()[0].items():
        assert abs(posterior.mean[name] - law.mean()) < 4 * summary.loc[name, "nse"]
        assert_follows(
            posterior.draws[name], law, summary.loc[name, ["ess_bulk", "ess_tail"]].min()
        )


def test_smc_finds_the_marginal_likelihood_under_a_truncated_prior():
    posterior = conjugate_draws("smc")
    assert_allclose(posterior.log_marginal_likelihood, conjugate_posterior()[1], atol=0.08)
    assert 0 < posterior.log_marginal_likelihood_error < 0.05
    assert conjugate_draws("nuts").log_marginal_likelihood is None


def test_a_flat_prior_has_no_marginal_likelihood():
    fit = conjugate_fit()
    density = posterior_density(fit)
    flat = type(density)(
        fit.model, fit.free, density.kind, density.priors[1:], density.reparameterisation
    )
    assert evidence.why_unnormalised(density, fit) is None
    assert evidence.why_unnormalised(flat, fit) == "the priors of mean are flat"


@pytest.fixture(scope="module")
def treacherous_fit():
    return quietly(tsm.fit, Treacherous(x=3.0, y=0.1), DATA, objective="posterior")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["nuts", "smc", "chees"])
def test_modes_are_weighed_and_failures_and_wrong_roots_are_rejected(treacherous_fit, sampler):
    size = {"draws": 60, "chains": 32} if sampler == "chees" else {"draws": 600, "chains": 2}
    with pytest.warns(tsm.EstimationWarning) as caught:
        posterior = tsm.sample(treacherous_fit, key=KEY, sampler=sampler, **size)
    draws = posterior.draws
    assert_allclose((draws["x"] < 0).mean(), 0.25, atol=0.05)
    assert_allclose(draws["x"][draws["x"] < 0].std(), 0.2, rtol=0.25)
    assert draws["y"].abs().max() <= 1
    assert_follows(draws["y"], stats.truncnorm(-1, 1), posterior.summary().loc["y", "ess_bulk"])
    assert posterior.failed > 100
    assert any("posterior is cut off" in str(warning.message) for warning in caught)
    if sampler == "smc":
        expected = stats.norm.logpdf(4, 0, 100) + np.log(2 * stats.norm.cdf(1) - 1)
        assert_allclose(posterior.log_marginal_likelihood, expected, atol=0.1)


@pytest.mark.slow
def test_the_surrogate_sampler_refuses_several_modes(treacherous_fit):
    with pytest.raises(tsm.InputError, match="has 2 modes"):
        tsm.sample(treacherous_fit, key=KEY, sampler="surrogate")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampler": "nutz"}, "Did you mean 'nuts'"),
        ({"sampler": "gibbs"}, "needs a linear Gaussian model"),
        ({"sampler": "smc", "warmup": 10}, "has no warm-up"),
        ({"sampler": "smc", "draws": 20}, "draws must be from 40"),
        ({"draws": 2.5}, "whole number"),
        ({"draws": 500_000}, "at most 1,000,000"),
        ({"chains": 0}, "chains must be from 1"),
        ({"sampler": "chees"}, "Set chains to a multiple of 8"),
        ({"steps": 0}, "steps must be from 1"),
        ({"target_acceptance": 80.0}, "between 0 and 1"),
        ({"key": 0}, "one JAX random key"),
        ({"priors": [1]}, "priors must be a dict"),
        ({"priors": {"meen": tsm.priors.Normal(0, 1)}}, "Did you mean 'mean'"),
        ({"priors": "absent.toml"}, "Cannot read absent.toml"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.sample(conjugate_fit(), **{"key": KEY} | options)


@pytest.mark.slow
def test_a_prior_that_excludes_the_estimate_is_named():
    with pytest.raises(tsm.InputError, match="prior of mean is zero at its estimate"):
        tsm.sample(conjugate_fit(), key=KEY, priors={"mean": tsm.priors.Uniform(0.5, 0.6)})
