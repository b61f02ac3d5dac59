"""The check, on users' models whose statistics and weak points are known."""

import dataclasses
import html
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import tsm_jax as tsm
from experiments import check_size
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor, OneFactorEquilibrium
from tsm_jax.cli.app import main
from tsm_jax.constraints import Real
from tsm_jax.evaluation.check import Check, compare
from tsm_jax.models.registry import MODELS

pytestmark = [
    pytest.mark.xdist_group("small_models"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def level_fit():
    yields = np.array(LEVEL.simulate(jax.random.key(0), 200).yields)
    yields[:100, 1] = np.nan
    return tsm.fit(LEVEL, tsm.Panel(yields, [1, 2]), starts=1)


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 120), starts=2)


@pytest.fixture(scope="module")
def sticky_fit(fit):
    """Its measurement errors have an autocorrelation of 0.8."""
    shocks = np.random.default_rng(0).normal(0, 0.0006, (120, 5))
    exact = ONE_FACTOR.replace(noise=1e-9).simulate(jax.random.key(0), 120)
    data = exact.with_yields(exact.yields + signal.lfilter([1], [1, -0.8], shocks, axis=0))
    return tsm.fit(ONE_FACTOR, data, starts=1)


def test_statistics_have_their_exact_distributions_given_the_gaps(level_fit):
    check, params = level_fit.check(samples=9999), level_fit.params
    table, noise = check.summary(), params["noise"]
    assert (check.verdict, check.problems, check.failed) == ("ok", (), 0)
    assert "no states" in check.notes[0]
    for column, (label, count) in enumerate({"1y": 200, "2y": 100}.items()):
        values = level_fit.data.yields[-count:, column]
        mean = stats.norm(params["means"][column], noise / np.sqrt(count))
        std = stats.chi(count - 1, 0, noise / np.sqrt(count - 1))
        for kind, exact, value in [("mean", mean, values.mean()), ("std", std, values.std(ddof=1))]:
            row = table.loc[f"{kind}({label})"]
            ends = exact.ppf([0.025, 0.5, 0.975])
            assert_allclose(row["data"], value)
            assert_allclose(row[["lower", "median", "upper"]], ends, atol=0.1 * exact.std())
            tail = min(exact.cdf(value), exact.sf(value))
            assert_allclose(row["p_value"], 2 * tail, atol=0.03)


@pytest.mark.slow
def test_a_posterior_draws_each_sample_from_its_own_parameters(level_fit):
    """Under a flat prior that doubles the variance of a sample's mean."""
    posterior = tsm.sample(level_fit, key=jax.random.key(0), sampler="metropolis", chains=2)
    check = posterior.check(samples=1999)
    lower, upper = check.summary().loc["mean(1y)", ["lower", "upper"]]
    assert check.source == "posterior"
    assert_allclose(upper - lower, 2 * 1.96 * level_fit.params["noise"] / 10, rtol=0.1)


@pytest.mark.parametrize("samples", [99, 499])
def test_the_verdict_has_its_size_however_many_statistics_there_are(samples):
    """With the truth known, exactly 5% of the rows of any table must be rejected."""
    rows = np.exp(np.random.default_rng(0).normal(size=(samples + 1, 20)).cumsum(1) / 5)
    tables = [compare(rows[i], np.delete(rows, i, 0)) for i in range(samples + 1)]
    assert np.mean([table[:, 5].min() <= 0.05 for table in tables]) == pytest.approx(0.05)
    assert np.mean([table[:, 4].min() <= 0.05 for table in tables]) > 0.15


@pytest.mark.slow
def test_at_most_about_five_percent_of_200_fits_of_a_true_model_are_rejected(fit):
    found = check_size.p_values(fit, 200, 99)
    assert np.isfinite(found).all()
    assert (found <= 0.05).sum() <= 12


def test_persistent_pricing_errors_are_rejected_and_named(fit, sticky_fit):
    check, errors = sticky_fit.check(), sticky_fit.residuals()
    assert (fit.check().verdict, check.verdict) == ("ok", "rejected")
    assert any(problem.startswith("pricing_error_autocorrelation") for problem in check.problems)
    found = check.summary()["data"]
    assert_allclose(found["pricing_error_std"], np.sqrt((errors**2).mean(axis=None)))
    expected = errors.corrwith(errors.shift()).mean()
    assert_allclose(found["pricing_error_autocorrelation"], expected, atol=0.03)


def test_a_bound_is_found_in_a_fit_that_does_not_list_it(fit):
    noise = np.random.default_rng(0).normal(0, 0.001, (120, 5))
    loading = np.exp(-0.1 * np.arange(1, 6)) / np.linalg.norm(np.exp(-0.1 * np.arange(1, 6)))
    data = fit.data.with_yields(0.03 + noise - np.outer(noise @ loading, loading))
    earlier = dataclasses.replace(tsm.fit(ONE_FACTOR, data), at_bound=(), warnings=())
    assert any("At a bound" in each and "volatility" in each for each in earlier.check().fragile)


def test_an_overruled_anchor_is_a_caution(level_fit):
    anchor = tsm.Anchor(lambda solved: solved.model.noise, 0.0085, 0.001)
    check = tsm.fit(LEVEL, level_fit.data, anchors=anchor, starts=1).check()
    assert check.verdict == "caution"
    assert "from an anchor" in check.problems[0]


class SlopedEquilibrium(OneFactorEquilibrium):
    """Yields from a year up have the mean ``mean + premium``, and the short rate ``mean``."""

    def state_space(self, maturities, frequency="monthly"):
        system = super().state_space(maturities, frequency)
        premium = self.model.premium * (jnp.array(maturities) >= 1)
        return dataclasses.replace(system, observation_intercept=self.model.mean + premium)


class Sloped(OneFactor):
    premium: jax.Array = tsm.parameter(Real(0.02), fixed=True, default=0.0)

    def solve(self):
        return SlopedEquilibrium(self)


@pytest.mark.slow
def test_a_fixed_parameter_or_another_maximum_that_moves_the_premium_is_named(fit):
    sloped = tsm.fit(Sloped(**ONE_FACTOR.params), fit.data, starts=1)
    check = sloped.check()
    (problem,) = check.problems
    assert check.verdict == "caution"
    assert "premium sets the premium's level. At 0.01 in place of 0" in problem
    assert "5y premium is 100 bp higher" in problem

    def with_rival(loss):
        searches = fit.searches.copy()
        searches.loc[1, ["objective", "mean"]] += [-loss, 0.01]
        return dataclasses.replace(fit, searches=searches).check().problems

    assert "only 1.00 lower" in with_rival(1)[0]
    assert with_rival(10) == ()


def test_failed_samples_are_counted_and_too_many_are_an_error(level_fit):
    class Breaking(Level):
        def simulate(self, key, periods, **layout):
            sample = super().simulate(key, periods, **layout)
            broken = jax.random.uniform(key) < self.unused
            return sample.with_yields(jnp.where(broken, jnp.nan, sample.yields))

    def failing(share):
        return dataclasses.replace(level_fit, model=Breaking(**level_fit.params, unused=share))

    check = failing(0.2).check()
    assert 160 < check.failed < 240
    assert f"{check.failed} of 999 simulated" in check.problems[-1]
    with pytest.raises(tsm.SolveError, match="not finite"):
        failing(0.9).check()


def test_bad_arguments_are_refused(fit):
    for options in ({"samples": 20}, {"samples": 10**6}, {"seed": -1}):
        with pytest.raises(tsm.InputError, match=next(iter(options))):
            fit.check(**options)


def test_the_command_saves_a_check_that_the_report_shows(
    fit, sticky_fit, tmp_path, capsys, monkeypatch
):
    def run(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(["check", str(tmp_path), *arguments])
        return capsys.readouterr().out

    monkeypatch.setitem(MODELS, "OneFactor", OneFactor)
    sticky_fit.save(tmp_path)
    printed, check = json.loads(run("--json", "--save")), sticky_fit.check()
    assert (printed["verdict"], printed["problems"]) == ("rejected", list(check.problems))
    assert set(printed["moments"][0]) >= {"name", "data", "median", "lower", "upper", "p_value"}
    assert f"{100 * sticky_fit.data.yields[:, 0].mean():.4g}" in run().splitlines()[3]
    assert Check.load(tmp_path).summary().equals(check.summary())
    assert check.message in html.unescape(tsm.write_report(tmp_path).read_text())
    fit.save(tmp_path, overwrite=True)
    page = tsm.write_report(tmp_path).read_text()
    assert "is of an earlier fit" in page
    assert "Rejected" not in page


def test_version_1_opens():
    check = Check.load(FIXTURES / "check_v1")
    assert (check.verdict, check.samples, len(check.summary())) == ("rejected", 999, 18)
    assert check.problems[-1].startswith("pricing_error_autocorrelation is 0.7")


@pytest.mark.slow
def test_the_papers_long_run_risks_fit_is_rejected_for_its_mean(data_dir):
    data = tsm.read_yields(data_dir / "us_macro_quarterly.csv", start="1968Q4", end="2010Q3")
    check = tsm.fit(tsm.LongRunRisks.paper(), data).check()
    assert check.verdict == "rejected"
    assert any(problem.startswith("mean(") for problem in check.problems)
