"""Tables in which each series has its own column of dates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tsm_jax.data.reader import read_table
from tsm_jax.errors import InputError

BODY = "2001-01-31,3.1,2001-02-28,4.2\n2001-02-28,3.2,2001-03-30,4.3\n,,2001-04-30,4.4\n"
PERCENT = [[3.1, np.nan], [3.2, 4.2], [np.nan, 4.3], [np.nan, 4.4]]


@pytest.mark.parametrize(
    "text",
    [
        "Date,1y,Date,3y\n" + BODY,
        "Date,1y,Date,3y\n" + BODY.replace("-", ""),
        "Yields\n,1y,,3y\n" + BODY + "Source: made up\n",
        "1y,,3y,\n" + BODY,
        "1y,,3y,,\nDate,Last,Date,Last,Remarks\n" + BODY.replace("\n", ",checked\n"),
        "date_1y,yield,date_3y,yield\n" + BODY,
        "date_1y,yield_1y,date_3y,yield_3y\n" + BODY,
        "XY1Y Index,,XY3Y Index,\nDates,PX_LAST,Dates,PX_LAST\n" + BODY,
        "Maturity in years\nDate,1,Date,3\n" + BODY,
        "Date,1y,Date,3y\n2001-01-31,3.1,30/04/2001,4.4\n2001-02-28,3.2,30/03/2001,4.3\n"
        "#N/A,#N/A,27/02/2001,4.2\n",
        "1y,Date,3y,Date\n3.1,2001-01,4.2,2001-02\n3.2,2001-02,4.3,2001-03\n,,4.4,2001-04\n",
        "n,Date,1y,Date,3y\n" + "".join(f"{n},{x}\n" for n, x in enumerate(BODY.split(), 1)),
    ],
)
def test_each_value_takes_its_own_date(reading, text):
    read = reading(text)
    assert (read.panel.maturities, str(read.panel.dates[0])) == ((1, 3), "2001-01")
    assert_allclose(100 * read.panel.yields, PERCENT)
    assert "2 columns of dates" in " ".join(read.notices)


def test_a_frame_and_other_series(saved, series):
    frame = pd.read_csv(saved("Date,1y,Date,3y\n" + BODY))
    assert_allclose(100 * read_table(frame).panel.yields, PERCENT)
    assert_allclose(series("Date,gdp,Date,cpi\n" + BODY).frame, PERCENT)


def test_daily_series_with_different_holidays(reading):
    rows = "2001-01-29,3.1,2001-01-30,4.2\n2001-01-30,3.2,2001-01-31,4.3\n2001-01-31,3.3,,\n"
    read = reading("Date,1y,Date,3y\n" + rows)
    assert_allclose(100 * read.rows, [[3.1, np.nan], [3.2, 4.2], [3.3, 4.3]])


@pytest.mark.parametrize(
    ("name", "cells"), [("Settlement date", ["2001-02-02", "2001-03-02"]), ("gdp", [21000, 21100])]
)
def test_other_dates_and_numbers_that_pass_for_dates_move_nothing(reading, name, cells):
    text = "date,1y,{},3y\n2001-01-31,3.1,{},4.1\n2001-02-28,3.2,{},4.2\n".format(name, *cells)
    assert_allclose(100 * reading(text).panel.yields, [[3.1, 4.1], [3.2, 4.2]])


def test_basis_points_that_pass_for_years_move_nothing(reading):
    text = "date,1y,2y,3y,5y\n200101,950,1050,1050,980\n200102,960,1060,1070,990\n"
    yields = reading(text, units="bp").panel.yields
    assert_allclose(1e4 * yields, [[950, 1050, 1050, 980], [960, 1060, 1070, 990]])


def test_a_value_without_a_date_or_with_a_repeated_one_is_refused(reading):
    with pytest.raises(InputError, match="Line 4: cannot read the date ''"):
        reading("Date,1y,Date,3y\n" + BODY.replace(",,", ",3.3,"))
    repeated = "Date,1y,Date,3y\n" + BODY + ",,2001-04-30,4.5\n"
    with pytest.raises(InputError, match=r"Lines 4 and 5 both have the date.*--duplicates"):
        reading(repeated)
    assert_allclose(100 * reading(repeated, duplicates="first").panel.yields, PERCENT)
    assert_allclose(reading(repeated, duplicates="last").panel.yields[-1], [np.nan, 0.045])
