import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.studies.autoregression import Autoregression, small_sample_bias

YEARS = [1, 2, 3, 4]


def panel(seed=0, periods=80, effect=0.0):
    random = np.random.default_rng(seed)
    factors, trend = np.zeros((periods, 2)), random.normal(size=periods)
    for date in range(1, periods):
        trend[date] += 0.8 * trend[date - 1]
        factors[date] = 0.6 * factors[date - 1] + random.normal(size=2) + effect * trend[date - 1]
    yields = 0.04 + 0.005 * factors @ [[1, 1, 1, 1], [0, 0.3, 0.6, 0.9]]
    yields += 1e-4 * random.normal(size=yields.shape)
    return tsm.Panel(yields, YEARS, frequency="quarterly", series={"trend": trend})


def run(data, replications=64, **options):
    return tsm.spanning_test(data, "trend", replications, horizon=1, components=2, **options)


def test_the_regression_is_that_of_statsmodels():
    data = panel()
    yields, years = np.asarray(data.yields), np.array(YEARS)
    returns = (years * yields)[:-4, 1:] - (years * yields)[4:, :-1] - yields[:-4, :1]
    scores = yields @ np.linalg.eigh(np.cov(yields.T))[1][:, -2:]
    regressors = sm.add_constant(np.column_stack([scores, data.series["trend"]])[:-4])
    expected = sm.OLS(returns.mean(1), regressors).fit(cov_type="HAC", cov_kwds={"maxlags": 6})
    found = run(data)
    assert_allclose(
        [*found.summary().iloc[0, :3], found.r2],
        [expected.params[-1], expected.bse[-1], expected.pvalues[-1], expected.rsquared],
    )


def test_it_finds_a_real_predictor_and_is_better_sized_than_the_t_test():
    assert run(panel(effect=0.5), 199).summary()["p_value"].item() < 0.05
    size = run(panel(), 2000).size().iloc[0]
    assert abs(size["bootstrap"] - 0.05) < 3 * size["bootstrap_mcse"]
    assert size["t_test"] > 0.05 + 3 * size["t_test_mcse"]


def test_it_resumes_only_on_the_same_data(tmp_path):
    assert run(panel(), out=tmp_path, shard=(1, 2)) is None
    assert run(panel(), out=tmp_path).study.draws.equals(run(panel()).study.draws)
    with pytest.raises(tsm.InputError, match="the data"):
        run(panel(1), out=tmp_path)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (np.nan, {}, "no value may be missing"),
        (0.0, {"maturities": [5]}, "lack: 5y"),
        (0.0, {"maturities": [1]}, "longer than 1y"),
    ],
)
def test_bad_input_is_named(change, options, message):
    data = panel()
    with pytest.raises(tsm.InputError, match=message):
        run(data.with_yields(data.yields.at[3, 1].add(change)), **options)


def test_the_bias_is_kendalls_for_one_series_and_the_simulated_one_for_two():
    assert_allclose(small_sample_bias(np.array([[0.8]]), np.eye(1), 100), -(1 + 3 * 0.8) / 100)
    transition, shocks = np.array([[0.7, 0.3], [-0.2, 0.6]]), np.array([[1, 0], [0.5, 1]])
    paths = np.random.default_rng(0).normal(size=(150, 20_000, 2)) @ shocks.T
    for date in range(1, len(paths)):
        paths[date] += paths[date - 1] @ transition.T
    fit = jax.vmap(lambda path: Autoregression.fit(path, bias_corrected=False).transition, 1)
    expected = fit(paths[49:]).mean(0) - transition
    assert_allclose(small_sample_bias(transition, shocks @ shocks.T, 100), expected, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("predictors", "coefficients", "errors", "p_values", "r2"),
    [
        (["pistar"], [-1.95], [0.44], [0.0], 0.16),
        (["pistar", "rstar"], [-4.40, -3.89], [1.10, 1.47], [0.0, 0.07], 0.21),
        (["istar"], [-4.50], [1.05], [0.0], 0.21),
    ],
)
def test_table_2_of_bauer_and_rudebusch(data_dir, predictors, coefficients, errors, p_values, r2):
    table = (
        pd.read_csv(data_dir / "published/falling_stars_inputs_quarterly.csv", index_col=0) / 100
    )
    yields, series = table.filter(regex="^y"), {name: table[name] for name in predictors}
    years = [float(name[1:]) for name in yields]
    data = tsm.Panel(yields.to_numpy(), years, frequency="quarterly", series=series)
    found = tsm.spanning_test(data, predictors, bias_corrected=False)
    assert_allclose([found.coefficients, found.std_errors], [coefficients, errors], atol=0.005)
    assert_allclose([found.r2, found.r2 - found.r2_gain], [r2, 0.09], atol=0.005)
    assert_allclose(found.summary()["p_value"], p_values, atol=0.03)
