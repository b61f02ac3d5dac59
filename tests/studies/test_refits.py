from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tsm_jax as tsm
from tests.studies.support import FIXTURES
from tests.support.models import LEVEL, ONE_FACTOR
from tsm_jax.constraints import Positive
from tsm_jax.studies.resampling import simulated_tables

pytestmark = pytest.mark.xdist_group("small_models")
PERIODS, VALUES = 200, 400


def test_bias_rmse_and_coverage_match_the_exact_distribution():
    grid = {"noise": [0.004, 0.008]}
    result = tsm.monte_carlo(LEVEL, tsm.Refit(level=0.8), 250, periods=PERIODS, grid=grid)
    assert result.failed == 0
    draws = result.draws
    assert_allclose(draws["std_error[means[1]]"], draws["noise"] / np.sqrt(PERIODS), rtol=1e-4)
    assert_allclose(draws["std_error[noise]"], draws["noise"] / np.sqrt(2 * VALUES), rtol=1e-4)
    critical = stats.norm.ppf(0.9) * np.sqrt((VALUES - 2) / VALUES)
    for noise in grid["noise"]:
        table, scale = result.accuracy().loc[noise], stats.chi(VALUES - 2, 0, noise / VALUES**0.5)
        assert table["truth"].tolist() == [0.02, 0.03, noise]
        for name, figure, exact in [
            ("noise", "bias", scale.mean() - noise),
            ("means[0]", "rmse", noise / np.sqrt(PERIODS)),
            ("means[1]", "coverage", 2 * stats.t(VALUES - 2).cdf(critical) - 1),
        ]:
            assert abs(table.loc[name, figure] - exact) < 3 * table.loc[name, f"{figure}_mcse"]
        errors = [noise / np.sqrt(PERIODS * 2 * 250), np.sqrt(0.8 * 0.2 / 250)]
        assert_allclose(table.loc["means[0]", ["rmse_mcse", "coverage_mcse"]], errors, rtol=0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_each_refit_is_a_fit_from_the_truth_also_at_a_bound():
    model, key = ONE_FACTOR.replace(volatility=2e-5), jax.random.key(0)
    result = tsm.monte_carlo(model, "refit", 12, periods=60)
    assert set(result.failures) == {"converged, but lacked a standard error"}
    for index, row in result.draws.iterrows():
        fit = tsm.fit(model, model.simulate(jax.random.fold_in(key, index), 60), starts=1)
        plain = fit.summary().query("not fixed")
        assert_allclose(row[:8], [*plain["estimate"], *plain["std_error"]], rtol=1e-4)


def test_accuracy_needs_a_refit(whole):
    with pytest.raises(tsm.InputError, match="'refit'"):
        whole.accuracy()


@pytest.fixture(scope="module")
def fits():
    data = LEVEL.simulate(jax.random.key(3), PERIODS)
    return tsm.fit(LEVEL, data, fixed="means"), tsm.fit(LEVEL, data)


def test_the_likelihood_ratio_has_its_exact_distribution(fits, tmp_path):
    test = tsm.likelihood_ratio_test(*fits, 799, seed=4, out=tmp_path)
    samples = simulated_tables(fits[0], 4, np.arange(799))
    squares = ((samples - fits[0].params["means"]) ** 2).mean((1, 2))
    assert_allclose(test.draws, VALUES * np.log(squares / samples.var(1).mean(1)), atol=2e-3)
    f_ratio = np.expm1(test.statistic / VALUES) * (VALUES - 2) / 2
    assert abs(test.p_value - stats.f(2, VALUES - 2).sf(f_ratio)) < 3 * test.p_value_mcse
    assert (test.degrees_of_freedom, test.failed) == (2, 0)
    assert_allclose(test.chi_squared_p_value, np.exp(-test.statistic / 2))
    assert abs((test.draws > stats.chi2(2).isf(0.05)).mean() - 0.05) < 0.02
    assert_array_equal(tsm.MonteCarlo.load(tmp_path).draws["likelihood_ratio"], test.draws)


def test_fits_that_are_not_nested_are_refused(fits):
    restricted, unrestricted = fits
    other_data = tsm.fit(LEVEL, LEVEL.simulate(jax.random.key(4), PERIODS))
    for pair, message in [
        ((unrestricted, restricted), "comes first"),
        ((restricted, restricted), "at least one more"),
        ((restricted, other_data), "same data"),
        ((restricted, replace(unrestricted, objective="posterior")), "'likelihood'"),
        ((restricted, replace(unrestricted, log_likelihood=0.0)), "local maximum"),
        ((restricted, replace(unrestricted, model=ONE_FACTOR)), "same model"),
    ]:
        with pytest.raises(tsm.InputError, match=message):
            tsm.likelihood_ratio_test(*pair)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_a_restriction_on_a_bound_has_half_its_ratios_at_zero():
    """The limit is an equal mixture of zero and chi-squared (Self and Liang 1987)."""
    null = TwoNoises(common=0.0, own=0.001)
    data = null.simulate(jax.random.key(1), 400)
    fits = tsm.fit(null, data, fixed="common"), tsm.fit(null.replace(common=3e-4), data)
    test = tsm.likelihood_ratio_test(*fits, 1000)
    assert test.failed == 0
    assert abs((test.draws == 0).mean() - 0.5) < 0.06
    assert abs((test.draws > stats.chi2(1).isf(0.1)).mean() - 0.05) < 0.02


class TwoNoises(tsm.Model):
    common: jax.Array = tsm.parameter(Positive(or_zero=True))
    own: jax.Array = tsm.parameter(Positive())

    def log_likelihood(self, data):
        covariance = self.common**2 + self.own**2 * np.eye(2)
        return jax.scipy.stats.multivariate_normal.logpdf(
            data.yields, np.zeros(2), covariance
        ).sum()

    def simulate(self, key, periods, *, maturities=(1, 2), frequency="monthly"):
        shocks = jax.random.normal(key, (3 * periods,)).reshape(periods, 3)
        return tsm.Panel(self.common * shocks[:, :1] + self.own * shocks[:, 1:], maturities)


def test_a_ratio_test_is_saved_and_loaded(fits, tmp_path):
    test = tsm.likelihood_ratio_test(*fits, 19, seed=4)
    test.save(tmp_path)
    for folder in (tmp_path, FIXTURES / "lrtest_v1"):
        loaded = tsm.LikelihoodRatioTest.load(folder)
        assert_allclose(loaded.summary(), test.summary(), rtol=1e-6)
        assert_allclose(loaded.draws, test.draws, atol=1e-6)
    assert test.summary().loc["means", "p_value"] == test.p_value
    with pytest.raises(tsm.InputError, match=r"seed \(4 there, 5 here"):
        tsm.likelihood_ratio_test(*fits, 19, seed=5).save(tmp_path)
    tsm.monte_carlo(LEVEL, replications=19, periods=9, out=tmp_path, overwrite=True)
    with pytest.raises(tsm.InputError, match="draws were replaced"):
        tsm.LikelihoodRatioTest.load(tmp_path)
