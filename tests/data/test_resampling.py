import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import tsm_jax as tsm
from tsm_jax.data.conversion import bootstrap_par
from tsm_jax.data.reader import read_table

MONTHS = "date,1y,inflation\n" + "".join(f"2001-{n:02},{n},{10 + n}\n" for n in range(1, 9))


def daily(first, last):
    days = pd.bdate_range(first, last)
    return pd.DataFrame({"1y": 2 + np.arange(len(days)) / 100}, days)


@pytest.mark.parametrize(("average", "expected"), [(False, [3, 6, 8]), (True, [2, 5, 7.5])])
def test_months_become_quarters_with_their_series(reading, average, expected):
    result = reading(MONTHS, frequency="quarterly", average=average)
    assert list(map(str, result.panel.dates)) == ["2001Q1", "2001Q2", "2001Q3"]
    assert_allclose(100 * result.panel.yields[:, 0], expected)
    assert_allclose(100 * result.panel.series["inflation"] - 10, expected)
    assert "several rows a quarter" in result.notices[0]
    assert result.notices[1].endswith("inflation: 2001Q3 has values from 2001-07 to 2001-08.")


@pytest.mark.parametrize(
    ("first", "last", "options", "partial"),
    [
        ("2001-01-01", "2001-03-30", {}, None),
        ("2001-01-01", "2001-03-29", {}, "2001-03 has"),
        ("2001-01-01", "2001-03-29", {"end": "2001-02"}, None),
        ("2001-01-01", "2001-03-30", {"end": "2001-02-27"}, "2001-02 has"),
        ("2001-01-01", "2001-03-30", {"frequency": "annual"}, "2001 has"),
        ("2001-01-01", "2001-03-30", {"frequency": "quarterly", "end": "2001-02"}, "2001Q1 has"),
        ("2001-01-22", "2001-03-30", {}, None),
        ("2001-01-22", "2001-03-30", {"average": True}, "2001-01 has"),
    ],
)
def test_partial_periods_are_noticed_and_whole_ones_are_not(first, last, options, partial):
    notices = read_table(daily(first, last), **options).notices[1:]
    assert [partial in notice for notice in notices] == ([True] if partial else [])


def test_month_ends_that_stop_early(reading):
    assert "is 2001-02-09" in reading("date,1y\n2001-01-31,3\n2001-02-09,3\n").notices[0]
    assert reading("date,1y\n2001-01-01,3\n2001-02-01,3\n").notices == []


def test_a_series_does_not_choose_the_row_of_yields(reading):
    panel = reading("date,1y,inflation\n2001-01-30,3,\n2001-01-31,,2\n").panel
    assert_allclose([panel.yields[0, 0], panel.series["inflation"][0]], [0.03, 0.02])


def test_nothing_is_upsampled_or_averaged_in_silence(reading):
    with pytest.raises(tsm.InputError, match="quarterly, and cannot be made monthly"):
        reading("date,1y\n2001Q1,3\n", frequency="monthly")
    assert "nothing was averaged" in reading(MONTHS, average=True).notices[0]


@pytest.mark.parametrize("average", [False, True])
@pytest.mark.parametrize("frequency", ["monthly", "quarterly"])
def test_resampling_agrees_with_pandas(frequency, average):
    frame = daily("2001-01-01", "2001-12-31").sample(150, random_state=0)
    groups = frame.sort_index().resample(f"{frequency[0].upper()}E")
    panel = read_table(frame, frequency=frequency, average=average).panel
    assert_allclose(100 * panel.yields, groups.mean() if average else groups.last())


def test_declared_compounding(reading):
    for compounding, expected in [("annual", np.log(1.08)), ("semiannual", 2 * np.log(1.04))]:
        panel = reading("date,1y\n2001-01,8\n", compounding=compounding).panel
        assert_allclose(panel.yields, [[expected]])


@given(st.floats(-0.01, 0.15), st.floats(-0.002, 0.002), st.sampled_from([1, 2]))
def test_the_bootstrap_recovers_the_curve_that_priced_the_bonds(level, slope, coupons):
    years = np.arange(1, 21) / coupons
    zero = level + slope * years
    discounts = np.exp(-zero * years)
    par = coupons * (1 - discounts) / discounts.cumsum()
    assert_allclose(bootstrap_par(par[None], years, coupons)[0], zero, atol=1e-12)


def test_the_bootstrap_of_bills_odd_maturities_and_gaps(reading):
    result = reading("date,3m,9m,2y,5y,10y\n2001-01,6,6,6,,6\n", bootstrap_par=True)
    flat = 2 * np.log(1.03)
    odd = brentq(lambda z: 0.015 * np.exp(-flat / 4) + 1.03 * np.exp(-0.75 * z) - 1, 0, 1)
    assert_allclose(result.panel.yields[0], [4 * np.log(1.015), odd, flat, np.nan, flat])
    assert "bootstrapped from par yields" in result.notices[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("date,SVENY01,SVENY02\n2001-01,3,4\n", "not par yields"),
        ("date,10y\n2001-01,3\n", "two maturities"),
        ("date,29y,30y\n2001-01,2,40\n", "2001-01 imply a bond price below zero"),
    ],
)
def test_what_cannot_be_bootstrapped(reading, content, message):
    with pytest.raises(tsm.InputError, match=message):
        reading(content, bootstrap_par=True)
