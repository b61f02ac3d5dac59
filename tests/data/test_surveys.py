"""Survey forecasts, built by a user or read from the Philadelphia Fed's files."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsm_jax.data.surveys import Survey, read_surveys
from tsm_jax.errors import DataWarning, InputError

SPF = (
    "YEAR,QUARTER,TBILL2,TBILL3,TBILL4,TBILL5,TBILL6\n2001,1,1,2,4,6,8\n2001,2,1,2,#N/A,6,8\n"
    "2001,3,1,2,4,6,8\n"
)
MONTHS = pd.period_range("2001-01", periods=2, freq="M")
VALUES = pd.Series([0.03, 0.04], MONTHS)


def test_the_default_is_two_and_four_quarters_on(saved):
    two, four = read_surveys(saved(SPF))
    assert (two.name, four.name, two.maturity) == ("TBILL4", "TBILL6", 0.25)
    assert list(map(str, two.values.index)) == ["2001-02", "2001-08"]
    # At a discount of 4%, a 91-day bill of 100 costs 98.98889.
    assert_allclose(100 * np.exp(-two.values * 91 / 365), 98.98889, atol=5e-6)


@pytest.mark.parametrize("quarters", [1, 2, 3, 4])
def test_the_window_is_the_quarter_that_was_forecast(saved, quarters):
    (survey,) = read_surveys(saved(SPF), columns=f"tbill{2 + quarters}")
    target, made = pd.Period("2001Q1") + quarters, survey.values.index[0]
    assert made + round(12 * survey.horizon) + 1 == target.asfreq("M", "start")
    assert made + round(12 * (survey.horizon + survey.span)) == target.asfreq("M", "end")


def test_start_and_end_apply_to_the_month_of_the_survey(saved):
    (survey,) = read_surveys(saved(SPF), columns=["TBILL3"], start="2001-03", end="2001-07")
    assert list(map(str, survey.values.index)) == ["2001-05"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (SPF.replace("TBILL", "RGDP"), {}, "not a bill file.*name each column"),
        (SPF.replace("QUARTER", "MONTH"), {}, "this table is monthly"),
        (SPF, {"columns": "TBILL2"}, "fixed distance.*TBILL3"),
        (SPF, {"columns": "BILL10"}, "not in the file"),
        (SPF, {"start": "2005"}, "no forecasts"),
        (SPF, {"frequency": "annual"}, "Leave out frequency"),
        (SPF.replace("#N/A", "99"), {}, "99 in 2001-05"),
    ],
)
def test_what_is_not_a_bill_forecast_is_refused(saved, content, options, message):
    with pytest.raises(InputError, match=message):
        read_surveys(saved(content), **options)


def test_dates_become_sorted_months_without_gaps():
    dates = pd.to_datetime(["2001-02-10", "2001-03-10", "2001-01-31"])
    survey = Survey("own", 10, 1, 0, pd.Series([0.04, np.nan, 0.03], dates))
    assert survey.values.to_dict() == VALUES.to_dict()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": ""}, "name must be"),
        ({"maturity": 0}, "above 0"),
        ({"horizon": -1}, "horizon must be"),
        ({"span": np.nan}, "span must be"),
        ({"values": [0.03]}, "pandas Series"),
        ({"values": 100 * VALUES}, "4% is 0.04"),
        ({"values": VALUES.astype(str)}, "must be numbers"),
        ({"values": VALUES.reset_index(drop=True)}, "needs a date"),
        ({"values": VALUES.set_axis(MONTHS.asfreq("Q"))}, "in which month"),
        ({"values": VALUES.set_axis(MONTHS[[0, 0]])}, "several forecasts in 2001-01"),
    ],
)
def test_bad_surveys_are_refused(change, message):
    fields = {"name": "own", "maturity": 1, "horizon": 1, "span": 0, "values": VALUES}
    with pytest.raises(InputError, match=message):
        Survey(**fields | change)


def test_low_rates_in_percent_get_a_warning():
    with pytest.warns(DataWarning, match="divide them by 100"):
        Survey("own", 1, 1, 0, 20 * VALUES)


@pytest.mark.parametrize(
    ("file", "first", "window"),
    [("tbill", "1981-08", (10 / 12, 0.25)), ("bill10", "1992-02", (0, 10))],
)
def test_the_published_files(data_dir, file, first, window):
    path = data_dir / f"publishers/mean_{file}_level.xlsx"
    survey = read_surveys(path)[-1]
    assert (str(survey.values.index[0]), (survey.horizon, survey.span)) == (first, window)
    discount = 100 * (1 - np.exp(-survey.values * 91 / 365)) * 360 / 91
    assert_allclose(discount, pd.read_excel(path, engine="calamine")[survey.name].dropna())
