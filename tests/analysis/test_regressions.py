import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax import analysis
from tsm_jax.analysis.uncertainty import SURVEY_SERIES

YEARS = (0.25, 1, 2, 3, 4, 5)


def made_up(seed):
    generator = np.random.default_rng(seed)
    walks = 0.05 + 0.002 * generator.normal(size=(120, 11)).cumsum(0)
    walks += 0.003 * generator.normal(size=(120, 1)).cumsum(0)
    series = dict(zip(SURVEY_SERIES, walks[:, 6:].T, strict=True))
    return tsm.Panel(walks[:, :6], YEARS, frequency="quarterly", series=series)


DATA, ABROAD = made_up(0), made_up(1)
Y = DATA.to_frame()
OTHER = pd.DataFrame(dict(DATA.series), Y.index, dtype=float)
RETURNS = pd.DataFrame({n: n * Y[n] - (n - 1) * Y[n - 1].shift(-4) - Y[1] for n in (2, 3, 4, 5)})


def ols(outcome, regressors, lags=0):
    model = sm.OLS(outcome, sm.add_constant(regressors), missing="drop")
    return model.fit(cov_type="HAC", cov_kwds={"maxlags": lags})


def predicted(outcome, regressors):
    return ols(outcome, regressors).predict(sm.add_constant(regressors))


def assert_matches(ours, theirs):
    for row, fit in enumerate(theirs):
        assert_allclose(ours.intercept[row], fit.params.iloc[0], rtol=1e-8)
        assert_allclose(np.ravel(ours.slope[row]), fit.params.iloc[1:], rtol=1e-8)
        assert_allclose(np.ravel(ours.std_error[row]), fit.bse.iloc[1:], rtol=1e-8)
        assert_allclose(ours.r2[row], fit.rsquared, rtol=1e-8)
        assert ours.observations[row] == fit.nobs
    assert len(ours.to_frame()) == len(theirs)


def test_campbell_shiller():
    fits = [ols(Y[n - 1].shift(-4) - Y[n], (Y[n] - Y[1]) / (n - 1), 6) for n in RETURNS]
    assert_matches(analysis.campbell_shiller(DATA), fits)


def test_cochrane_piazzesi():
    rates = pd.DataFrame({1: Y[1], **{n: n * Y[n] - (n - 1) * Y[n - 1] for n in RETURNS}})
    assert_allclose(analysis.forwards(DATA), rates.iloc[:, 1:])
    assert_allclose(analysis.excess_returns(DATA), RETURNS)
    factor = predicted(RETURNS.mean(axis=1), rates)
    assert_matches(analysis.cochrane_piazzesi(DATA), [ols(RETURNS[n], factor, 6) for n in RETURNS])


def test_term_premia_on_two_factors():
    factors = OTHER.iloc[:, :2]
    realised = [Y[n] - sum(Y[1].shift(-4 * j) for j in range(n)) / n for n in (2, 5)]
    ours = analysis.term_premium_regression(DATA, factors.to_numpy(), [2, 5], lags=6)
    assert_matches(ours, [ols(premium, factors, 6) for premium in realised])
    assert "slope_2" in ours.to_frame()


def test_currency_regression():
    rate, gaps = 30 * OTHER["inflation"], Y - ABROAD.to_frame()
    fits = [ols((rate.shift(-4 * n) - rate) / n - gaps[n], gaps[n], 6 * n) for n in (1, 3, 5)]
    assert_matches(analysis.currency_regression(DATA, ABROAD, rate.to_numpy()), fits)


def test_principal_components():
    ours, theirs = analysis.principal_components(DATA), sm.PCA(Y, standardize=False)
    assert_allclose(np.abs(ours.loadings), theirs.loadings.abs().iloc[:, :3], atol=1e-10)
    assert_allclose(ours.share, (theirs.eigenvals / theirs.eigenvals.sum())[:3])
    assert_allclose(ours.mean + ours.scores @ ours.loadings.T, theirs.project(3), atol=1e-10)


@pytest.mark.parametrize("approach", ["survey", pytest.param("predictive", marks=pytest.mark.slow)])
def test_uncertainty(approach):
    predictors = Y[[0.25, 3, 5]].assign(pd=OTHER["log_price_dividend"])

    def next_year(values):
        return values.rolling(4).mean().shift(-4)

    pairs = ("consumption_growth", "growth_forecast"), ("inflation", "inflation_forecast")
    levels = pd.DataFrame(
        {
            rate: predicted(OTHER[rate].shift(-1), OTHER[forecast])
            if approach == "survey"
            else predicted(next_year(OTHER[rate]), predictors)
            for rate, forecast in pairs
        }
    )
    var = sm.tsa.VAR(levels).fit(1)
    squares = (var.resid.reindex(Y.index) / 4) ** 2
    variances = squares.apply(lambda u2: predicted(next_year(u2) ** 0.5, predictors) ** 2)

    ours = jax.jit(getattr(analysis, f"{approach}_uncertainty"))(DATA)
    assert_allclose(ours.expectations, levels - levels.mean(), atol=1e-13)
    assert_allclose(ours.persistence, var.coefs[0], rtol=1e-7)
    assert_allclose(ours.variances, variances * squares.mean() / variances.mean(), rtol=1e-7)


def test_the_papers_uk_slopes(data_dir):
    monthly = tsm.read_yields(data_dir / "uk_zero_monthly.csv", start="1970-01", end="2010-09")
    quarter_ends = tsm.Panel(monthly.yields[2::3], monthly.maturities, frequency="quarterly")
    slopes = analysis.campbell_shiller(quarter_ends, [2, 3, 5]).slope
    assert_allclose(slopes, [0.59, 0.68, 0.83], atol=0.005)


def test_a_batch_matches_its_samples():
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), DATA, ABROAD)
    together = jax.jit(jax.vmap(analysis.cochrane_piazzesi))(batch)
    assert_allclose(together.slope[1], analysis.cochrane_piazzesi(ABROAD).slope, rtol=1e-10)


@given(st.integers(0, 10**6), st.integers(-9, 9))
def test_units_and_missing_dates_do_not_change_a_regression(seed, power):
    generator = np.random.default_rng(seed)
    table = pd.DataFrame(generator.normal(size=(120, 3))).mask(generator.random((120, 3)) < 0.1)
    ours = analysis.regress(table[0].to_numpy(), table[[1, 2]].to_numpy() * 10.0**power)
    theirs = ols(table[0], table[[1, 2]])
    assert_allclose(ours.slope * 10.0**power, theirs.params.iloc[1:], rtol=1e-8)
    assert_allclose(ours.std_error * 10.0**power, theirs.bse.iloc[1:], rtol=1e-8)


def test_a_spanned_regressor_has_no_slope():
    result = analysis.regress(Y[1].to_numpy(), np.column_stack([Y[2], 1 - 3 * Y[2]]))
    assert_allclose(result.slope, [ols(Y[1], Y[2]).params.iloc[1], np.nan])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: analysis.campbell_shiller(DATA, [7]), "no maturity 6y"),
        (lambda: analysis.campbell_shiller(DATA, horizon=0.1), "whole number of quarterly"),
        (lambda: analysis.forwards(DATA.select(maturities=[1, 5])), "spaced by"),
        (lambda: analysis.regress(np.ones(120), np.full(120, np.nan)), "Only 0 dates"),
        (lambda: analysis.survey_uncertainty(DATA.with_series({})), "growth_forecast, infl"),
        (lambda: analysis.currency_regression(DATA, DATA.select(start=2001), Y[1]), "same dates"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tsm.InputError, match=message):
        call()
