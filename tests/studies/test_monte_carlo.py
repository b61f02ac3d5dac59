import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tsm_jax as tsm
from tests.studies.support import AUTOREGRESSION, REPLICATIONS, gaps
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor
from tsm_jax.numerics.status import is_concrete
from tsm_jax.studies import monte_carlo_result, statistics
from tsm_jax.studies.statistics import regressions
from tsm_jax.studies.summaries import summarise

pytestmark = pytest.mark.xdist_group("small_models")


def replication(model, seed, index, periods):
    return model.simulate(jax.random.fold_in(jax.random.key(seed), index), periods)


@eqx.filter_jit
def row_and_names(statistic, sample):
    value = statistic(sample)
    return statistics.to_row(value), statistics.column_names(value)


def named_row(statistic, sample):
    row, names = row_and_names(statistic, sample)
    return pd.Series(np.asarray(row), names)


def test_each_row_is_the_statistic_of_a_plain_simulation(whole):
    assert list(whole.draws.columns) == ["mean", "ends[0]", "ends[1]"]
    assert whole.draws.index.names == ["persistence", "replication"]
    for persistence, index in [(0.5, 0), (0.9, 0), (0.9, REPLICATIONS - 1)]:
        plain = gaps(replication(AUTOREGRESSION.replace(persistence=persistence), 5, index, 24))
        assert_allclose(whole.draws.loc[persistence, index], [plain["mean"], *plain["ends"]])


def test_moments_match_statsmodels():
    row = tsm.monte_carlo(AUTOREGRESSION, replications=3, periods=24, seed=2).draws.loc[2]
    short = np.asarray(replication(AUTOREGRESSION, 2, 2, 24).yields[:, 0])
    expected = short.mean(), short.std(ddof=1), sm.tsa.acf(short, nlags=1)[1]
    assert_allclose(row[["mean_yield[1y]", "yield_std[1y]", "yield_autocorrelation[1y]"]], expected)


def test_moments_cover_other_series():
    sample = tsm.Panel(np.ones((3, 1)), [1], series={"b": [1, 2, 6], "a": [0, 1, 2]})
    row = named_row(statistics.moments, sample)
    assert_allclose([row["series_mean[b]"], row["series_std[a]"]], [3, 1])


@pytest.mark.slow
def test_a_model_is_solved_once_and_gives_its_own_samples(monkeypatch):
    solves, solve = [], OneFactor.solve
    monkeypatch.setattr(OneFactor, "solve", lambda model: solves.append(model) or solve(model))
    result = tsm.monte_carlo(ONE_FACTOR, lambda s: s.yields, 200, periods=2, maturities=[3])
    assert sum(map(is_concrete, solves)) == 1  # Another is only traced, to identify the code.
    key = jax.random.fold_in(jax.random.key(0), 199)
    assert_allclose(result.draws.loc[199], ONE_FACTOR.simulate(key, 2, maturities=[3]).yields[:, 0])


def table_6(yields):
    return named_row(statistics.regressions, tsm.Panel(yields, range(1, 6)))


@pytest.mark.slow
@given(st.integers(0, 1000), st.integers(1, 5), st.sampled_from([0, 1e-7, 1e-3]))
def test_the_quick_regressions_are_the_plain_ones(seed, factors, noise):
    random = np.random.default_rng(seed)
    curves = random.normal(0, 0.002, (60, factors)).cumsum(0) @ random.uniform(size=(factors, 5))
    sample = tsm.Panel(0.05 + curves + noise * random.normal(size=(60, 5)), range(1, 6))
    row, returns = table_6(sample.yields), tsm.analysis.cochrane_piazzesi(sample)
    plain = tsm.analysis.campbell_shiller(sample).slope, returns.slope, returns.r2
    assert_allclose(row["eh_slope[2y]":], np.concatenate(plain), rtol=1e-7)


def test_regressions_match_statsmodels():
    yields = np.random.default_rng(0).normal(0, 0.001, (60, 5)).cumsum(0).cumsum(1)
    row = table_6(yields)
    now, later = yields[:-12] * np.arange(1, 6), yields[12:] * np.arange(1, 6)

    def ols(outcome, regressors):
        return sm.OLS(outcome, sm.add_constant(regressors)).fit()

    expectations = ols(later[:, 1] / 2 - now[:, 2] / 3, (now[:, 2] / 3 - now[:, 0]) / 2)
    returns = now[:, 1:] - later[:, :-1] - now[:, :1]
    single = ols(returns[:, 3], ols(returns.mean(1), now).fittedvalues)
    assert_allclose(
        row[["yield_std[5y]", "eh_slope[3y]", "cp_slope[5y]", "cp_r2[5y]"]],
        [yields[:, 4].std(ddof=1), expectations.params[1], single.params[1], single.rsquared],
    )


@pytest.mark.slow
def test_least_squares_has_kendalls_bias_over_a_grid():
    def slope(sample):
        before, after = sample.yields[:-1, 0], sample.yields[1:, 0]
        return jnp.cov(before, after)[0, 1] / before.var(ddof=1)

    grid = {"persistence": [0.0, 0.6]}
    table = tsm.monte_carlo(AUTOREGRESSION, slope, 20_000, periods=[101, 161], grid=grid).summary()
    assert len(table) == 4
    for (persistence, periods, _), row in table.iterrows():
        kendall = -(1 + 3 * persistence) / (periods - 1)
        assert abs(row["mean"] - persistence - kendall) < 3 * row["mean_mcse"] + 2 / periods**2
        assert row["mean_mcse"] < abs(kendall) / 8


@pytest.mark.parametrize("distribution", [stats.norm(1e3, 1e-6), stats.gamma(3)])
def test_monte_carlo_errors_match_the_scatter_over_many_studies(distribution):
    studies = distribution.rvs((500, 2000), random_state=0)
    table = pd.DataFrame([summarise(draws, (0.05, 0.95)) for draws in studies])
    for figure in ("mean", "std", "lower", "median", "upper"):
        assert_allclose(table[f"{figure}_mcse"].mean(), table[figure].std(), rtol=0.1)


@given(st.lists(st.integers(-(10**6), 10**6).map(lambda n: n / 7) | st.just(np.nan), max_size=30))
def test_summaries_are_those_of_pandas(values):
    draws, figures = pd.Series(values, dtype=float), summarise(np.array(values), (0.1, 0.9))
    ours = [figures[name] for name in ("count", "mean", "std", "lower", "median", "upper")]
    theirs = [draws.count(), draws.mean(), draws.std(), *draws.quantile([0.1, 0.5, 0.9])]
    assert_allclose(ours, theirs, atol=1e-9)


def test_summaries_read_a_column_at_a_time_if_need_be(whole, monkeypatch):
    monkeypatch.setattr(monte_carlo_result, "_BYTES_SUMMARISED_AT_ONCE", 1)
    by_point = whole.draws.groupby("persistence")
    assert_allclose(whole.summary(0.5)["upper"], by_point.quantile(0.75).stack())
    assert_allclose(whole.summary(0.5)["std"], by_point.std().stack())


class Gappy(Level):
    def simulate(self, key, periods, **layout):
        sample = super().simulate(key, periods, **layout)
        return sample.with_yields(jnp.where(sample.yields > 0.036, jnp.nan, sample.yields))


def test_failures_are_counted_by_cause_and_spoil_only_their_own_values():
    def statistic(sample):
        return {"first": sample.yields[0, 0], "log": jnp.log(sample.yields[1, 0] - 0.015)}

    plain = tsm.monte_carlo(LEVEL, lambda sample: sample.yields, 200, periods=2).draws
    broken = (plain > 0.036).any(axis=1)
    undefined = ~broken & (plain["value[1,0]"] <= 0.015)
    with pytest.warns(tsm.EstimationWarning, match=f"{(broken | undefined).sum()} of 200"):
        result = tsm.monte_carlo(Gappy(**LEVEL.params), statistic, 200, periods=2)
    assert result.failures == {
        "had a simulated sample that was not finite": broken.sum(),
        "had a statistic that was not finite": undefined.sum(),
    }
    assert_array_equal(result.draws.isna(), np.column_stack([broken, broken | undefined]))
    assert_allclose(result.summary().loc["first", "mean"], plain["value[0,0]"][~broken].mean())
    assert result.summary()["count"].tolist() == [200 - broken.sum(), 200 - result.failed]


def test_a_grid_takes_arrays_and_options():
    grid = {"means": np.array([[0.0, 0.0], [0.5, 0.25]])}
    draws = tsm.monte_carlo(LEVEL, lambda sample: sample.yields, 2, periods=2, grid=grid).draws
    assert_allclose(draws.loc["[0.5, 0.25]"] - draws.loc["[0.0, 0.0]"], [[0.5, 0.25] * 2] * 2)


def test_the_columns_of_any_pytree_keep_their_order():
    value = {"z": 1, "a": ({"y": np.zeros((1, 2)), "b": True}, 2.5)}
    assert statistics.column_names(value) == ["z", "a[0,y,0,0]", "a[0,y,0,1]", "a[0,b]", "a[1]"]
    assert statistics.to_row(value).tolist() == [1, 0, 0, 1, 2.5]


def on_the_host(sample):
    return jax.pure_callback(np.max, sample.yields[0, 0], sample.yields, vmap_method="sequential")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replications": 1}, "replications"),
        ({"replications": 10**8}, "10,000,000"),
        ({"replications": 10**7, "statistic": lambda s: s.yields}, "Give a folder"),
        ({"replications": 10**6, "batch_size": 1}, "limit of 200,000 batches"),
        ({"periods": 2.5}, "whole number"),
        ({"periods": []}, "from 1 to"),
        ({"periods": 6000, "statistic": lambda s: (s.yields @ s.yields.T).sum()}, "fewer periods"),
        ({"statistic": "regressions", "periods": 15}, "at least 16 periods"),
        ({"seed": -1}, "seed"),
        ({"statistic": "moment"}, "Did you mean 'moments'"),
        ({"statistic": 3}, "function of a sample"),
        ({"statistic": lambda s: np.mean(np.asarray(s.yields))}, "jax.numpy"),
        ({"statistic": lambda s: None}, "from 1 to 10,000"),
        ({"statistic": lambda s: "high"}, "must give numbers"),
        ({"statistic": lambda s: jnp.fft.fft(s.yields)}, "real numbers"),
        ({"statistic": lambda s: {"replication": 1}}, "is taken"),
        ({"statistic": on_the_host}, "host callback"),
        ({"statistic": lambda s: s.yields, "periods": [2, 3]}, "At periods=3: .* same values"),
        ({"grid": {"nois": [1]}}, "Did you mean 'noise'"),
        ({"grid": {"noise": 0.1}}, "list of values"),
        ({"grid": {"noise": [0.1, -1]}}, "positive"),
        ({"grid": {"noise": [1, 1.0]}}, "repeats"),
        ({"grid": {"noise": range(1, 100)}, "periods": range(2, 100)}, "limit is 1,000"),
        ({"batch_size": 0}, "batch_size"),
        ({"shard": (1, 2)}, "shared folder"),
        ({"shard": (3, 2), "out": "unused"}, "from 0 to 2"),
        ({"device": "tpu"}, "cpu, gpu"),
        ({"client": 3}, "Dask client"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.monte_carlo(LEVEL, **{"periods": 30, "seed": 2} | options)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="needs a machine without a GPU")
def test_an_absent_gpu_is_an_error_that_names_the_extra():
    with pytest.raises(tsm.InputError, match=r"\.\[cuda\]"):
        tsm.monte_carlo(LEVEL, periods=30, device="gpu")


def test_the_regressions_name_a_missing_one_year_yield():
    with pytest.raises(tsm.InputError, match="no maturity 1y"):
        regressions(tsm.Panel(np.zeros((60, 3)), [2, 3, 4]))
