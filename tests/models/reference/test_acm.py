"""The three regressions, against statsmodels, their own samples and the New York Fed's series."""

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import tsm_jax as tsm
from tests.support.compilation import nothing_compiles
from tests.support.fits import changed_after

MODEL = tsm.ACM.paper().replace(factors=3, return_maturities=[0.5, 1, 2, 3])
YEARS = MODEL.source_maturities
PERIODS = 200


@pytest.fixture(scope="module")
def data():
    sample = tsm.ACM.paper().simulate(jax.random.key(0), PERIODS)
    return sample.select(maturities=YEARS)


@pytest.fixture(scope="module")
def fit(data):
    return tsm.fit(MODEL, data)


def test_the_estimates_are_those_of_ordinary_regressions(data, fit):
    yields, months = np.asarray(data.yields), np.array([6, 12, 24, 36])
    centred = yields[:, 2:] - yields[:, 2:].mean(0)
    weights = np.linalg.svd(centred, full_matrices=False)[2][:3]
    factors = centred @ (weights * np.sign(weights[:, -1:])).T
    var = sm.OLS(factors[1:], sm.add_constant(factors[:-1])).fit()
    innovations = factors[1:] - factors[:-1] @ var.params[1:]
    prices = -yields * np.arange(1, 37) / 12
    returns = prices[1:, months - 2] - prices[:-1, months - 1] + prices[:-1, :1]
    second = sm.OLS(returns, sm.add_constant(np.hstack([factors[:-1], innovations]))).fit()
    constant, lagged, betas = np.split(second.params, [1, 4])
    convexity = np.diag(betas.T @ np.cov(innovations.T) @ betas) + second.resid.var()
    expected = sm.OLS(np.vstack([constant + convexity / 2, lagged]).T, betas.T).fit().params

    assert_allclose(fit.states(), factors, atol=1e-12)
    assert_allclose(fit.params["transition"], var.params[1:].T, atol=1e-10)
    assert_allclose(fit.params["risk_intercept"], expected[:, 0], atol=1e-12)
    assert_allclose(fit.params["risk_loadings"], expected[:, 1:], atol=1e-10)
    robust = {"cov_type": "HAC", "cov_kwds": {"maxlags": 4, "use_correction": False}}
    short = sm.OLS(yields[:, 0], sm.add_constant(factors)).fit(**robust)
    assert_allclose(fit.params["rate_loadings"], short.params[1:], rtol=1e-9)
    assert_allclose(fit.std_error["rate_loadings"], short.bse[1:], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:With the new data.*revision")
def test_a_saved_fit_gives_the_same_premia_and_applies_to_other_data(data, fit, tmp_path):
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path)
    assert (loaded.objective, np.isnan(loaded.log_likelihood)) == ("regression", True)
    assert_array_equal(loaded.premia([3]), fit.premia([3]))
    moved = loaded.apply(changed_after(data, "2010-01")).premia([3])
    assert_allclose(moved[:"2010-01"], fit.premia([3])[:"2010-01"], atol=1e-12)
    assert not np.allclose(moved["2010-02":], fit.premia([3])["2010-02":], atol=1e-4)


def test_the_bootstrap_is_centred_on_what_has_no_small_sample_bias(fit):
    result = tsm.bootstrap(fit, 64)
    draws, own = result.draws, result.point_estimate()

    def risk_neutral(table):
        entries = [
            [f"{name}[{i},{i}]" for i in range(3)] for name in ("transition", "risk_loadings")
        ]
        return np.array(table[entries[0]]) - np.array(table[entries[1]])

    assert result.failed == 0
    gaps = risk_neutral(draws) - risk_neutral(own)
    assert (np.abs(gaps.mean(0)) < 0.5 * gaps.std(0)).all()
    assert_allclose(draws["return_noise"].mean(), own["return_noise"], rtol=0.05)
    assert (draws["transition[0,0]"] < own["transition[0,0]"]).mean() > 0.6
    responses = fit.responses(1, maturities=[3], parameters=result)  # Its options hold an array.
    assert (responses["lower"] <= responses["upper"]).all(axis=None)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.slow
def test_each_origin_of_a_backtest_has_its_own_components_and_nothing_later(data, fit):
    options = {"first": "2016-02", "horizons": 2}
    result, other = tsm.backtest(MODEL, data, **options), changed_after(data, "2016-04")
    with nothing_compiles():
        changed = tsm.backtest(MODEL, other, **options)
    means = [each.forecasts()["mean"].unstack("maturity").to_numpy() for each in (result, changed)]
    assert result.failed == 0
    assert_array_equal(means[0][:3], means[1][:3])
    assert not np.allclose(means[0][3], means[1][3], atol=1e-4)

    padded = data.with_yields(data.yields.at[-4:].set(np.nan))
    alone = tsm.fit(MODEL, padded).premia([3], filtered=True).loc["2016-04"]
    assert_allclose(result.premia().loc["2016-04", ("term_premium", 3)], alone["term_premium", 3])


def test_a_spline_gives_every_month_and_says_what_it_extrapolates(data):
    years = np.array([0.5, 1, 2, 3])
    line = data.with_rates(0.02 + np.outer(data.yields[:, 0], years), years)
    with pytest.warns(tsm.DataWarning, match="extrapolated, from as far as 6m"):
        filled = MODEL.replace(interpolate=True).observations(line)
    assert_allclose(filled.yields, 0.02 + np.outer(data.yields[:, 0], YEARS), atol=1e-14)


@pytest.mark.parametrize("column", [0, 17, 35])
def test_an_empty_column_is_filled_from_the_other_yields(data, fit, column):
    smooth = data.with_yields(data.yields - fit.residuals().to_numpy())
    holed = smooth.with_yields(smooth.yields.at[:, column].set(np.nan))
    with pytest.warns((tsm.DataWarning, tsm.EstimationWarning)):
        whole, applied, refitted = (
            fit.apply(smooth),
            fit.apply(holed),
            tsm.fit(MODEL, data.with_yields(data.yields.at[50, column].set(np.nan))),
        )
    assert_allclose(applied.premia([3]), whole.premia([3]), atol=2e-5)
    assert any("Blank yields, 200 in all" in each for each in applied.warnings)
    assert not np.isnan(refitted.data.yields).any()
    assert not any("skip" in each for each in refitted.warnings)


def test_dates_that_lack_part_of_the_curve_use_the_rest(data, fit):
    holed = data.with_yields(data.yields.at[:, 30:].set(np.nan))
    once = MODEL.observations(holed)
    assert_array_equal(once.yields, holed.yields)
    with pytest.warns(tsm.EstimationWarning):
        premium = fit.apply(holed).premia([3])["term_premium", 3]
    own = fit.premia([3])["term_premium", 3]
    assert (premium - own).std() < 0.2 * own.std()


def test_the_warning_of_extrapolation_reaches_the_fit(data):
    sparse = data.select(maturities=[0.5, 1, 1.5, 2, 3])
    with pytest.warns((tsm.DataWarning, tsm.EstimationWarning)):
        fit = tsm.fit(MODEL.replace(interpolate=True), sparse)
    assert any("extrapolated, from as far as 6m" in each for each in fit.warnings)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_a_backtest_counts_absurd_premia_and_gives_its_windows_warnings(data, tmp_path):
    growth = 0.1 * 1.15 ** (np.arange(PERIODS) - PERIODS + 0.0)
    runaway = data.with_yields(data.yields + growth[:, None])
    result = tsm.backtest(MODEL, runaway, first="2015-10", window=48, horizons=1, out=tmp_path)
    assert 0 < result.failed < result.origins
    assert all("term premium above" in cause for cause in result.failures)
    assert result.premia()["term_premium"].abs().max().max() < max(0.1, runaway.yields.max())
    assert any("origins" in each and "not stationary" in each for each in result.warnings)
    assert any("48 monthly dates is too short" in each for each in result.warnings)
    assert tsm.Backtest.load(tmp_path).forecasts().attrs["warnings"] == result.warnings


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (
            lambda f: tsm.fit(MODEL, f.data.select(maturities=[1, 2, 3])),
            "lack the maturities 1m, 5m",
        ),
        (lambda f: tsm.fit(MODEL, f.data.select(end="2001-06")), "too short for 3 factors"),
        (
            lambda f: tsm.fit(MODEL, f.data.with_rates(f.data.yields, YEARS, frequency="annual")),
            "one-month returns",
        ),
        (lambda f: tsm.fit(MODEL, f.data, fixed="transition"), "no fixed parameters"),
        (lambda f: tsm.fit(MODEL, f.data, objective="likelihood"), "no other objective"),
        (lambda f: tsm.fit(MODEL, f.data, preset="anchored"), "anchors"),
        (lambda f: tsm.fit(MODEL.observing(tsm.ExpectedYield("a", 1, 1)), f.data), "only yields"),
        (lambda f: tsm.sample(f, key=jax.random.key(0)), "no likelihood"),
        (lambda f: f.profile("rate_intercept"), "no objective to profile"),
        (lambda f: MODEL.replace(factors=5), "at least 5 return_maturities"),
    ],
)
def test_bad_requests_name_their_cause(fit, action, cause):
    with pytest.raises(tsm.InputError, match=cause):
        action(fit)


def test_the_new_york_feds_premia(data_dir):
    files = data_dir / "us_svensson_month_end.csv", data_dir / "publishers/FEDFUNDS.csv"
    fit = tsm.fit(tsm.ACM.paper(), tsm.read_acm_yields(*files, end="2025-06"))
    published, ours = pd.read_csv(data_dir / "published/acm_2025-06.csv"), fit.premia(range(1, 11))
    for name, code in {"term_premium": "TP", "fitted": "Y", "expected_short_rate": "RNY"}.items():
        gaps = 1e4 * ours[name].to_numpy() - 100 * published.filter(like=f"ACM{code}").to_numpy()
        assert np.sqrt((gaps**2).mean(0)).max() < 0.01


@pytest.mark.slow
def test_uk_yields_need_a_spline(data_dir):
    data, model = tsm.read_yields(data_dir / "uk_zero_monthly.csv"), tsm.ACM.paper()
    with pytest.raises(tsm.InputError, match="lack the maturities"):
        tsm.fit(model, data)
    with pytest.warns((tsm.DataWarning, tsm.EstimationWarning), match="extrapolated"):
        fit = tsm.fit(model.replace(interpolate=True), data)
    assert np.sqrt((fit.residuals() ** 2).mean()).max() < 0.0005
    assert 0 < fit.premia([10])["term_premium"].to_numpy().mean() < 0.03


@pytest.mark.slow
def test_intervals_cover_in_long_samples():
    accuracy = tsm.monte_carlo(tsm.ACM.paper(), "refit", 200, periods=3000).accuracy()
    assert 0.92 < accuracy["coverage"].median() < 0.97
    assert accuracy["coverage"].min() > 0.8
