import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import tsm_jax as tsm
from tests.sampling.models import conjugate_draws, conjugate_posterior
from tsm_jax.inference.bands import mixture_quantile
from tsm_jax.sampling.diagnostics import convergence_warnings, diagnose
from tsm_jax.sampling.request import sampler_named

pytestmark = pytest.mark.xdist_group("sampling")
ROOTS = np.array([0.0, 0.5, 0.8, -0.3])


def autoregressions(seed):
    """In the shape of ``conjugate_draws``, so that the diagnostics compile once."""
    shocks = np.random.default_rng(seed).normal(size=(4, 4, 500))
    paths = [
        signal.lfilter([1], [1, -root], each) for root, each in zip(ROOTS, shocks, strict=True)
    ]
    return np.stack(paths, axis=-1)[:, 100:]


@pytest.fixture(scope="module")
def arviz():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return pytest.importorskip("arviz")


def test_diagnostics_match_arviz(arviz):
    draws = autoregressions(0)
    draws[0, :, 1] += 0.7
    ours, data = diagnose(draws), arviz.convert_to_dataset(draws)
    assert_allclose(ours["rhat"], arviz.rhat(data)["x"], rtol=1e-6)
    assert_allclose(ours["ess_bulk"], arviz.ess(data, method="bulk")["x"], rtol=0.02)
    tails = arviz.ess(data, method="tail", prob=(0.05, 0.95))  # ArviZ 1 has another default.
    assert_allclose(ours["ess_tail"], tails["x"], rtol=0.02)
    assert_allclose(ours["nse"], arviz.mcse(data)["x"], rtol=0.02)


def test_nse_is_the_error_of_the_mean_and_cd_is_standard_normal():
    results = [diagnose(autoregressions(seed)) for seed in range(100)]
    nse, cd = (np.array([result[name] for result in results]) for name in ("nse", "cd"))
    assert_allclose(nse.mean(0), 1 / (1 - ROOTS) / np.sqrt(1600), rtol=0.08)
    assert_allclose(cd.std(), 1, rtol=0.12)
    assert diagnose(autoregressions(0) - np.linspace(0, 1, 400)[None, :, None])["cd"][0] > 5


def test_chains_that_disagree_or_stand_still_are_not_trusted():
    draws = autoregressions(1)
    draws[..., 1:3] = np.random.default_rng(0).normal(size=(4, 400, 2))
    assert convergence_warnings(pd.DataFrame(diagnose(draws), list("abcd"))) == []
    draws[0, :, 0] += 2
    draws[..., 3] = 1
    disagree, few = convergence_warnings(pd.DataFrame(diagnose(draws), list("abcd")))
    for message in (disagree, few):
        assert [name for name in "abcd" if f" {name} (" in message] == ["a", "d"]
    assert "cannot be trusted" in disagree


def test_each_trouble_of_a_sampler_is_reported():
    posterior = conjugate_draws("nuts")
    ones, sampler_warnings = np.ones_like(posterior._trace.failed), sampler_named("nuts").warnings
    calm = posterior._trace._replace(divergent=0 * ones)
    assert sampler_warnings(calm, posterior.settings) == []
    for change, words in [
        ({"divergent": ones}, "1,600 of 1,600 trajectories diverged"),
        ({"evaluations": 1023 * ones}, "length limit"),
        ({"past_bound": ones}, "soft bounds"),
    ]:
        (message,) = sampler_warnings(calm._replace(**change), posterior.settings)
        assert words in message


def test_the_export_to_arviz_keeps_chains_and_names(arviz):
    posterior = conjugate_draws("nuts")
    data = posterior.to_arviz()
    assert_allclose(data.posterior["share"][2], posterior.draws.loc[2, "share"])
    assert_allclose(arviz.rhat(data)["mean"], posterior.summary().loc["mean", "rhat"])
    assert data.sample_stats["diverging"].sum() == posterior.divergences


def test_bands_of_a_function_and_the_draws_it_fails_at():
    posterior, law = conjugate_draws("nuts"), conjugate_posterior()[0]["variance"]
    bands = posterior.bands(lambda model: {"std": model.variance**0.5}, 0.8)
    assert_allclose([bands.lower["std"], bands.upper["std"]], law.ppf([0.1, 0.9]) ** 0.5, rtol=0.05)
    with pytest.warns(tsm.EstimationWarning, match="not finite at"):
        bands = posterior.bands(lambda model: jax.numpy.log(model.share - 0.5), draws=1600)
    assert bands.failed == (posterior.draws["share"] < 0.5).sum()
    with pytest.raises(tsm.InputError, match="level must be"):
        posterior.summary(95)


def test_the_quantile_of_a_mixture_inverts_its_distribution():
    random = np.random.default_rng(0)
    means, stds = random.normal(size=(5, 30)), random.lognormal(size=(5, 30))
    assert_allclose(stats.norm.cdf(mixture_quantile(means, stds, 0.1), means, stds).mean(0), 0.1)


def test_groups_of_short_chains_are_judged_together():
    generator = np.random.default_rng(0)
    draws = generator.normal(size=(512, 1, 1)) + generator.normal(size=(512, 10, 1))
    stuck_apart = draws + np.repeat(generator.normal(size=8), 64)[:, None, None]
    assert diagnose(draws)["rhat"] > 1.2
    assert diagnose(draws, groups=8)["rhat"] < 1.01
    assert diagnose(stuck_apart, groups=8)["rhat"] > 1.1
