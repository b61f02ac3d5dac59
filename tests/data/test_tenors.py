"""Maturities that are counted in days, or that stand in columns of their own."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tsm_jax.errors import InputError

BODY = "\n2001-01,3.1,4.1\n2001-02,3.2,4.2\n"
PERCENT = [[3.1, 4.1], [3.2, 4.2]]
LONG = "\n2001-01,{0},3.1\n2001-01,{1},4.1\n2001-02,{0},3.2\n2001-02,{1},4.2\n"
NUMBERED = "\n2001-01,{0},3.1,4.1\n2001-02,{0},3.2,4.2\n"
ACROSS = ",2001-01,2001-02\n{},3.1,3.2\n{},4.1,4.2\n"


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("date,63 business days,2520 business days" + BODY, "days"),
        ('date,63 trading days,"2,520 trading days"' + BODY, None),
        ("date,63du,2520du" + BODY, None),
        ("date,63 dias úteis,2.520 dias úteis" + BODY, None),
        ("date,63d,2520d" + BODY, "business_days"),
        ("date,63,2520" + BODY, "business_days"),
        ("Maturity in business days\ndate,63,2520" + BODY, None),
        ("Maturity in business days\ndate,63,2520" + BODY, "days"),
        ("date,business_days,rate" + LONG.format(63, 2520), None),
        ("date,du,taxa" + LONG.format(63, 2520), None),
        ("date,91 days,3640 days" + BODY, None),
        ("date,90d,3600d" + BODY, None),
        ("date,92 calendar days,3653 calendar days" + BODY, None),
        ("date,days,rate" + LONG.format(90, 3650), None),
        ("date,t1,t2,y1,y2" + NUMBERED.format("3,120"), "months"),
        ("date,tenor_1,tenor_2,rate_1,rate_2" + NUMBERED.format("3M,10Y"), None),
        ("date,t1,t2,t3,y1,y2" + NUMBERED.format("2.5e-01,1.0e+01,30"), "years"),
        ("date,m1,m2,y1,y2" + NUMBERED.format("0.25,10"), "years"),
        ("date,days01,days02,zero01,zero02" + NUMBERED.format("91,3650"), None),
        ("date,label,Monate,Rendite" + LONG.format("3m,3", "10y,120"), None),
        ("date,label,plazo,tasa" + LONG.format("3m,90", "10y,3600"), None),
        ("date,months,T,tasa" + LONG.format("3,0.25", "120,10"), None),
        (
            "n,date,plazo,tasa\n1,2001-01,3m,3.1\n2,2001-01,10y,4.1\n3,2001-02,3m,3.2\n"
            "4,2001-02,10y,4.2\n",
            None,
        ),
        ("n,tenor" + ACROSS.format("1,3m", "2,10y"), None),
        ("tenor,years" + ACROSS.format("3m,0.25", "10y,10"), None),
        ("tenor,name" + ACROSS.format("3m,3-month yield", "10y,10-year yield"), None),
        ("tenor,T" + ACROSS.format("3m,0.25", "10y,10"), None),
        ("n,months" + ACROSS.format("1,3", "2,120"), None),
        ("months,years" + ACROSS.format("3,0.25", "120,10"), None),
        (",plazo" + ACROSS.format("0,3", "1,120"), "months"),
    ],
)
def test_three_months_and_ten_years(reading, text, unit):
    read = reading(text, maturity_unit=unit)
    assert (read.panel.maturities, read.kind) == ((0.25, 10), "zero")
    assert_allclose(100 * read.panel.yields, PERCENT)
    assert list(read.rows) == list(read.maturity_cells) == [0.25, 10]
    assert "left out" not in " ".join(read.notices)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,63d,252d" + BODY, "--maturity-unit.* to 'business_days'"),
        ("date,t1,t2,y1,y2" + NUMBERED.format("3,120"), "--maturity-unit"),
        ("date,tau1,tau2,y1,y2\n2001-01,1,2,3,4\n2001-02,1,1.9,3,4\n", "tau2.*--column-maturities"),
        ("n,maturity" + ACROSS.format("1,3", "2,120"), "--maturity-unit"),
        ("tenor,years" + ACROSS.format("3m,0.25", "10y,5"), "disagree"),
        ("date,label,plazo,tasa" + LONG.format("3m,3", "10y,60"), "--columns"),
        ("date,label,T\n2001-01,3m,0.25\n2001-01,10y,10\n", "no maturity|No column names"),
        ("tenor,Dec 200O" + ACROSS.format("3m,3.05", "10y,4.05"), "'Dec 200O' is not a date"),
    ],
)
def test_doubtful_maturities_are_refused(reading, text, message):
    with pytest.raises(InputError, match=message):
        reading(text)


def test_the_user_may_insist_on_calendar_days(reading):
    read = reading("date,63,252" + BODY, maturity_unit="days")
    assert_allclose(read.panel.maturities, [63 / 365, 252 / 365], rtol=0.04)
    assert "read as calendar days" in " ".join(read.notices)


@pytest.mark.parametrize(
    ("header", "options", "years"),
    [
        ("28d,364d", {}, (1 / 12, 1)),
        ("4 weeks,17 weeks", {}, (1 / 12, 4 / 12)),
        ("7d,45d", {}, (7 / 365, 45 / 365)),
        ("90d,91d", {}, (90 / 365, 91 / 365)),
        ("90d,3m", {"columns": "*"}, (90 / 365, 0.25)),
        ("0.24y,4.6y", {}, (0.24, 4.6)),
        ("90d,180d", {"maturities": [90 / 365, "6m"]}, (90 / 365, 0.5)),
        ("a,b", {"column_maturities": "a=90d,b=6m"}, (90 / 365, 0.5)),
    ],
)
def test_which_days_stand_for_months(reading, header, options, years):
    assert reading(f"date,{header}{BODY}", **options).panel.maturities == years


def test_prices_convert_at_their_exact_days_and_a_notice_names_the_months(reading):
    prices = np.exp(-0.05 * np.array([28, 360]) / 365)
    read = reading("date,28d,360d\n2001-01,{},{}\n".format(*prices), kind="discount")
    assert_allclose(read.panel.yields, [[0.05, 0.05]])
    assert "'28d' as 1m, '360d' as 1y" in " ".join(read.notices)


def test_months_beside_years_are_not_positions(reading):
    panel = reading("date,m1,m2,y1,y2\n2001-01,1.1,1.2,2,3\n2001-02,1.2,1.3,2,3\n").panel
    assert panel.maturities == (1 / 12, 2 / 12, 1, 2)
