"""What is said of the data and the estimate reaches every result, table and file."""

import dataclasses
import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import FIXTURES, fit_of
from tests.support.models import ONE_FACTOR
from tsm_jax.data.reader import read_table
from tsm_jax.inference import cautions

pytestmark = pytest.mark.xdist_group("updating")
SLIP = "the 5y yield in 2003-05 is "


def slipped(data, row=40, factor=10):
    return data.with_yields(data.yields.at[row, 1].multiply(factor))


def mentions(messages, text):
    return any(text in message for message in messages)


@pytest.fixture(scope="module")
def clean():
    return fit_of("user")


@pytest.fixture(scope="module")
def spoilt(clean):
    with pytest.warns(tsm.EstimationWarning):
        return tsm.fit(ONE_FACTOR, slipped(clean.data), starts=1)


def test_a_fit_names_a_slip_although_it_inflates_the_noise(clean, spoilt):
    assert clean.warnings == ()
    assert spoilt.params["noise"] > 10 * clean.params["noise"]
    assert mentions(spoilt.warnings, SLIP)
    assert mentions(spoilt.warnings, "misses the 5y yield in 2003-05")


def test_a_slip_between_gaps_is_named_by_its_pricing_error(clean):
    data = slipped(clean.data, factor=2)
    data = data.with_yields(data.yields.at[np.array([39, 41]), 1].set(np.nan))
    with pytest.warns(tsm.EstimationWarning):
        applied = clean.apply(data)
    assert not mentions(applied.warnings, "jump")
    assert mentions(applied.warnings, "misses the 5y yield in 2003-05")


def test_applying_reports_slips_revisions_and_units(clean):
    assert clean.apply(clean.data).warnings == ()
    earlier = dataclasses.replace(clean, data=clean.data.select(end="2005-06"))
    changes = {
        "the 5y yield in 2005-12 is ": slipped(clean.data, -1),
        "largest revision is to the 5y yield in 2003-05": slipped(clean.data, factor=1.05),
        "about 0.01 times": clean.data.with_yields(clean.data.yields / 100),
        "units seem to change": clean.data.with_yields(clean.data.yields / 100).select(
            start="2005-07"
        ),
    }
    for expected, data in changes.items():
        with pytest.warns(tsm.EstimationWarning):
            assert mentions(earlier.apply(data).warnings, expected)


def test_a_fit_at_ninety_days_applies_to_three_months(clean):
    def at(years):
        return clean.data.with_rates(clean.data.yields, (years, 5, 10))

    applied = dataclasses.replace(clean, data=at(90 / 365)).apply(at(0.25))
    assert applied.data.maturities == (90 / 365, 5, 10)


def test_a_slip_within_a_month_is_named_when_every_date_is_read(clean):
    months = 100 * clean.data.to_frame().set_axis(["1y", "5y", "10y"], axis=1)
    days = months.to_timestamp().reindex(pd.date_range("2000", "2005-12-31"), method="ffill")
    days.loc["2003-05-14", "5y"] *= 10
    with pytest.warns(tsm.DataWarning) as caught:
        table = clean.every_date(days.rename_axis("date")).states()
    assert mentions([str(each.message) for each in caught], "5y yield in 2003-05-14")
    assert mentions(table.attrs["warnings"], "5y yield in 2003-05-14")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_warnings_reach_exported_tables(clean, spoilt, tmp_path, suffix):
    excel = functools.partial(pd.read_excel, engine="calamine")
    read = {"csv": pd.read_csv, "xlsx": excel, "parquet": pd.read_parquet}[suffix]
    for name, fit in {"clean": clean, "spoilt": spoilt}.items():
        tsm.write_tidy(tsm.tidy_rates(fit.premia()), tmp_path / f"{name}.{suffix}")
    assert "warnings" not in read(tmp_path / f"clean.{suffix}")
    column = read(tmp_path / f"spoilt.{suffix}")["warnings"]
    assert SLIP in column[0]
    assert column.notna().all()


def test_warnings_reach_latex_as_comments(spoilt, tmp_path):
    table = spoilt.summary()
    table.attrs["warnings"] += ("two\n\\input{lines}",)
    tsm.export_table(table, tmp_path / "table.tex")
    notes = (tmp_path / "table.tex").read_text().partition("\\end{tabular}\n")[2].splitlines()
    assert mentions(notes, SLIP)
    assert all(line.startswith("% ") for line in notes)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_warnings_reach_what_is_made_from_a_fit(spoilt, tmp_path):
    bootstrap = tsm.bootstrap(spoilt, 8)
    assert mentions(bootstrap.warnings, SLIP)
    bootstrap.export(tmp_path / "draws.csv")
    assert SLIP in (tmp_path / "draws.csv").read_text()
    assert mentions(spoilt.check(samples=99).fragile, SLIP)
    page = tsm.write_report(bootstrap, tmp_path / "page.html").read_text()
    assert page.count(SLIP) == 1


def test_a_condition_far_from_the_baseline_is_warned_of(clean):
    ahead = clean.forecast(6, parameters="fixed").iloc[-1]
    mean, std = ahead["mean", 5.0], ahead["std", 5.0]
    assert clean.scenario(6, given={("5y", 6): mean + 3 * std}).attrs["warnings"] == ()
    with pytest.warns(tsm.EstimationWarning, match=r"5y@6=\S+ is 9\.0 standard deviations"):
        clean.scenario(6, given={("5y", 6): mean + 9 * std})
    with pytest.warns(tsm.EstimationWarning, match="1% is 0.01"):
        clean.scenario(6, given={("state_1", 6): 1})
    with pytest.warns(tsm.EstimationWarning, match="Together, the conditions"):
        clean.scenario(6, given={("5y", 6): mean + 2 * std, ("1y", 6): mean - 2 * std})


def autoregression(root, periods, mean=0.04, shocks=0.002):
    path, random = np.zeros(periods), np.random.default_rng(0)
    for row in range(1, periods):
        path[row] = root * path[row - 1] + shocks * random.normal()
    return tsm.Panel(mean + path[:, None] + [0, 0.01], (1, 10))


def test_a_sample_is_short_if_it_has_under_ten_years_of_persistent_rates():
    assert "87 monthly dates is too short" in cautions.too_short(autoregression(0.98, 87))[0]
    assert cautions.too_short(autoregression(0.98, 120)) == []
    assert cautions.too_short(autoregression(0.5, 87)) == []


def test_rates_at_a_bound_are_warned_of_unless_the_model_has_one():
    pinned = autoregression(0.9, 60, mean=0.001, shocks=0.0002)
    assert "lower bound on 60 of 60" in cautions.about_sample(tsm.Affine.paper(), pinned)[0]
    assert cautions.about_sample(tsm.ShadowRate.paper(), pinned) == []
    low_but_free = autoregression(0.5, 60, mean=0.0, shocks=0.003)
    assert not mentions(cautions.about_sample(tsm.Affine.paper(), low_but_free), "bound")


def test_a_wrong_bound_cannot_hide_behind_the_noise_that_it_inflates():
    model = tsm.ShadowRate.paper().replace(noise=0.003)
    data = autoregression(0.9, 60, mean=-0.001, shocks=0.0002)
    assert "On 60 of 60 dates a rate is below the bound" in model.data_warnings(data)[0]
    assert model.replace(lower_bound=-0.001).data_warnings(data) == []


def test_real_samples_that_are_short_or_at_a_bound(data_dir):
    japan = tsm.read_yields(data_dir / "countries/japan_bootstrapped.csv", start="2005")
    assert mentions(cautions.about_sample(tsm.Affine.paper(), japan), "lower bound")
    assert "196 of 235" in tsm.ShadowRate.paper().replace(noise=0.003).data_warnings(japan)[0]
    tips = tsm.read_yields(data_dir / "us_tips_monthly.csv")
    assert cautions.about_sample(tsm.Affine.paper(), tips) == []
    assert cautions.too_short(read_table(data_dir / "publishers/f17hist.xlsx").panel)


def test_a_forecast_of_forward_rates_is_labelled_so():
    fit = tsm.Fit.load(FIXTURES / "shadow_rate_v3")
    assert fit.data.kind == "forward"
    row = tsm.tidy_rates(fit.forecast(1, maturities=[10], parameters="fixed")).iloc[0]
    assert row["rate"] == "10y1m"
    assert_allclose([row["start_years"], row["maturity_years"]], [10, 10 + 1 / 12])


def test_stored_results_keep_the_warnings_about_their_data():
    assert mentions(tsm.Backtest.load(FIXTURES / "backtest_v2").warnings, SLIP)
    assert mentions(tsm.LikelihoodRatioTest.load(FIXTURES / "lrtest_v2").warnings, SLIP)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_a_backtest_screens_its_data(clean):
    result = tsm.backtest(
        ONE_FACTOR, slipped(clean.data, -1), first="2005-09", starts=1, horizons=1
    )
    assert mentions(result.warnings, "the 5y yield in 2005-12 is ")
