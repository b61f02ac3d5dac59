"""Yields from Nelson-Siegel and Svensson parameters, and the New York Fed's input."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import quad

from tsm_jax.data.acm_input import read_acm_yields
from tsm_jax.data.reader import read_table
from tsm_jax.errors import InputError

HEADER = "date,BETA0,BETA1,BETA2,BETA3,TAU1,TAU2\n"
SVENSSON = HEADER + "2001-01,5,-2,3,-4,1.5,9\n"
YEARS = [1 / 12, 0.7, 10, 50]


def mean_forward(years, beta3=-4):
    """A yield is the mean of the instantaneous forward rates up to its maturity."""

    def forward(n):
        return 5 + (-2 + 3 * n / 1.5) * np.exp(-n / 1.5) + beta3 * n / 9 * np.exp(-n / 9)

    return quad(forward, 0, years)[0] / years / 100


@pytest.mark.parametrize(
    ("content", "beta3"),
    [
        (SVENSSON, -4),
        (HEADER + "2001-01,5,-2,3,0,1.5,-999.99\n", 0),
        (HEADER + "2001-01,5,-2,3,NA,1.5,NA\n", 0),
        ("date;tau;beta_0;beta_1;beta_2\n2001-01;1,5;5;-2;3\n", 0),
        (
            "date,series,value\n2001-01,BETA0,5\n2001-01,BETA1,-2\n2001-01,BETA2,3\n"
            "2001-01,TAU1,1.5\n",
            0,
        ),
    ],
)
def test_yields_are_mean_forward_rates(reading, content, beta3):
    result = reading(content, maturities=YEARS)
    assert_allclose(result.panel.yields[0], [mean_forward(years, beta3) for years in YEARS])
    assert (result.from_parameters, result.ignored_columns) == (True, [])


def test_a_lost_parameter_gives_a_gap(reading):
    text = SVENSSON + "2001-02,5,-2,3,-4,1.5,NA\n2001-03,5,-2,3,NA,1.5,9\n"
    assert_array_equal(np.isnan(reading(text, maturities=[1]).panel.yields[:, 0]), [0, 1, 1])


def test_a_column_of_yields_comes_before_the_parameters(reading):
    published = round(100 * mean_forward(1), 2)
    text = f"{HEADER.strip()},SVENY01\n2001-01,5,-2,3,-4,1.5,9,{published}\n"
    for options in [{}, {"maturities": "1y"}]:
        assert reading(text, **options).panel.yields[0, 0] == published / 100
    for options in [{"maturities": "1,2"}, {"maturities": "1", "from_parameters": True}]:
        assert_allclose(reading(text, **options).panel.yields[0, 0], mean_forward(1))
    with pytest.raises(InputError, match="do not give the file's own yields"):
        reading(text.replace("1.5,9", "18,108"), maturities="2y")


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (SVENSSON, {}, "parameters.*--maturities"),
        (SVENSSON.replace("1.5", "-1"), {"maturities": 1}, "TAU1 cannot be -1"),
        (SVENSSON.replace("TAU", "LAMBDA"), {"maturities": 1}, "one over a decay rate"),
        (HEADER + "2001-01,.05,-.02,.03,0,1.5,9\n", {"maturities": 1}, "--units"),
        (SVENSSON, {"from_parameters": True, "bootstrap_par": True}, "does not apply"),
        ("date,1y\n2001-01,3\n", {"from_parameters": True}, "no curve parameters"),
    ],
)
def test_refusals(reading, content, options, message):
    with pytest.raises(InputError, match=message):
        reading(content, **options)


@pytest.mark.parametrize(("name", "years"), [("feds200628", "1,3,7"), ("feds200805", "5,10,20")])
def test_the_federal_reserves_parameters_give_its_yields(data_dir, name, years):
    path = data_dir / f"publishers/{name}_head.csv"
    computed = read_table(path, maturities=years, from_parameters=True).panel
    assert_allclose(computed.yields, read_table(path, maturities=years).panel.yields, atol=1e-6)


def test_the_acm_input(data_dir):
    files = data_dir / "us_svensson_month_end.csv", data_dir / "publishers/FEDFUNDS.csv"
    built = read_acm_yields(*files, end="2025-06").to_frame()
    plain = read_table(files[0], maturities=built.columns, end="2025-06").panel.to_frame()
    assert (built.shape, str(built.index[0])) == ((769, 120), "1961-06")
    assert_array_equal(built.iloc[:, 1:], plain.iloc[:, 1:])
    assert_array_equal(built.loc["1982":], plain.loc["1982":])
    funds = pd.read_csv(files[1], index_col=0, parse_dates=True).to_period("M")["FEDFUNDS"]
    late, short = funds["1982":"2025-06"], plain.loc["1982":, 1 / 12]
    fit = short.mean() + short.cov(late) / late.var() * (funds["1961-06":"1981"] - late.mean())
    assert_allclose(built.loc[:"1981", 1 / 12], fit)
    published = pd.read_csv(data_dir / "published/acm_2025-06.csv")["ACMY10"].to_numpy()
    assert np.std(100 * built[10] - published) < 0.05  # Their model fits to a few basis points.
    with pytest.raises(InputError, match="FEDFUNDS, in percent"):
        read_acm_yields(files[0], (funds / 100).to_frame())
    with pytest.raises(InputError, match="no value for 1961-06"):
        read_acm_yields(files[0], funds["1970":].to_frame())
    with pytest.raises(InputError, match="24 months from 1982"):
        read_acm_yields(*files, end="1982-06")


@pytest.mark.parametrize(
    "names",
    [
        "nssBeta0,nssBeta1,nssBeta2,nssBeta3,nssTau1,nssTau2",
        "b0_real,b1_real,b2_real,b3_real,t1_real,t2_real",
        "Beta 0 (percent),Beta 1 (%),Beta 2 (%),Beta 3 (%),Tau 1 (years),Tau 2 (years)",
        "beta1,beta2,beta3,beta4,tau1,tau2",
        ",".join(
            f"BBSIS.D.I.ZST.{x}.EUR.S1311.B.A604" for x in ("B0", "B1", "B2", "B3", "T1", "T2")
        ),
    ],
)
def test_parameters_under_other_names(reading, names):
    read = reading(SVENSSON.replace(HEADER, f"date,{names}\n"), maturities=YEARS)
    assert_allclose(read.panel.yields[0], list(map(mean_forward, YEARS)))
    assert ("--compounding" in " ".join(read.notices)) == names.startswith("BBSIS")


def test_one_of_two_sets_of_parameters_must_be_chosen(reading):
    names = [f"{area} {x}" for area in ("DE", "FR") for x in ("beta0", "beta1", "beta2", "tau")]
    text = f"date,{','.join(names)}\n2001-01,4,-1,1,2,5,-2,3,1.5\n"
    with pytest.raises(InputError, match=r"FR beta0 repeats.*--columns"):
        reading(text, maturities=[10])
    panel = reading(text, maturities=[10], columns="FR*").panel
    assert_allclose(panel.yields, [[mean_forward(10, beta3=0)]])


def test_a_tau_in_months_is_not_taken_for_years(reading):
    with pytest.raises(InputError, match="Each TAU is in years"):
        reading("date,beta0,beta1,beta2,tau1 (months)\n2001-01,5,-2,3,18\n", maturities=[10])
