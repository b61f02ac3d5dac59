"""Made-up files in the layouts of real ones."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from tsm_jax.cli.data_app import data_app
from tsm_jax.data.reader import read_table
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.errors import InputError

CASES = Path(__file__).parent / "cases"
PERCENT = [[1.11, 1.42, 2.13, 2.64], [1.15, 1.47, 2.19, 2.71], [1.21, 1.55, 2.26, 2.77]]
EXPECTED = json.loads((CASES / "expected.json").read_text())


@pytest.mark.parametrize("name", EXPECTED)
def test_the_command_shows_the_expected_table(name):
    expected = dict(EXPECTED[name])
    arguments = ["show", str(CASES / name), *expected.pop("flags"), "--json"]
    shown = json.loads(CliRunner().invoke(data_app, arguments, catch_exceptions=False).stdout)
    if "yields" in expected:
        yields = np.array(expected.pop("yields"), float)
        assert_allclose(np.array(shown["yields"], float), yields, rtol=0, atol=1e-10)
    assert {key: shown[key] for key in ["kind", *expected]} == {"kind": "zero"} | expected


@pytest.mark.parametrize(
    ("name", "options", "first", "years"),
    [
        ("code_row_ends_in_D.csv", {}, "2021-01", [0.25, 1, 5, 10]),
        ("yields_discounts_forwards.xlsx", {}, "2021-01", [0.25, 1, 5, 10]),
        ("period_code_row_P1D.csv", {}, "2021-01", [10]),
        ("period_code_row_P1M.csv", {}, "2021-01", [10]),
        ("maturities_in_days.csv", {}, "2021-01", [0.25, 1, 5, 10]),
        ("japanese_era_dates.csv", {"encoding": "shift_jis"}, "2019-03", [1, 2, 5, 10]),
        ("japanese_era_dates.csv", {}, "2019-03", [1, 2, 5, 10]),
        ("zero_coupon_swap_rates.csv", {}, "2021-01", [1, 2, 5, 10]),
        ("tidy.csv.gz", {}, "2021-01", [0.25, 1, 5, 10]),
        (
            "no_dates_row_numbers.csv",
            {"first_date": "2021-01", "units": "decimal"},
            "2021-01",
            [0.25, 1, 5, 10],
        ),
    ],
)
def test_it_is_read_rightly(name, options, first, years):
    reading = read_table(CASES / name, **options)
    assert (str(reading.panel.dates[0]), reading.panel.frequency) == (first, "monthly")
    assert (list(reading.panel.maturities), reading.kind) == (years, "zero")
    assert_allclose(100 * reading.panel.yields, [row[-len(years) :] for row in PERCENT])
    assert "par yields" not in " ".join(reading.notices)


def test_the_sheet_of_discount_factors_gives_the_yields_of_the_first():
    reading = read_table(CASES / "yields_discounts_forwards.xlsx", sheet="Discount factors")
    assert_allclose(100 * reading.panel.yields, PERCENT, atol=0.02)
    assert "discount factors" in " ".join(reading.notices)
    assert "up to 2.0 basis points" in " ".join(reading.notices)


def test_a_long_table_keyed_by_id():
    path = CASES / "long_by_series_id.csv"
    message = "each value of 'id': the table holds 3 series and no maturity column. Add one"
    with pytest.raises(InputError, match=message) as caught:
        read_table(path)
    assert "--duplicates" not in str(caught.value)
    reading = read_table(path, column_maturities={9001: 1, 9002: "2y", 9003: 3})
    assert_allclose(100 * reading.panel.yields, [row[:3] for row in PERCENT])
    assert (reading.kind, reading.ignored_columns) == ("par", ["price"])
    assert_allclose(read_series_table(path).frame["ytm 9002"], [1.42, 1.47, 1.55])


def test_a_table_without_dates():
    message = "No column holds dates: the first column is row numbers"
    with pytest.raises(InputError, match=message) as caught:
        read_table(CASES / "no_dates_row_numbers.csv")
    assert "--maturity-unit" not in str(caught.value)
