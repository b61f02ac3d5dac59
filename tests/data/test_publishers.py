"""Real files, against what pandas reads when it is told each layout."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsm_jax.data.curve import NoYields
from tsm_jax.data.reader import read_table
from tsm_jax.data.series_reader import read_series_table

CONSTANT_MATURITIES = [1 / 12, 0.25, 0.5, 1, 2, 3, 5, 7, 10, 20, 30]


@pytest.mark.parametrize(
    ("name", "skipped", "pattern", "years", "divisor", "kind"),
    [
        ("feds200628_head.csv", 9, "^SVENY", range(1, 31), 100, "zero"),
        ("feds200805_head.csv", 18, "^TIPSY", range(2, 21), 100, "zero"),
        ("boc_zero_curve_sample.csv", 0, "ZC", np.arange(1, 121) / 4, 1, "zero"),
        ("FRB_H15.csv", 5, "RIFL", CONSTANT_MATURITIES, 100, "par"),
        ("daily-treasury-rates.csv", 0, " ", CONSTANT_MATURITIES[1:], 100, "par"),
    ],
)
def test_daily_curves(data_dir, name, skipped, pattern, years, divisor, kind):
    path = data_dir / "publishers" / name
    raw = pd.read_csv(
        path, skiprows=skipped, index_col=0, parse_dates=True, na_values=["ND", " na"]
    )
    days = raw.filter(regex=pattern).dropna(how="all").sort_index().to_period("M")
    expected = days[~days.index.duplicated("last")]
    reading = read_table(path)
    assert (reading.panel.maturities, reading.kind) == (tuple(years), kind)
    assert list(reading.panel.dates) == list(expected.index)
    assert_allclose(reading.panel.yields, expected / divisor)
    assert any("par yields" in notice for notice in reading.notices) == (kind == "par")


def test_the_ecb_curve(data_dir):
    path = data_dir / "publishers/ecb_yc_sample.csv"
    raw = pd.read_csv(path)
    panel = read_table(path, maturities=list(raw["DATA_TYPE_FM"].str[3:])).panel
    assert_allclose(panel.yields, [raw["OBS_VALUE"] / 100])


@pytest.mark.parametrize(
    ("workbook", "tidy"),
    [
        ("LW_monthly.xlsx", "us_zero_monthly.csv"),
        ("GLC Nominal month end data_1970 to 2015.xlsx", "uk_zero_monthly.csv"),
    ],
)
def test_workbooks_equal_their_tidy_panels(data_dir, workbook, tidy):
    expected = read_table(data_dir / tidy).panel
    panel = read_table(data_dir / "publishers" / workbook, maturities=expected.maturities).panel
    pd.testing.assert_frame_equal(panel.to_frame(), expected.to_frame(), rtol=0, atol=5.1e-9)


def test_the_uk_curve_at_quarter_ends(data_dir):
    monthly = read_table(data_dir / "uk_zero_monthly.csv").panel
    quarterly = read_table(data_dir / "uk_zero_monthly.csv", frequency="quarterly", end="2010Q3")
    assert_allclose(quarterly.panel.yields, monthly.yields[2:489:3])


def test_the_macro_panel_keeps_its_series(data_dir):
    raw = pd.read_csv(data_dir / "us_macro_quarterly.csv")
    reading = read_table(data_dir / "us_macro_quarterly.csv")
    assert (len(reading.panel.series), reading.notices) == (5, [])
    for name, values in reading.panel.series.items():
        assert_allclose(values, raw[name] / (1 if name == "log_price_dividend" else 100))


@pytest.mark.parametrize(
    ("name", "code"),
    [
        ("publishers/CFNAI.csv", "M"),
        ("publishers/DEXUSUK.csv", "M"),
        ("publishers/FDHBFIN.csv", "Q"),
        ("publishers/TREAST.csv", "M"),
        ("uk_fx_cpi_monthly.csv", "M"),
        ("us_official_demand_monthly.csv", "M"),
        ("us_term_premia_monthly.csv", "M"),
    ],
)
def test_macro_files_are_series(data_dir, name, code):
    raw = pd.read_csv(data_dir / name, index_col=0, parse_dates=True, na_values=".")
    expected = raw.to_period(code).groupby(level=0).last().rename_axis("date")
    pd.testing.assert_frame_equal(read_series_table(data_dir / name).frame, expected)
    with pytest.raises(NoYields):
        read_table(data_dir / name)


@pytest.mark.parametrize("name", ["mean_RGDP_level.xlsx", "mean_PGDP_level.xlsx"])
def test_surveys_are_series(data_dir, name):
    raw = pd.read_excel(data_dir / "publishers" / name, engine="calamine")
    frame = read_series_table(data_dir / "publishers" / name).frame
    assert (str(frame.index[0]), list(frame.columns)) == ("1968Q4", list(raw.columns[2:]))
    assert_allclose(frame, raw.iloc[:, 2:])


def month_ends(days):
    days = days.dropna(how="all").to_period("M")
    return days[~days.index.duplicated("last")]


def test_the_reserve_bank_of_australia(data_dir):
    path = data_dir / "publishers/f17hist.xlsx"
    raw = pd.read_excel(path, "Yields", skiprows=10, index_col=0, engine="calamine")
    expected = month_ends(raw.set_axis(pd.DatetimeIndex(raw.index))).iloc[:, 1:] / 100
    reading = read_table(path)
    assert (reading.sheet, reading.ignored_columns) == ("Yields", ["FZCY0D"])
    assert reading.panel.maturities == tuple(np.arange(1, 41) / 4)
    assert_allclose(reading.panel.yields, expected)
    assert_allclose(read_table(path, sheet="Discount factors").panel.yields, expected, atol=2.6e-4)
    with pytest.raises(NoYields, match="not named as yields"):
        read_table(path, sheet="Forward rates")


def test_the_bundesbank(data_dir):
    path = data_dir / "publishers/bundesbank_10y_sample.csv"
    raw = pd.read_csv(path, skiprows=8, usecols=[0, 1], index_col=0, na_values=".")
    reading = read_table(path)
    assert (reading.panel.maturities, reading.kind) == ((10,), "zero")
    assert_allclose(100 * reading.panel.yields, month_ends(raw.set_axis(pd.to_datetime(raw.index))))
    assert "--compounding" in " ".join(reading.notices)


def test_japan_in_english_and_japanese(data_dir):
    path = data_dir / "publishers/jgbcme_all.csv"
    raw = month_ends(pd.read_csv(path, skiprows=1, index_col=0, parse_dates=True, na_values="-"))
    for name, last in [("jgbcme_all.csv", "2024-07"), ("jgbcm_all.csv", "2022-05")]:
        reading = read_table(path.with_name(name))
        assert reading.kind == "par"
        assert reading.panel.maturities == tuple(int(label[:-1]) for label in raw.columns)
        assert list(reading.panel.dates) == list(raw[:last].index)
        assert_allclose(100 * reading.panel.yields, raw[:last])
