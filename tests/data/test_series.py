import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.data.series_reader import read_series
from tsm_jax.inference.reading import read_for_model
from tsm_jax.models.habitat.multifactor.values import ESTIMATES


def test_a_panel_keeps_known_series_in_their_own_units(reading):
    result = reading(
        "date;1y; Growth Forecast ;LOG_PRICE_DIVIDEND;x\n2001;300;250,5;3,5;1\n", units="bp"
    )
    assert result.panel.series.keys() == {"growth_forecast", "log_price_dividend"}
    assert_allclose(result.panel.series["growth_forecast"], [0.02505])
    assert_allclose(result.panel.series["log_price_dividend"], [3.5])
    assert result.ignored_columns == ["x"]
    assert ["left out: x." in notice for notice in result.notices] == [True]


@pytest.mark.parametrize("cell", ["about 2", "-999", "200bp", "20000"])
def test_an_unreadable_series_is_left_out_with_a_notice(reading, cell):
    result = reading(f"date,1y,inflation\n2001,3,2\n2002,3,{cell}\n")
    assert (result.panel.series, result.ignored_columns) == ({}, ["inflation"])
    assert result.notices[0].startswith("The series inflation was left out. Line 3")


def test_series_take_no_part_in_finding_the_units(reading):
    with pytest.raises(tsm.InputError, match="decimals or low rates"):
        reading("date,1y,inflation,log_price_dividend\n2001,0.03,2,3\n")


@pytest.mark.parametrize(
    "content",
    [
        "observation_date,GDP\n2001-01-01,1234.5\n2001-04-01,.\n2001-07-01,-7\n",
        'Title\nSeries,GDP\n,billions\nQ1 2001,"1,234.5"\nQ3 2001,(7)\n',
        "Quartal;GDP\n2001-Q3;7-\n2001-Q1;1.234,5\n",
        "date,name,value\n2001Q1,GDP,1234.5\n2001Q1,CPI,2\n2001Q3,GDP,-7\n",
        {
            "levels": [
                ["YEAR", "QUARTER", "GDP"],
                [2001, 1, 1234.5],
                [2001, 2, "#N/A"],
                [2001, 3, -7],
            ]
        },
    ],
)
def test_values_are_read_as_they_stand(series, content):
    frame = series(content).frame
    assert list(map(str, frame.index)) == ["2001Q1", "2001Q2", "2001Q3"]
    assert_allclose(frame["GDP"], [1234.5, np.nan, -7])


def test_each_series_has_its_own_period_end(saved):
    path = saved("date,a,b\n2000-12,0,0\n2001-01,1,5\n2001-02,2,6\n2001-03,3,\n2001-04,4,8\n")
    with pytest.warns(tsm.DataWarning) as caught:
        frame = read_series(path, frequency="quarterly", start="2001", end="2001Q1")
    assert frame.to_numpy().tolist() == [[3, 6]]
    assert "Partial periods in b: 2001Q1" in str(caught[1].message)


@pytest.mark.parametrize(
    ("content", "mark"), [('date,a\n2001,"1,234"\n', "point"), ("date;a\n2001;1.234\n", "comma")]
)
def test_thousands_or_decimals(series, content, mark):
    with pytest.raises(tsm.InputError, match="--decimal-mark"):
        series(content)
    assert series(content, decimal_mark=mark).frame["a"].tolist() == [1234]


def test_a_workbook_number_is_never_taken_for_thousands(series):
    frame = series({"data": [["date", "a"], [2001, 1.234], [2002, "2,5"]]}).frame
    assert frame["a"].tolist() == [1.234, 2.5]


def test_words_and_codes_get_notices(series):
    notices = series("date,a,comment\n2001,-999,strike\n2002,1,\n").notices
    assert "-999 looks like a missing-value code" in notices[0]
    assert notices[1] == "Not numbers, and left out: comment."


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("date,a\n2001,1\n2002,2\n2003,3x\n", {}, "Line 4, column a"),
        ("date,a,a\n2001,1,2\n", {}, "Two columns are named 'a'"),
        ("name,a\nx,1\n", {}, "No column holds dates"),
        ("date,a\n2001,1\n", {"start": 2005}, "run from 2001 to 2001"),
        ("date,a\n2001,1\n", {"units": "bp"}, "applies to yields"),
    ],
)
def test_refusals(series, content, options, message):
    with pytest.raises(tsm.InputError, match=message):
        series(content, **options)


def test_a_panel_keeps_the_columns_that_are_asked_for_or_that_a_model_names():
    table = pd.DataFrame({"date": ["2024-01", "2024-02"], "10y": [4.0, 4.2], "held": [900, 950.5]})
    assert tsm.read_yields(table, keep="held").series["held"].tolist() == [900, 950.5]
    model = tsm.MultifactorHabitat(**ESTIMATES).replace(demand_series="held")
    assert list(read_for_model(model, table, {}).panel.series) == ["held"]
    with pytest.warns(tsm.DataWarning, match="no column has that name"):
        tsm.read_yields(table[["date", "10y"]], keep="held")
