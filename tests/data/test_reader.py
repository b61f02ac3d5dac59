import io

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tsm_jax as tsm
from tsm_jax.data import cells
from tsm_jax.data.datasets import mcculloch_kwon
from tsm_jax.data.maturities import from_label, in_years, to_label
from tsm_jax.data.writer import write_yields

TIDY = "date,3m,10y\n2001-01,1.5,4\n2001-02,,4.25\n2001-03,-0.5,5\n"
YIELDS = [[0.015, 0.04], [np.nan, 0.0425], [-0.005, 0.05]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "yields.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tsm.read_yields(path, **options)

    return read


def assert_is_tidy(panel):
    assert (panel.maturities, panel.frequency) == ((0.25, 10), "monthly")
    assert list(map(str, panel.dates)) == ["2001-01", "2001-02", "2001-03"]
    assert_allclose(panel.yields, YIELDS)


@pytest.mark.parametrize(
    "content",
    [
        TIDY,
        TIDY.encode("utf-8-sig"),
        TIDY.replace(",", "\t").encode("utf-16"),
        ("Rendements à terme\n\n" + TIDY).encode("cp1252"),
        TIDY.replace("\n", "\r\n"),
        TIDY.replace("\n", "\r"),
        TIDY.replace(",", ";").replace(".", ","),
        TIDY.replace(",,", ",NA,").replace(",", " , "),
        "10 Years,note,Date,3M\n5%,x,2001-03-30,-0.5%\n4.25%,,2001-02-28,.\n4%,,2001-01-31,1.5%\n",
        "date,3m,10y,\n31/01/2001,1.5,4,\n,,,\n28/02/2001,,4.25,\n30/03/2001,-0.5,5,\n",
        ",0.25y,120m\n1/31/2001,1.5,4\n2/28/2001,,4.25\n3/30/2001,-.5,5e0\n",
    ],
)
def test_one_table_saved_in_many_ways(read, content):
    assert_is_tidy(read(content))


def test_data_frames(read):
    frame = pd.read_csv(io.StringIO(TIDY), parse_dates=["date"])
    assert_is_tidy(tsm.read_yields(frame))
    assert_is_tidy(tsm.read_yields(frame.set_index("date")))
    assert_is_tidy(tsm.read_yields(read(TIDY).to_frame(), units="decimal"))


def test_a_gap_becomes_missing_rows(read):
    with pytest.warns(tsm.DataWarning, match="the first of them 2001-04"):
        panel = read(TIDY + "2001-06,1,2\n")
    assert_array_equal(np.isnan(panel.yields).all(1), [0, 0, 0, 1, 1, 0])


def test_daily_rows_become_month_ends_and_holidays_are_passed_over(read):
    rows = ["01-02,9,9", "01-31,1.5,4", "02-27,,4.25", "02-28,NA,NA", "03-30,-0.5,5"]
    with pytest.warns(tsm.DataWarning, match="several rows a month"):
        assert_is_tidy(read("date,3m,10y\n" + "".join(f"2001-{row}\n" for row in rows)))


def test_an_end_day_cuts_daily_rows_before_they_are_resampled(read):
    with pytest.warns(tsm.DataWarning):
        panel = read("date,1y\n2008-08-29,2\n2008-09-12,3\n2008-09-30,4\n", end="2008-09-12")
    assert_allclose(panel.yields, [[0.02], [0.03]])


@pytest.mark.parametrize(
    ("content", "message"),
    [(TIDY + "2001-04,3,99.99\n", "99.99"), ("date,1y,6mth\n2001-01,3,3\n", "left out: 6mth")],
)
def test_doubtful_cells_and_columns_get_a_notice(read, content, message):
    with pytest.warns(tsm.DataWarning, match=message):
        read(content)


def test_other_columns_are_not_taken_for_the_dates(read):
    frame = pd.read_csv(io.StringIO(TIDY), parse_dates=["date"], index_col="date")
    assert_is_tidy(tsm.read_yields(frame.assign(year=2001)))
    assert_is_tidy(read(frame.assign(updated="2020-01-01").rename_axis("").to_csv()))


def test_a_panel_takes_arrays_and_keeps_their_mask():
    assert_is_tidy(
        tsm.Panel(np.ma.masked_equal(np.nan_to_num(YIELDS, nan=-999), -999), "3m,10y", start=2001)
    )
    with pytest.raises(tsm.InputError, match="read_yields"):
        tsm.Panel(pd.DataFrame(YIELDS), [1, 2])
    with pytest.raises(tsm.InputError, match="rectangular"):
        tsm.Panel([[1], [1, 2]], [1, 2])


def test_a_footnote_is_skipped_with_a_notice(read):
    with pytest.warns(tsm.DataWarning, match="Line 5"):
        assert_is_tidy(read(TIDY + "Source: our own\n"))


@pytest.mark.parametrize(
    ("dates", "frequency", "last"),
    [
        (["2001Q4", "2002Q1"], "quarterly", "2002Q1"),
        (["2001-11-30", "2002-02-28"], "quarterly", "2002Q1"),
        (["2001", "2002"], "annual", "2002"),
        (["200112", "200201"], "monthly", "2002-01"),
    ],
)
def test_frequencies(read, dates, frequency, last):
    panel = read("date,1y\n" + "".join(f"{date},3\n" for date in dates))
    assert (panel.frequency, str(panel.dates[-1]), panel.periods) == (frequency, last, 2)


def test_selection_includes_both_ends_and_keeps_the_order_asked(read):
    assert_allclose(read(TIDY, start="2001-02", maturities="10,3m").yields, np.fliplr(YIELDS)[1:])
    assert read(TIDY, start=2001, end="2001Q1").periods == 3
    assert read(TIDY, end=pd.Timestamp("2001-02-10")).periods == 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "is empty"),
        (b"PK\x03\x04\x00", {}, "not a text file"),
        ("date,1,2\n2001-01,3,4\n", {}, "needs its unit"),
        ("date,1y\n", {}, "no rows"),
        ("date,1y\n2001-01,\n", {}, "holds no yields"),
        ("date,1y,12m\n2001-01,3,3\n", {}, "1y is given twice"),
        ("date,1y\n2001-01,0.03\n", {}, "decimals or low rates"),
        (
            "date,1y,2y\n2001-01,0.03,0.04\n2001-02,99,0.04\n2001-03,0.03,0.04\n",
            {},
            "decimals or low",
        ),
        ("date,1y\n2001-01,0.45%\n", {"units": "decimal"}, "% sign"),
        ("date;1y\n2001-01;1,050\n", {"units": "bp"}, "not a plain number"),
        ("date,1y\n2001-01,300\n", {}, "basis points"),
        ("date,1y\n01/02/2001,3\n", {}, "day or the month"),
        (TIDY + "2001-03,1,2\n", {}, "Lines 4 and 5"),
        (TIDY + "2001-13,1,2\n", {}, "Line 5: cannot read the date"),
        (TIDY + "2001Q3,1,2\n", {}, "not of the same kind"),
        (TIDY + "2001-04,1,inf\n", {}, "Line 5, column 10y"),
        (TIDY + "2001-04,1,-999.99\n", {}, "Line 5 holds -999.99"),
        (TIDY + "2001-04,1,5,2,5\n", {}, "Line 5 has 5 cells"),
        (TIDY + "2001-04,1", {}, "Line 5 has 2 cells"),
        (TIDY + '2001-04,"1,2\n', {}, "not a valid CSV"),
        (TIDY, {"maturities": [7]}, "no maturity 7y. They have 3m, 10y"),
        (TIDY, {"maturities": "1,x"}, "Cannot read maturity 'x'"),
        (TIDY, {"start": "2005"}, "range from 2005-01 to 2001-03 is empty"),
        (TIDY, {"start": "soon"}, "Cannot read the start date"),
        (TIDY, {"units": "percnt"}, "Did you mean 'percent'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, content, options, message):
    with pytest.raises(tsm.InputError, match=message):
        read(content, **options)


def test_a_file_past_the_size_limit_is_refused(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(cells.MAX_BYTES + 1)
    with pytest.raises(tsm.InputError, match="limit of 100 MB"):
        tsm.read_yields(tmp_path / "large.csv")


@given(st.one_of(st.floats(0.001, 100), st.integers(1, 1200).map(lambda months: months / 12)))
def test_labels_name_the_same_maturity(years):
    assert_allclose(from_label(to_label(years)), years, rtol=1e-14)
    assert_allclose(in_years([years]), years, atol=1e-4)


@pytest.mark.parametrize("frequency", ["monthly", "quarterly", "annual"])
def test_a_written_panel_reads_back(tmp_path, frequency):
    yields = np.random.default_rng(0).normal(0.03, 0.02, (400, 3))
    panel = tsm.Panel(yields, [1 / 12, 0.3, 30], frequency=frequency)
    write_yields(panel, tmp_path / "out.csv", overwrite=False)
    pd.testing.assert_frame_equal(
        tsm.read_yields(tmp_path / "out.csv").to_frame(), panel.to_frame()
    )


def test_a_panel_passes_through_jit_with_its_dates(read):
    assert_is_tidy(jax.jit(lambda panel: panel)(read(TIDY)))


def test_the_mcculloch_kwon_yields():
    frame = mcculloch_kwon().to_frame()
    assert (str(frame.index[0]), str(frame.index[-1])) == ("1946-12", "1991-02")
    assert str(frame[10].idxmax()) == "1981-09"  # The known peak of long rates.
