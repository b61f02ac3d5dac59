"""Surveys from a table whose columns say what they forecast."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm

DATES = ["2020-02-14", "2020-05-15", "2020-08-14"]


def table(**columns):
    return pd.DataFrame({"date": DATES, **columns})


def test_names_give_the_windows_and_the_months_are_kept():
    given = table(**{"10y_in_18m": [3.0, None, 3.5], "3m from 5y to 10y": [2.0, 2.1, 2.2]})
    point, average = tsm.read_surveys(given)
    assert (point.maturity, point.horizon, point.span) == (10, 1.5, 0)
    assert (average.maturity, average.horizon, average.span) == (0.25, 5, 5)
    assert list(map(str, point.values.index)) == ["2020-02", "2020-08"]
    assert_allclose(point.values, [0.03, 0.035])
    (named,) = tsm.read_surveys(table(poll=[1.0, 2, 3]), columns="poll=3m_in_1y", start="2020-05")
    assert (named.name, list(named.values)) == ("poll", [0.02, 0.03])


def test_what_may_be_misread_is_warned_of():
    with pytest.warns(tsm.DataWarning, match="read as percent"):
        tsm.read_surveys(table(**{"3m_in_1y": [0.03, 0.031, 0.032]}))
    with pytest.warns(tsm.DataWarning, match="left out: gdp"):
        tsm.read_surveys(table(**{"3m_in_1y": [3, 3.1, 3.2], "gdp": [1, 2, 3]}))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (None, "name each column for what it forecasts"),
        ("poll=next year", "Cannot tell what"),
        ("vote=3m_in_1y", "not in the file"),
        ("poll=3m_from_5y_to_2y", "must end after it starts"),
    ],
)
def test_unclear_columns_are_refused(columns, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.read_surveys(table(poll=[1.0, 2, 3]), columns=columns)


def test_quarters_do_not_say_when_a_survey_was_taken():
    with pytest.raises(tsm.InputError, match="in which month"):
        tsm.read_surveys(pd.DataFrame({"date": ["2020Q1", "2020Q2"], "3m_in_1y": [1.0, 2.0]}))
