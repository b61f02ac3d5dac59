"""Surveys of how much forecasters disagree, from the file to the anchor."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import TINY_SPECULATION
from tsm_jax.core.moments import moment_named
from tsm_jax.inference.specification import specify

MONTHS = pd.period_range("2000-01", periods=60, freq="M")
VALUES = pd.Series(0.005 * np.exp(np.sin(np.arange(60) / 4)), MONTHS)
DATA = tsm.Panel(np.random.default_rng(0).normal(0.04, 0.01, (40, 2)), "3m,6m", start="2000-01")


def survey(values=VALUES, horizon=1.0):
    return tsm.Survey("spread", 0.25, horizon, 0, values, "dispersion")


def test_a_plain_table_has_means_standard_deviations_and_ranges():
    table = pd.DataFrame(
        {"date": ["2020-03", "2020-06"], "3m_in_1y": 2.0, "dispersion_3m_in_1y": 0.4, "gap": 1.349}
    )
    surveys = tsm.read_surveys(table, columns="3m_in_1y,dispersion_3m_in_1y,gap=iqr_5y_in_6m")
    assert [each.statistic for each in surveys] == ["mean", "dispersion", "dispersion"]
    assert [(each.maturity, each.horizon) for each in surveys] == [(0.25, 1), (0.25, 1), (5, 0.5)]
    assert_allclose([each.values.iloc[0] for each in surveys], [0.02, 0.004, 0.01])


def test_the_publishers_file(data_dir):
    file = data_dir / "publishers/Dispersion_TBILL.xlsx"
    (year,), (quarter,) = tsm.read_surveys(file), tsm.read_surveys(file, columns="TBILL_D1(T+1)")
    assert (year.statistic, year.horizon, quarter.horizon) == ("dispersion", 10 / 12, 1 / 12)
    assert_allclose([year.values["2023-02"], quarter.values["1981-08"]], [0.0075, 0.00865], 0.005)


def test_the_anchor_is_the_mean_over_the_yields_dates_and_replaces_the_models_prior():
    objective = specify(TINY_SPECULATION, DATA, surveys=iter([survey()])).objective
    (anchor,) = objective.anchors
    mean = sm.OLS(VALUES[:40].to_numpy(), np.ones(40)).fit(
        cov_type="HAC", cov_kwds={"maxlags": 8, "use_correction": False}
    )
    assert anchor.name == "dispersion(3m_in_1y)"
    assert_allclose([anchor.centre, anchor.std], [*mean.params, *mean.bse])
    solved = objective.model.solve()
    assert (solved.log_prior, TINY_SPECULATION.solve().log_prior < 0) == (0, True)
    implied = objective.anchored_values(objective.model, solved, DATA)
    assert_allclose(implied, solved.forecast_dispersion(12, "3m"))


def test_a_window_is_one_moment_however_it_is_spelt():
    assert moment_named("dispersion(12m_in_24m)") == moment_named("dispersion(1y_in_2y)")
    assert moment_named(name := "dispersion(3m_from_0m_to_6m)").name == name


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: specify(tsm.Habitat.paper(), DATA, surveys=survey()), "Habitat all agree"),
        (lambda: specify(TINY_SPECULATION, DATA, surveys=survey(VALUES[35:])), "needs 8 dates"),
        (lambda: specify(TINY_SPECULATION, DATA, surveys=survey(VALUES[45:])), "has no date in"),
        (lambda: specify(TINY_SPECULATION, DATA, surveys=survey(horizon=0.3)), "whole months"),
        (lambda: specify(TINY_SPECULATION, DATA, surveys=[survey()] * 2), "two anchors"),
        (lambda: tsm.backtest(TINY_SPECULATION, DATA, first="2003-01", surveys=survey()), "later"),
        (lambda: survey(-VALUES), "is negative"),
        (lambda: moment_named("dispersion(5y)"), "Cannot tell what"),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(tsm.InputError, match=message):
        use()
