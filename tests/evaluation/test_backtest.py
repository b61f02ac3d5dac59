import functools
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, stats

import tsm_jax as tsm
from tests.support.fits import (
    FIXTURES,
    TINY_SPECULATION,
    changed_after,
    one_factor_sample,
    raw_quarters,
)
from tests.support.models import LEVEL, ONE_FACTOR, OneFactor, OneFactorEquilibrium
from tsm_jax.evaluation.backtest_job import BacktestJob
from tsm_jax.evaluation.scores import diebold_mariano

pytestmark = pytest.mark.xdist_group("updating")

DESIGN = {"first": "2004-01", "horizons": (1, 3), "starts": 2}


@functools.cache
def plain():
    return tsm.backtest(ONE_FACTOR, one_factor_sample(), **DESIGN)


def assert_matches_fit(result, fit):
    origin = fit.data.dates[-1]
    ours, theirs = (
        result.forecasts().loc[origin],
        fit.forecast(max(result.horizons), parameters="fixed"),
    )
    for name in ("mean", "std"):
        expected = theirs[name].iloc[np.array(result.horizons) - 1]
        assert_allclose(ours[name].unstack(), expected, rtol=1e-4)
    premium = fit.premia()["term_premium"].iloc[-1]
    assert_allclose(result.premia()["term_premium"].loc[origin], premium, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Weakly identified")
def test_an_origin_is_a_fit_on_the_cut_sample():
    result = plain()
    assert (result.origins, result.failed, str(result.dates[-1])) == (23, 0, "2005-11")
    fit = tsm.fit(ONE_FACTOR, one_factor_sample().select(end="2004-08"), starts=1)
    assert_matches_fit(result, fit)
    estimates = result.estimates().loc["2004-08"]
    assert_allclose(estimates, [fit.params[name] for name in estimates.index], rtol=1e-3)


class Dated(OneFactor):
    """Its mean depends on the sample's first date, so a window must keep its own dates."""

    def solve(self):
        return DatedCurve(self)


class DatedCurve(OneFactorEquilibrium):
    def observation_model(self, layout):
        noise = self.model.noise * (1 + (layout.start - 360) / 10)
        moved = OneFactorEquilibrium(self.model.unchecked_replace({"noise": noise}))
        return tsm.LinearGaussian(moved.state_space(layout.maturities))


@pytest.mark.filterwarnings("ignore:.*too short for a term premium")
def test_a_rolling_window_keeps_its_dates_and_has_its_own_anchors():
    model, data, anchors = Dated(**ONE_FACTOR.params), one_factor_sample(), ["mean(1y)"]
    result = tsm.backtest(model, data, window=40, anchors=iter(anchors), **DESIGN)
    fit = tsm.fit(model, data.select(start="2001-12", end="2005-03"), anchors=anchors, starts=1)
    assert_matches_fit(result, fit)
    assert result.estimates().loc["2005-03", "noise"] == pytest.approx(fit.params["noise"], 1e-3)


def assert_later_data_do_not_reach(origin, model, data, change=changed_after, **keywords):
    before, after = (tsm.backtest(model, d, **keywords) for d in (data, change(data, origin)))
    assert before.failed == after.failed == 0
    for table in (lambda r: r.forecasts()[["mean", "std"]], tsm.Backtest.premia):
        known = table(before).index.get_level_values(0) <= origin
        assert_allclose(table(after)[known], table(before)[known], rtol=1e-12, equal_nan=False)
        assert not np.allclose(table(after)[~known], table(before)[~known], rtol=1e-6, atol=0)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_later_data_do_not_reach_a_users_model_nor_its_presets_maturities():
    def change(data, date):
        """On the whole sample, the preset would now anchor the 5-year yield and not the 1-year."""
        moved = changed_after(data, date)
        return moved.with_yields(moved.yields.at[-1, 0].set(jnp.nan))

    data = one_factor_sample()
    assert_later_data_do_not_reach("2005-02", ONE_FACTOR, data, change, preset="anchored", **DESIGN)


def all_but(model, *free):
    return [name for name in model.params if name not in free]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize("name", ["habitat", "long-run-risks", "speculation"])
def test_later_data_do_not_reach_a_built_in_model(name):
    if name == "long-run-risks":
        model, data = tsm.LongRunRisks.paper(), raw_quarters(60)
        free = "gamma", "sigma_yield", "sigma_growth"
    elif name == "habitat":
        model, free = tsm.Habitat.paper(), ("r_bar", "kappa_r", "sigma_yield")
        data = model.simulate(jax.random.key(0), 60, maturities=(2, 5, 10))
    else:
        model, free = TINY_SPECULATION, ("delta0", "sigma_v")
        data = model.simulate(jax.random.key(0), 60, maturities="1m,3m,6m")
    design = {"first": data.dates[-4], "horizons": (1, 2), "starts": 3, "preset": "anchored"}
    assert_later_data_do_not_reach(
        data.dates[-3], model, data, fixed=all_but(model, *free), **design
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_first_stage_regressions_are_those_of_the_cut_sample():
    model, data = tsm.LongRunRisks.paper(), raw_quarters(60)
    choices = {"fixed": all_but(model, "sigma_yield"), "starts": 1}
    result = tsm.backtest(model, data, first="2012Q1", horizons=(1, 4), **choices)
    assert_matches_fit(result, tsm.fit(model, data.select(end="2012Q2"), **choices))


def test_scores_follow_from_the_forecasts_and_the_data():
    result, yields = plain(), one_factor_sample().to_frame()[5.0]
    forecasts = result.forecasts().xs((3, 5.0), level=["horizon", "maturity"]).iloc[:-2]
    outcomes, latest = (yields.shift(-lead)[forecasts.index] for lead in (3, 0))
    errors, density = outcomes - forecasts["mean"], stats.norm(forecasts["mean"], forecasts["std"])
    expected = {
        "forecasts": 21,
        "rmse": np.sqrt((errors**2).mean()),
        "random_walk_rmse": np.sqrt(((outcomes - latest) ** 2).mean()),
        "bias": errors.mean(),
        "dm_statistic": reference_test((errors**2 - (outcomes - latest) ** 2).to_numpy(), 3)[0],
        "log_score": density.logpdf(outcomes).mean(),
        "coverage": (abs(density.cdf(outcomes) - 0.5) < 0.25).mean(),
    }
    assert result.summary(0.5).loc[(3, 5.0), list(expected)].to_dict() == pytest.approx(expected)
    assert len(result.plot().axes[0].lines) == 3


def reference_test(differences, terms):
    """With the faster cosines as regressors, only the slowest are left in the residuals."""
    count = len(differences)
    cycles = np.outer(np.arange(count) + 0.5, [0, *range(terms + 1, count)])
    found = sm.OLS(differences, np.cos(np.pi * cycles / count)).fit()
    return found.tvalues[0], found.pvalues[0]


@pytest.mark.parametrize(("horizon", "terms"), [(1, 10), (12, 10), (40, 3)])
def test_diebold_mariano_matches_a_regression_on_cosines(horizon, terms):
    shocks = np.random.default_rng(0).normal(0.1, size=124 + horizon)
    overlapping = np.convolve(shocks, np.ones(horizon), "valid")
    assert diebold_mariano(overlapping, horizon) == pytest.approx(
        reference_test(overlapping, terms)
    )


@pytest.mark.parametrize(
    ("autocorrelation", "horizon", "most"),
    [(0, 1, 0.06), (0.6, 1, 0.07), (0.7, 1, 0.08), (0.8, 1, 0.1), (0, 12, 0.1), (0, 36, 0.1)],
)
def test_diebold_mariano_rejects_equal_accuracy_about_5_percent_of_the_time(
    autocorrelation, horizon, most
):
    shocks = np.random.default_rng(0).normal(size=(5000, 220))
    samples = signal.lfilter(np.ones(horizon), [1, -autocorrelation], shocks)[:, -120:]
    size = np.mean([diebold_mariano(sample, horizon)[1] < 0.05 for sample in samples])
    assert 0.04 < size < most


def test_diebold_mariano_skips_gaps_and_says_when_it_is_undefined():
    values = np.random.default_rng(0).normal(size=20)
    gappy = np.insert(values, [3, 3, 11], np.nan)
    assert diebold_mariano(gappy, 2) == pytest.approx(reference_test(values, 2))
    for differences, horizon in [(np.full(20, 0.1), 1), (values, 10), (values[:3], 1)]:
        assert np.isnan(diebold_mariano(differences, horizon)).all()


def test_failed_origins_are_counted_and_left_out():
    with pytest.warns(tsm.EstimationWarning, match="23 of 23 origins failed"):
        result = tsm.backtest(
            ONE_FACTOR, one_factor_sample(), tolerance=1e-300, max_steps=1, **DESIGN
        )
    assert sum(result.failures.values()) == result.failed == 23
    assert (result.summary()["forecasts"] == 0).all()
    assert result.forecasts()["mean"].isna().all()


@pytest.mark.filterwarnings("ignore:.*too short for a term premium")
def test_a_window_without_data_is_a_failure():
    data = one_factor_sample()
    holed = data.with_yields(data.yields.at[25:66].set(jnp.nan))
    model = Dated(**ONE_FACTOR.params)
    with pytest.warns(tsm.EstimationWarning, match="had a window that a fit would refuse"):
        result = tsm.backtest(model, holed, window=40, anchors=["mean(1y)"], **DESIGN)
    assert result.failed_origins["2005-06"] == "had a window that a fit would refuse"
    assert "2004-01" not in result.failed_origins


def test_a_stopped_run_computes_only_what_it_lacks(tmp_path, monkeypatch):
    compute, spans, data = BacktestJob.compute, [], one_factor_sample()

    def stopping(job, span, on_progress):
        spans.append(span.start)
        if spans == [0, 5, 10, 15]:
            raise KeyboardInterrupt
        return compute(job, span, on_progress)

    monkeypatch.setattr(BacktestJob, "compute", stopping)
    with pytest.raises(KeyboardInterrupt):
        tsm.backtest(ONE_FACTOR, data, out=tmp_path, batch_size=5, **DESIGN)
    tsm.backtest(ONE_FACTOR, data, out=tmp_path, batch_size=5, **DESIGN)
    assert spans == [0, 5, 10, 15, 15, 20]
    assert_allclose(tsm.Backtest.load(tmp_path).forecasts(), plain().forecasts(), rtol=1e-10)
    with pytest.raises(tsm.InputError, match="already holds a different backtest"):
        tsm.backtest(ONE_FACTOR, changed_after(data, "2005-01"), out=tmp_path, **DESIGN)


@pytest.mark.slow
def test_a_killed_process_resumes(tmp_path):
    code = (
        "import sys, tsm_jax as tsm; from tests.support.fits import ONE_FACTOR, one_factor_sample;"
        f"tsm.backtest(ONE_FACTOR, one_factor_sample(), out=sys.argv[1], batch_size=1, **{DESIGN})"
    )
    with subprocess.Popen(
        [sys.executable, "-c", code, tmp_path], cwd=Path(__file__).parents[2]
    ) as run:
        while run.poll() is None and not any(tmp_path.rglob("*.parquet")):
            time.sleep(0.01)
        run.kill()
    saved = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")}
    assert 0 < len(saved) < 23
    result = tsm.backtest(ONE_FACTOR, one_factor_sample(), out=tmp_path, **DESIGN)
    assert {path: path.stat().st_mtime_ns for path in saved} == saved
    assert_allclose(result.forecasts(), plain().forecasts(), rtol=1e-10)


def test_version_1_opens():
    stored = tsm.Backtest.load(FIXTURES / "backtest_v1")
    for table in (tsm.Backtest.forecasts, tsm.Backtest.premia, tsm.Backtest.estimates):
        pd.testing.assert_frame_equal(table(stored), table(plain()), rtol=1e-3, atol=1e-6)


class Filling(OneFactor):
    def observations(self, data):
        return data.with_yields(jnp.nan_to_num(data.yields, nan=0.03))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"first": "2005-12"}, "last but one, 2005-11"),
        ({"first": "2000-01"}, "first window, which ends in 2000-01: 3 yields are too few"),
        ({"horizons": (0,)}, "A horizon must be from 1"),
        ({"horizons": (1, 1)}, "given twice"),
        ({"horizons": 30}, "could be scored"),
        ({"window": 60}, "the data have 49"),
        ({"objective": "moments"}, "cannot match moments"),
        ({"search_every": 0}, "search_every"),
        ({"maturities": [7]}, "no maturity 7y"),
        ({"model": LEVEL}, "cannot forecast"),
        ({"model": Filling(**ONE_FACTOR.params)}, "observations change"),
    ],
)
def test_bad_requests_are_refused(changes, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.backtest(**{"model": ONE_FACTOR, "data": one_factor_sample()} | DESIGN | changes)
