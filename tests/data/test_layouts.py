"""One small table, laid out and spelt in many ways."""

import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.data.dates import parse_dates
from tsm_jax.data.labels import read_label
from tsm_jax.data.numbers import Notation
from tsm_jax.data.options import ReadingOptions
from tsm_jax.data.reader import read_table

BODY = "2001-01,1.5,4\n2001-02,,4.25\n"
TIDY = "date,3m,10y\n" + BODY
LONG = "2001-01,{0},1.5\n2001-01,{1},4\n2001-02,{1},4.25\n"
ROWS = [[datetime.date(2001, 1, 31), 1.5, 4], [datetime.date(2001, 2, 28), "#N/A", 4.25]]


def dated(first, second):
    return f"date;3m;10y\n{first};1.5;4\n{second};;4.25\n"


def assert_is_tidy(reading):
    assert reading.panel.maturities == (0.25, 10)
    assert list(map(str, reading.panel.dates)) == ["2001-01", "2001-02"]
    assert_allclose(reading.panel.yields, [[0.015, 0.04], [np.nan, 0.0425]])


@pytest.mark.parametrize(
    "content",
    [
        TIDY.encode("utf-16-be"),
        TIDY.encode("utf-32"),
        "sep=;\n" + TIDY.replace(",", ";"),
        '"An unclosed title\nSample,1990,2020\nDownloaded,2024-01-05\n' + TIDY,
        "Series,3-month yield,10-year yield\nSample,1990,2020\n" + TIDY,
        "date   3m  10y\n 2001-01  1.5  4\n 2001-02  NA  4.25\n",
        'date,3m,10y\n2001-01,"1,5",4\n2001-02,..,"4,25"\n',
        "3m,10y\n" + BODY,
        "date,3m,10y\n,%,%\n" + BODY,
        'date,"Zero\n3 months","Zero\n10 years"\n' + BODY,
        "Datum,3 Monate,10 Jahre\n" + BODY,
        "date,yield_3m (%),yield_10y (%)\n" + BODY,
        "date,m3,y10\n" + BODY,
        "years:,0.25,10\n" + BODY,
        "Maturity in months\ndate,3,120\n" + BODY,
        "date,3m (bp),10y (bp)\n2001-01,150,400\n2001-02,,425\n",
        "date,3m,10y\n2001-01,150bp,400 bp\n2001-02,,425bps\n",
        "date,ZC025YR,ZC1000YR,\n2001-01, 0.015, 0.04,\n2001-02, na, 0.0425,\n",
        "year,month,3m,10y\n2001,1,1.5,4\n2001,Feb,,4.25\n",
        "maturity,2001-01,2001-02\n3m,1.5,\n10y,4,4.25\n",
        "date,tenor,value\n" + LONG.format("3M", "10Y"),
        "TIME_PERIOD,DATA_TYPE_FM,OBS_VALUE\n" + LONG.format("SR_3M", "SR_10Y"),
        "date,maturity_months,yield\n" + LONG.format(3, 120),
        dated("31-Jan-2001", "28 février 2001"),
        dated("January 31st, 2001", "Wed, Feb 28, 2001"),
        dated("Jan 2001", "2001 Feb"),
        dated("01/2001", "2/2001"),
        dated("2001.01", "2001:02"),
        dated("2001年1月31日", "２００１年２月２８日"),
        dated("1/31/2001 12:00:00 AM", "2/28/2001 0:00"),
        {"about": [["Our curve"]], "data": [["A title"], [], ["date", "3m", "10y"], *ROWS]},
    ],
)
def test_it_reads_without_a_doubt(reading, content):
    result = reading(content)
    assert_is_tidy(result)
    assert result.notices == []


@pytest.mark.parametrize(
    ("content", "notice"),
    [
        (dated("Jan-01", "Feb-01"), "Two-digit years"),
        (dated(36922, 36950), "Excel's count"),
        (dated(980899200000, 983318400000), "Unix time"),
        (TIDY + "Average,1.5,4.1\n", "skipped: 'Average'"),
        (TIDY + "2001-02,,4.25\n", "their values agree"),
        ("date,GB3M,GB10Y\n" + BODY, "Taken for yields: GB3M, GB10Y"),
        ("Par yield curve\n" + TIDY, "par yields"),
        ("For a zero curve\nDate,3 Mo,10 Yr\n" + BODY, "bootstrap_par"),
        ("date,DGS3MO,DGS10\n" + BODY, "par yields"),
        ("Instantaneous forward rates\n" + TIDY, "forward rates"),
        ("Annually compounded\n" + TIDY, "--compounding"),
        ("In basis points\n" + TIDY, "mentions the units 'bp'"),
        (",Par,,Zero,\ndate,3m,10y,3m,10y\n2001-01,9,9,1.5,4\n2001-02,9,9,,4.25\n", "out: Par 3m"),
        (
            {"fwd": [["date", "1y", "2y"], *ROWS], "spot": [["years:", 0.25, 10], *ROWS]},
            "Read sheet 'spot', not 'fwd'",
        ),
    ],
)
def test_it_reads_with_a_notice(reading, content, notice):
    result = reading(content)
    assert_is_tidy(result)
    assert notice in " ".join(result.notices)


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (dated("01/01/2001", "01/02/2001"), "date_order", "dmy"),
        (dated("01-01-31", "01-02-28"), "date_order", "ymd"),
        ("date,3,120\n" + BODY, "maturity_unit", "months"),
        ("date,y0.25,y10\n" + BODY, "maturity_unit", "years"),
        ("date,maturity,yield\n" + LONG.format(0.25, 10), "maturity_unit", "years"),
        ("date,3m,10y\n2001-01,0.015,0.04\n2001-02,,0.0425\n", "units", "decimal"),
        ("date,3m (%),10y (%)\n2001-01,0.015,0.04\n2001-02,,0.0425\n", "units", "decimal"),
        (TIDY.replace(",,", ",-999.0,"), "missing", [-999]),
        (TIDY.replace(",,", ",closed,"), "missing", "x,Closed"),
        (TIDY + "2001-01,7,7\n", "duplicates", "first"),
        ("date,term,rate\n2001-01,3m,7\n" + LONG.format("3m", "10y"), "duplicates", "last"),
        ("date,DE 3m,DE 10y,FR 3m\n2001-01,1.5,4,7\n2001-02,,4.25,7\n", "columns", "de*"),
        (
            "date,area,term,rate\n2001-01,FR,3m,7\n" + LONG.format("DE,3m", "DE,10y"),
            "columns",
            "DE*",
        ),
        ({"a": [["date", "1y", "2y"], *ROWS], "b": [["date", "3m", "10y"], *ROWS]}, "sheet", "b"),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(reading, content, option, value):
    with pytest.raises(tsm.InputError, match=f"--{option.replace('_', '-')}"):
        reading(content)
    assert_is_tidy(reading(content, **{option: value}))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (BODY, {}, "no header"),
        ("<!DOCTYPE html><p>Not found", {}, "web page"),
        (b"PAR1\0", {}, "cannot be opened as Parquet"),
        ("date,3m,10y\n2001-13,1,2\n" + BODY, {}, "Line 2: cannot read the date"),
        (TIDY + "date,2y,5y\n2001-03,1,2\n", {}, "Line 4 heads a second table"),
        (TIDY.replace("4.25", "4.25²"), {}, "not a plain number"),
        ("date,spread_5y,spread_10y\n" + BODY, {}, "not named as yields"),
        ("Frequency,1 month\ndate,cpi\n2001-01,3\n", {}, "No column names a maturity"),
        (dated("31/01/2001", "02/28/2001"), {}, "do not agree"),
        (dated("31/01/2001", "28/02/2001"), {"date_order": "mdy"}, "in the order mdy"),
        (TIDY, {"decimal_mark": "comma"}, "declared decimal mark"),
        (TIDY, {"sheet": "a"}, "not a workbook"),
        ({"data": [["date", "3m", "10y"], *ROWS]}, {"sheet": "dta"}, "Did you mean 'data'"),
        (TIDY, {"columns": "7y"}, "No column matches '7y'"),
        (TIDY, {"encoding": "klingon"}, "Unknown encoding"),
        (TIDY, {"averge": True}, "Did you mean 'average'"),
    ],
)
def test_refusals(reading, content, options, message):
    with pytest.raises(tsm.InputError, match=message):
        reading(content, **options)


def test_a_declared_encoding(reading):
    assert_is_tidy(
        reading(("基準日,3ヶ月,10年\n" + BODY).encode("shift_jis"), encoding="shift_jis")
    )


def test_parquet_and_long_frames(tmp_path):
    frame = pd.read_csv(io.StringIO(TIDY), parse_dates=["date"], index_col="date")
    frame.to_parquet(tmp_path / "wide.parquet")
    assert_is_tidy(read_table(tmp_path / "wide.parquet"))
    assert_is_tidy(read_table(frame.stack().to_frame("yield").rename_axis(["date", "maturity"])))
    assert_is_tidy(read_table(frame.T))


def test_declared_units_settle_low_and_high_rates(reading):
    assert reading("Yields in percent\ndate,1y\n2001-01,0.4\n").units == "percent"
    assert reading("date,1y,2y\n,bp,bp\n2001-01,20,30\n").units == "bp"
    assert reading("date,term,yield (bp)\n2001-01,1y,20\n").units == "bp"


@pytest.mark.parametrize(
    ("name", "years"),
    [
        ("SR_1Y6M", 1.5),
        ("spot 2y3m", 2.25),
        ("0,5 ans", 0.5),
        ("X0.25y", 0.25),
        ("5y5y", None),
        ("1-3 years", None),
        ("1/2 year", None),
        ("zero .5y", None),
        ("y_0_5y", None),
        ("M2", None),
    ],
)
def test_labels(name, years):
    label = read_label(name)
    assert (label and label.years) == years


@given(
    st.lists(st.dates(datetime.date(1975, 1, 1), datetime.date(2020, 1, 1)), min_size=1),
    st.sampled_from(["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d%b%Y", "%B %d, %Y"]),
)
def test_dates_are_read_rightly_or_called_ambiguous(days, spelling):
    days, outcome = sorted(days), "--date-order"
    cells = [(1, day.strftime(spelling)) for day in days]
    try:
        assert list(parse_dates(cells, None)[0].to_timestamp().date) == days
    except tsm.InputError as error:
        outcome = str(error)
    assert "--date-order" in outcome


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=1, max_size=4),
    st.integers(0, 4),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_are_read_rightly_given_their_mark(digits, places, marks):
    values = [number / 10**places for number in digits]
    texts = [f"{value:,.{places}f}".translate(str.maketrans(",.", marks)) for value in values]
    options = ReadingOptions(decimal_mark="point" if marks[1] == "." else "comma")
    notation = Notation(texts, options, large=True)
    assert_allclose(notation.column("x", texts, [1] * len(texts)), values)


@given(st.lists(st.sampled_from(TIDY.splitlines()), min_size=1, max_size=6))
def test_repeated_headers_and_rows_change_nothing(lines):
    header, *rows = (line.split(",") for line in [*TIDY.splitlines(), *lines])
    assert_is_tidy(read_table(pd.DataFrame(rows, columns=header)))
