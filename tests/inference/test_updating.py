import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import NAMES, fit_of, raw_quarters
from tests.support.gaussian import Joint
from tests.support.models import LEVEL, ONE_FACTOR

pytestmark = pytest.mark.xdist_group("updating")


def test_apply_keeps_the_estimates_and_takes_the_datas_likelihood(tmp_path):
    fit = fit_of("user")
    data = ONE_FACTOR.simulate(jax.random.key(9), 20, maturities=(10, 2, 5, 1), start="2020-03")
    applied = fit.apply(data)
    joint = Joint(fit.equilibrium.state_space((1, 5, 10)), 20)
    assert applied.log_likelihood == pytest.approx(
        joint.log_likelihood(np.array(data.at([1, 5, 10])))
    )
    assert (applied.params, applied.std_error) == (fit.params, fit.std_error)
    assert str(applied.forecast(1).index[0]) == "2021-11"

    fit.save(tmp_path)
    with pytest.raises(tsm.InputError, match="already holds a different fit"):
        applied.save(tmp_path)
    applied.save(tmp_path / "applied")
    with pytest.raises(tsm.InputError, match="estimated on 2000-01 to 2005-12"):
        tsm.bootstrap(tsm.Fit.load(tmp_path / "applied", classes=[type(ONE_FACTOR)]), 2)


def test_a_model_without_states_can_be_applied():
    data = LEVEL.simulate(jax.random.key(0), 30)
    fit = dataclasses.replace(fit_of("user"), model=LEVEL, data=data.select(end="2000-06"))
    errors = (np.array(data.yields) - [0.02, 0.03]) / 0.004
    expected = -(errors**2 + np.log(2 * np.pi * 0.004**2)).sum() / 2
    assert fit.apply(data).log_likelihood == pytest.approx(expected)


def test_unsuitable_data_are_refused_by_name():
    fit = fit_of("user")
    data, survey = fit.data, tsm.ExpectedYield("poll", 1.0, 1.0)
    surveyed = dataclasses.replace(fit, model=fit.model.observing(survey))
    for subject, given, message in [
        (fit, data.select(maturities=[1]), "lack the fit's maturities 5y, 10y"),
        (fit, tsm.Panel(data.yields, data.maturities, frequency="annual"), "fit is monthly"),
        (fit, data.with_yields(100 * data.yields), "2% is 0.02"),
        (fit, data.to_frame(), "must be a Panel"),
        (surveyed, data, "lack the fit's series poll"),
    ]:
        with pytest.raises(tsm.InputError, match=message):
            subject.apply(given)


@pytest.mark.filterwarnings("ignore:With the new data. A variance is below its floor")
@pytest.mark.parametrize("name", NAMES)
def test_filtered_values_are_the_smoothed_ones_of_the_cut_sample(name):
    fit = fit_of(name)
    date = fit.data.dates[15]
    cut = fit.apply(fit.data.select(end=date))
    for method in ("states", "decompose"):
        filtered = getattr(fit, method)(filtered=True).loc[date]
        assert_allclose(filtered, getattr(cut, method)().iloc[-1], rtol=1e-7, atol=1e-14)
    assert not np.allclose(fit.states().loc[date], cut.states().iloc[-1], rtol=1e-7, atol=0)


@pytest.mark.filterwarnings("ignore:With the new data")
@pytest.mark.slow
def test_derived_series_are_measured_afresh_and_that_is_said():
    raw, stored = raw_quarters(40), fit_of("long-run-risks")
    fit = dataclasses.replace(stored, data=stored.data.select(maturities="1y,3y,5y"))
    with pytest.warns(tsm.EstimationWarning, match="derived afresh from the whole"):
        applied = fit.apply(raw)
    measured = tsm.analysis.survey_uncertainty(raw)
    assert_allclose(applied.data.series["growth_variance"], measured.variances[:, 0])
    assert applied.data.maturities == (1, 3, 5)


def test_a_users_model_has_an_expected_short_rate_and_forward_rates():
    fit = fit_of("user")
    mean, persistence, decay = (fit.params[name] for name in ("mean", "persistence", "decay"))
    state, parts = fit.states(filtered=True)["state_1"], fit.premia("2y,1y3y", filtered=True)
    for column, months in [(2.0, range(24)), ("1y3y", range(12, 48))]:
        expected = mean + state * np.exp(-decay / 12) * np.mean(persistence ** np.array(months))
        assert_allclose(parts["expected_short_rate", column], expected)
    forward = mean + state * (4 * np.exp(-4 * decay) - np.exp(-decay)) / 3
    assert_allclose(parts["term_premium", "1y3y"], forward - parts["expected_short_rate", "1y3y"])
    assert list(fit.decompose().columns.unique(0)) == ["fitted", "intercept", "state_1"]


def test_speculations_premium_is_the_sum_of_its_other_parts():
    fit = fit_of("speculation")
    parts, premia = fit.decompose(), fit.premia()
    assert_allclose(premia["term_premium"], parts["risk_premium"] + parts["speculative"], 0, 1e-14)
    assert_allclose(premia["expected_short_rate"], parts["expected_short_rate"])


def test_habitats_forward_expectation_is_the_mean_of_the_expected_path():
    fit = fit_of("habitat")
    kappa, mean = fit.params["kappa_r"], fit.params["r_bar"]
    weight = (np.exp(-5 * kappa) - np.exp(-10 * kappa)) / (5 * kappa)
    expected = mean + weight * (fit.states()["short_rate"] - mean)
    assert_allclose(fit.premia(["5y5y"])["expected_short_rate", "5y5y"], expected)


@pytest.mark.parametrize("rates", ["5y5y,60m60m", "0y5y", "60y60y", "5y5", []])
def test_bad_rates_are_refused(rates):
    with pytest.raises(tsm.InputError, match=r"(?i)maturit"):
        fit_of("user").premia(rates)


def twice_a_period(data):
    """A table in percent with a row in the middle of each period, and the panel's at its end."""
    ends = data.to_frame().assign(**{name: np.array(v) for name, v in data.series.items()})
    ends = ends.set_axis(data.dates.asfreq("D", "E"))
    middles = ends[list(data.maturities)].set_axis(ends.index - 14) + 0.001
    rows = pd.concat([ends, middles]).sort_index()
    table = rows.rename(columns={years: f"{round(12 * years)}m" for years in data.maturities})
    return rows[list(data.maturities)], table.set_axis(table.index.astype(str)).rename_axis("date")


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.DataWarning")
@pytest.mark.parametrize("name", NAMES)
def test_every_date_is_treated_as_its_periods_end(name):
    fit = fit_of(name)
    rows, table = twice_a_period(fit.data)
    every = fit.every_date(table.reset_index(), units="decimal")
    data, states = every.fit.data, every.states()
    assert_allclose(data.yields, fit.data.yields)
    assert_allclose(states.iloc[1::2], every.fit.states(filtered=True), rtol=1e-7, atol=1e-14)
    assert_allclose(every.decompose().iloc[1::2], every.fit.decompose(filtered=True), 0, 1e-11)
    for place in (0, 7):
        yields = data.yields.at[place].set(rows.to_numpy()[2 * place])
        series = {name: values.at[place].set(np.nan) for name, values in data.series.items()}
        expected = fit.equilibrium.filtered_states(data.with_yields(yields).with_series(series))
        assert_allclose(states.iloc[2 * place], expected[place], rtol=1e-7, atol=1e-14)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.DataWarning")
@pytest.mark.filterwarnings("ignore:With the new data")
def test_month_ends_of_daily_tips_equal_the_monthly_filtered_values(data_dir, tips):
    fit = dataclasses.replace(fit_of("habitat"), data=tips)
    daily = fit.every_date(data_dir / "us_tips_daily.csv").premia("10y,5y5y")
    monthly = fit.apply(tsm.read_yields(data_dir / "us_tips_daily.csv", start=str(tips.dates[0])))
    assert "differ from" in str(monthly.warnings)  # The fit's own rates are monthly averages.
    assert len(daily) > 20 * monthly.data.periods
    ends = daily.groupby(daily.index.asfreq("M")).tail(1)
    assert_allclose(ends, monthly.premia("10y,5y5y", filtered=True), 0, 1e-12)
