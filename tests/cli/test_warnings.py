"""Commands pass on what is doubtful about the data, in their JSON and in their files."""

import dataclasses
import shutil

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support.fits import FIXTURES, fit_of
from tsm_jax.data.writer import write_yields

pytestmark = pytest.mark.xdist_group("updating")


def test_a_slip_in_the_last_row_reaches_the_json_and_the_file(run, tmp_path):
    shutil.copytree(FIXTURES / "habitat_v1", tmp_path / "fit")
    data = fit_of("habitat").data
    slipped = data.with_yields(data.yields.at[-1, data.maturities.index(10)].set(0.3805))
    write_yields(slipped, tmp_path / "new.csv", overwrite=False)
    slip = f"the 10y yield in {data.dates[-1]} is 38.05%"
    assert slip in " ".join(run("data show new.csv --json")["notices"])
    assert slip in " ".join(run("decompose fit --data new.csv --out parts.csv --json")["warnings"])
    assert slip in pd.read_csv("parts.csv")["warnings"][0]
    far = run("scenario fit --given short_rate@6=1 --out path.csv --json")["warnings"]
    assert "short_rate@6=1 is" in far[0]
    assert far[0] in pd.read_csv("path.csv")["warnings"][0]


def test_a_fit_that_was_stored_unscreened_is_screened_when_used(run, tmp_path):
    fit = fit_of("habitat")
    slipped = fit.data.with_yields(fit.data.yields.at[20, 5].set(0.3805))
    dataclasses.replace(fit, data=slipped).save("fit")
    assert "is 38.05%" in " ".join(run("states fit --json")["warnings"])


@pytest.mark.slow
def test_a_forecast_of_forward_rates_says_so(run, tmp_path):
    shutil.copytree(FIXTURES / "shadow_rate_v3", tmp_path / "fit")
    found = run("forecast fit --horizon 1 --maturities 10 --out ahead.csv --json")
    assert (found["rates"], found["starts"], found["maturities"]) == (["10y1m"], [10], [10])
    assert list(pd.read_csv("ahead.csv")["rate"]) == ["10y1m"]


@pytest.mark.slow
def test_acm_matches_the_new_york_fed_given_the_federal_funds_rate(run, data_dir):
    shutil.copy(data_dir / "us_svensson_month_end.csv", "curve.csv")
    shutil.copy(data_dir / "publishers/FEDFUNDS.csv", "funds.csv")
    published = pd.read_csv(data_dir / "published/acm_2025-06.csv")["ACMTP10"].to_numpy()

    def gap(folder):
        ours = tsm.Fit.load(folder).premia([10])["term_premium", 10].to_numpy()
        return np.sqrt(np.mean((1e4 * ours - 100 * published) ** 2))

    assert "--federal-funds" in run("fit acm curve.csv --end 2025-06 --out alone").err
    run("fit acm curve.csv --end 2025-06 --federal-funds funds.csv --out matched")
    assert gap("matched") < 0.01 < 10 < gap("alone")
    later = run("decompose matched --data curve.csv --federal-funds funds.csv --json")
    assert not any("revision" in each for each in later["warnings"])
