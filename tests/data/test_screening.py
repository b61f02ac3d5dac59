"""Slips in a table of rates are named, and markets are not."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsm_jax as tsm
from experiments.screening import real_panels, shares_named
from tsm_jax.data.screening import revisions, screen

YEARS = np.array([0.25, 1, 2, 5, 7, 10])
LABELS = ["3m", "1y", "2y", "5y", "7y", "10y"]


def curve(seed=0, periods=120):
    """A level and a slope that wander around 5%, with errors of 3 bp."""
    random = np.random.default_rng(seed)
    factors = np.zeros((periods, 2))
    for row in range(1, periods):
        factors[row] = 0.9 * factors[row - 1] + 0.002 * random.normal(size=2)
    rates = 0.05 + factors @ [np.ones(6), np.exp(-YEARS / 3)]
    dates = pd.period_range("2000-01", periods=periods, freq="M")
    return pd.DataFrame(rates + 3e-4 * random.normal(size=rates.shape), dates, YEARS)


@given(st.integers(0, 1000), st.integers(1, 119), st.integers(0, 5), st.sampled_from([10, 0.1, -1]))
def test_a_slipped_cell_is_named_and_no_other(seed, row, column, factor):
    rates = curve(seed)
    assert screen(rates) == []
    rates.iloc[row, column] *= factor
    (message,) = screen(rates)
    assert f"the {LABELS[column]} yield in {rates.index[row]} is " in message
    assert message.count("yield in") == 1


def test_a_slip_in_the_first_row_is_named():
    rates = curve()
    rates.iloc[0, 3] *= 10
    assert "in 2000-01" in screen(rates)[0]


def test_slips_do_not_hide_each_other():
    rates = curve()
    rates.iloc[50, 2:4] *= 10
    rates.iloc[[54, 58], 2] *= 10
    (message,) = screen(rates)
    for cell in ("2y yield in 2004-03", "5y yield in 2004-03", "2y yield in 2004-11"):
        assert cell in message


def test_the_order_of_the_columns_changes_nothing():
    rates = curve()
    rates.iloc[50, 2] *= 10
    assert screen(rates.iloc[:, [3, 0, 5, 2, 1, 4]]) == screen(rates) != []


def test_a_violent_move_of_the_whole_curve_is_no_slip():
    rates = curve()
    rates.iloc[60] += 0.04 * np.exp(-YEARS / 5)
    rates.iloc[-1] -= 0.03 * np.exp(-YEARS / 5)
    assert screen(rates) == []


@pytest.mark.parametrize("factor", [100, 0.01])
def test_other_units_are_named_by_date_or_by_maturity(factor):
    spliced, column = curve(), curve()
    spliced.iloc[100:] *= factor
    column[5.0] *= factor
    assert "units seem to change" in screen(spliced)[0]
    assert "in 2008-05" in screen(spliced)[0]
    assert "the 5y yield averages" in screen(column)[0]


def test_zeros_are_named_unless_rates_are_near_zero():
    rates = curve()
    rates.iloc[:30, 5] = rates.iloc[70] = rates.iloc[-1, 1] = 0
    (message,) = screen(rates)
    assert (
        "every rate in 2005-11; the 1y yield in 2009-12; the 10y yield in 2000-01 to 2002-06"
        in message
    )
    low = (curve() - 0.05) / 20
    low.iloc[40, 0] = 0
    assert screen(low) == []


def test_copies_are_named():
    rates = curve()
    rates.iloc[24:48, 4] = rates.iloc[24:48, 3]
    rates.iloc[-1] = rates.iloc[-2]
    (message,) = screen(rates)
    assert "the 7y yield equals the 5y yield in 2002-01 to 2003-12" in message
    assert "repeats the date before in 2009-12" in message


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (2, 1), (3, 2), (13, 6)])
def test_tiny_and_empty_tables_have_nothing_to_name(shape):
    rates = curve().iloc[: shape[0], : shape[1]]
    assert screen(rates) == screen(rates * np.nan) == []


def test_revisions_changes_of_units_and_lost_rates_are_told_apart():
    old, new = curve().iloc[:100], curve().round(4)
    assert revisions(old, new) == []
    assert "are about 0.01 times" in revisions(old, new / 100)[0]
    new.iloc[10, 1] += 0.002
    new.iloc[20:23, 5] = np.nan
    revised, lost = revisions(old, new)
    assert revised.startswith("1 of the 597 rates")
    assert "the 1y yield in 2000-11" in revised
    assert "the 10y yield in 2001-09 to 2001-11" in lost


def test_the_reader_warns():
    table = (100 * curve()).set_axis(LABELS, axis=1)
    table.iloc[-1, -1] = 38.05
    with pytest.warns(tsm.DataWarning, match=r"10y yield in 2009-12 is 38\.05%"):
        tsm.read_yields(table.rename_axis("date").reset_index().astype({"date": str}))


@pytest.fixture(scope="module")
def panels(data_dir):
    return real_panels(data_dir)


@pytest.mark.slow
def test_slips_in_real_panels_are_named(panels):
    shares = pd.DataFrame([shares_named(rates, 8) for rates in panels.values()])
    assert shares.mean().mean() > 0.95
    assert shares.filter(like="100").mean().min() > 0.95


def test_real_turmoil_is_no_slip_even_in_the_last_row(panels):
    for name, rates in panels.items():
        assert screen(rates) == [], name
        for row in np.flatnonzero(rates.index.year.isin([1980, 1992, 2008, 2020])):
            assert screen(rates.iloc[max(row - 36, 0) : row + 1]) == [], (name, rates.index[row])
