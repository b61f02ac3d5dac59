"""Maturities and kinds of rate, from all the rows above the data."""

import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsm_jax.data.dates import parse_dates
from tsm_jax.data.reader import read_table
from tsm_jax.data.unused import all_names
from tsm_jax.errors import InputError

BODY = "2001-01,1.5,4\n2001-02,1.75,4.25\n"
YIELDS = [[0.015, 0.04], [0.0175, 0.0425]]


def true_rows(years):
    """Rows that each give the maturities."""
    return [
        ["Title", *(f"Zero-coupon yield - {y:g} yrs" for y in years)],
        ["", *(f"Spot curve / maturity of {y:.2f} years / daily data" for y in years)],
        ["date", *(f"{12 * y:g}m" for y in years)],
        ["Ticker", *(f"GB{12 * y:g}M" for y in years)],
        ["Series ID", *(f"FZCY{100 * y:g}D" for y in years)],
        ["months:", *(f"{12 * y:g}" for y in years)],
        ["Maturity (years)", *(f"{y:g}" for y in years)],
    ]


def other_rows(years):
    """Rows that give no maturities, though many seem to."""
    same = {
        "Time format code": "P1D",
        "Takt": "P1M",
        "Frequency": "1 month",
        "Spacing": "Daily",
        "Decimals": "2",
        "Stellen": "4",
        "Units": "Per cent per annum",
        "unit multiplier": "1",
        "Publication date": "2024-04-05",
        "last update": "2024-04-05 09:00:00",
        "Source": "Our bank",
        "Currency": "NA",
    }
    return [
        *([key, *[text] * len(years)] for key, text in same.items()),
        ["Code", *(f"QZCY{100 * y:g}D" for y in years)],
        ["Column", *(str(n + 1) for n in range(len(years)))],
        ["Key", *(f"ABC.X.R{n + 11}" for n in range(len(years)))],
        ["Sample", *["1990", "2020", "2021", "2022"][: len(years)]],
        ["Yields out to 30 years"],
        ["Table 17", *[""] * len(years)],
        [],
    ]


@pytest.mark.parametrize("seed", range(4))
def test_shuffled_added_and_dropped_header_rows_are_never_misread(reading, seed):
    draw = random.Random(seed)
    readable, read = 0, 0
    for _ in range(150):
        years = draw.sample([0.25, 0.5, 1, 2, 5, 10, 30], draw.randint(1, 4))
        true = draw.sample(true_rows(years), draw.choice([0, 1, 1, 2, 3]))
        wrong = []
        if true and draw.random() < 0.25:
            wrong = [draw.choice(true_rows([*years[:-1], 7]))]
        header = true + wrong + draw.sample(other_rows(years), draw.randint(0, 7))
        draw.shuffle(header)
        percent = np.array([[round(draw.uniform(2, 6), 2) for _ in years] for _ in range(3)])
        data = [[f"2001-0{n + 1}-28", *map(str, row)] for n, row in enumerate(percent)]
        text = "".join(",".join(row) + "\n" for row in header + data)
        readable += bool(true and not wrong)
        try:
            panel = reading(text).panel
        except InputError:
            continue
        read += 1
        assert true, text
        assert not wrong, text
        assert panel.maturities == tuple(sorted(years)), text
        assert list(map(str, panel.dates)) == ["2001-01", "2001-02", "2001-03"], text
        assert_allclose(100 * panel.at(years), percent, err_msg=text)
    assert read >= 0.9 * readable  # Refusing everything would also never misread.


def test_a_disagreement_shows_both_readings_and_the_user_can_settle_it(reading):
    text = "Series,3-month yield,5-year yield\ndate,3m,10y\n" + BODY
    with pytest.raises(
        InputError, match=r"C2, '10y' gives 10y, but cell C1, '5-year yield' gives 5y"
    ):
        reading(text)
    for stated in ["B=13w,c=7", "3-month yield=0.25, 10y=7y", {"3m": "3m", "C": 7}]:
        panel = reading(text, column_maturities=stated).panel
        assert panel.maturities == (0.25, 7)
        assert_allclose(panel.yields, YIELDS)
    assert reading(text, columns="3-month*").panel.maturities == (0.25,)


@pytest.mark.parametrize(
    "header",
    [
        "Name,13 weeks,3650 days\ndate,3m,10y\n",
        "date,3m,10y\nBasis,5-day average,5-day average\n",
        "date,P3M,P10Y\n",
        "date,3m,10y\nMaturity,3,120\n",
        "date,3m,10y\nDecimals,2,2\nupdated,2021-04-01,2021-04-01\n",
        "Maturity in weeks\ndate,13,520\n",
        ",Curve to 30 years,\nMaturity in months\ndate,3,120\n",
    ],
)
def test_rows_that_agree_or_speak_of_other_things(reading, header):
    panel = reading(header + BODY).panel
    assert panel.maturities == (0.25, 10)
    assert_allclose(panel.yields, YIELDS)


@pytest.mark.parametrize("days", ["1,825", "1.825", "1 825", "1'825"])
def test_days_with_a_thousands_separator(reading, days):
    for header in [f'Maturity in days\ndate,365,"{days}"\n', f'date,365 days,"{days} days"\n']:
        assert reading(header + BODY).panel.maturities == (1, 5)


def test_a_workbook_names_its_own_cells_and_no_sheet_stands_in_for_a_refused_one(reading):
    rows = [[], [None, None, "date", "1y"], [None, None, "2001-01", 3]]
    assert reading({"a": rows}).maturity_cells[1] == [("D2", "1y")]
    with pytest.raises(InputError, match="Sheet 'spot': The header rows disagree"):
        reading({"spot": [[None, None, "Name", "2y"], *rows], "forward": rows})


def test_the_spacing_column_of_a_long_table_is_no_maturity(reading):
    text = "TIME_PERIOD,TIME_FORMAT,DATA_TYPE_FM,OBS_VALUE\n2001-01,P1M,SR_10Y,4\n"
    assert reading(text).panel.maturities == (10,)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Code,XY25D,XY1000D\n" + BODY, {}, "spacing of the dates.*--column-maturities"),
        ("date,tenor,name,yield\n2001,1y,2-year,3\n2001,2y,1-year,4\n", {}, "Two columns disagree"),
        ("Frequency,1 month\n2001-01,3\n", {}, "No column names a maturity"),
        ("Yields out to 30 years\n2001-01,3\n", {}, "needs a date column and columns"),
        ("date,3m,10y\nMaturity,5,7\n" + BODY, {}, "header rows disagree"),
        ("Maturity in months\n,3,120\nID,7,9\n" + BODY, {}, "header rows disagree"),
        ("date,3m,10y\nUnits,bp,percent\n" + BODY, {}, "differ in kind or units"),
        ("date,3m,10y\nType,Forward,Zero\n" + BODY, {}, "differ in kind or units"),
        ("date,a,b\n" + BODY, {"column_maturities": "a:3m"}, "pairs of a column"),
        ("date,a,b\n" + BODY, {"column_maturities": "x=3m"}, "No columns are named 'x'"),
        ("date,a,a\n" + BODY, {"column_maturities": "a=3m"}, "2 columns are named"),
        ("date,a,b\n" + BODY, {"column_maturities": "a=1,b=12m"}, "given twice"),
        ("date,3m,10y\n" + BODY, {"first_date": "2001-01"}, "has its own dates"),
        ("3m,10y\n1.5,4\n", {}, "No column holds dates.*--first-date"),
        ("3m,10y\n1.5,4\n", {"first_date": "2001-01-31"}, "a month, a quarter or a year"),
        ("3m,10y\n1.5,4\n,\n2,4\n", {"first_date": "2001-01"}, "Line 3 holds no data"),
    ],
)
def test_refusals(reading, content, options, message):
    with pytest.raises(InputError, match=message):
        reading(content, **options)


def test_rows_are_dated_from_a_first_date(reading):
    frame = pd.DataFrame({"r3": [1.5, np.nan, 1.75], "r120": [4, np.nan, 4.25]})
    text = "A title\n3,120\n1.5,4\nNA,NA\n1.75,4.25\nSource: ours\n"
    options = {"first_date": "1990Q4", "maturity_unit": "months"}
    for result in read_table(frame, **options), reading(text, **options):
        assert list(map(str, result.panel.dates)) == ["1990Q4", "1991Q1", "1991Q2"]
        assert_allclose(result.panel.at("3m,10y")[::2], YIELDS)


def test_every_ignored_column_is_named(reading):
    result = reading("date,ON,1y,,note\n2001-01,2,3,4,strike\n")
    assert result.ignored_columns == ["ON", "column D", "note"]
    assert "left out: ON, column D." in result.notices[0]
    assert all_names(["F01", "F02", "F03", "F04", "F06", "x"]) == "F01 to F04, F06, x"


@pytest.mark.parametrize(
    ("text", "date"),
    [
        ("S49.9.24", "1974-09-24"),
        ("S64.1.6", "1989-01-06"),
        ("H1.1.9", "1989-01-09"),
        ("R04/05/31", "2022-05-31"),
        ("令和元年5月7日", "2019-05-07"),
        ("平成31年4月", "2019-04"),
    ],
)
def test_japanese_era_dates(text, date):
    assert str(parse_dates([(1, text)], None)[0][0]) == date


@pytest.mark.parametrize(
    "header",
    [
        "Interest Rate (May 2001),,(Unit : %)\nDate,1Y,2Y\n",
        "国債金利情報\n基準日,1年,2年\n",
        ",Yields with annual coupons / 1 year,Yields with annual coupons / 2 years\n",
        "date,swap_1y,swap_2y\n",
    ],
)
def test_par_yields_are_recognised_and_the_user_can_overrule(reading, header):
    assert reading(header + BODY).kind == "par"
    assert reading(header + BODY, kind="zero").kind == "zero"


def test_the_bundesbank_par_curve_has_annual_coupons(reading):
    codes = [f"BBSIS.D.I.ZAR.ZI.EUR.S1311.B.A604.R0{n}XX.R.A.A._Z._Z.A" for n in (1, 2)]
    text = f",{codes[0]},{codes[0]}_FLAGS,{codes[1]}\nTime format code,P1D,,P1D\n2001-01,5,,5\n"
    assert reading(text).kind == "par"
    assert_allclose(reading(text, bootstrap_par=True).panel.yields, np.log(1.05))


def prices(header, rate, face=1):
    return header + "2001-01," + ",".join(str(face * np.exp(-rate * y)) for y in (1, 10)) + "\n"


@pytest.mark.parametrize(("rate", "face"), [(0.04, 1), (-0.005, 1), (0.04, 100)])
def test_discount_factors_are_converted_if_named_and_otherwise_refused(reading, rate, face):
    for header in ["Discount factors\ndate,1y,10y\n", "date,df_1y,df_10y\n"]:
        assert_allclose(reading(prices(header, rate, face)).panel.yields, rate)
    unnamed = prices("In percent\ndate,1y,10y\n", rate, face)
    with pytest.raises(InputError, match=r"look like discount factors.*--kind"):
        reading(unnamed, units="percent")
    assert_allclose(reading(unnamed, kind="discount").panel.yields, rate)
    assert_allclose(reading(unnamed, kind="zero").panel.at([1]), face * np.exp(-rate) / 100)


def test_what_is_no_discount_factor(reading):
    text = "Yields derived from discount factors\ndate,3m,10y\n" + BODY
    assert_allclose(reading(text).panel.yields, YIELDS)
    assert reading("In percent\ndate,2y,10y\n2001-01,0.3,0.9\n").units == "percent"
    assert reading("date,5y,10y\n2001-01,11,10\n").units == "percent"
    with pytest.raises(InputError, match="cannot be the discount factor"):
        reading("date,df_3m,df_10y\n" + BODY)
    with pytest.raises(InputError, match="--compounding does not apply"):
        reading(prices("date,df_1y,df_10y\n", 0.04), compounding="annual")
