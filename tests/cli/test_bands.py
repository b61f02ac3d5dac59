"""Bands, changes, persistent errors and plain surveys on the command line."""

import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.report import pages
from tests.runtime.test_store import FIXTURES

pytestmark = pytest.mark.xdist_group("persistent")


@pytest.mark.slow
def test_bands_and_a_change_are_shaped_like_the_components(run, tmp_path):
    shutil.copytree(FIXTURES / "persistent_v4", tmp_path / "fit")
    command = "decompose fit --maturities 10y,5y5y --bands --change 2005-06:2010"
    found = run(f"{command} --out bands.csv --json")
    first, last = (found["dates"].index(date) for date in ("2005-06", "2010-12"))
    assert list(found["change"]) == list(found["lower"]) == list(found["components"])
    for name, values in found["components"].items():
        lower, upper, change = found["lower"][name], found["upper"][name], found["change"][name]
        assert (np.less(lower, values) & np.less(values, upper)).all()
        assert_allclose(change["estimate"], np.subtract(values[last], values[first]))
        assert np.less_equal(change["lower"], change["upper"]).all()
    exported = pd.read_csv("bands.csv")["term_premium_upper_percent"]
    assert_allclose(exported, 100 * np.ravel(found["upper"]["term_premium"]))
    corrected = run(f"{command} --bias-corrected --json")
    assert (corrected["lower"], corrected["bias_corrected"]) == (found["lower"], True)
    assert corrected["components"] != found["components"]
    for flags, message in {
        "--change 2010": "two dates",
        "--change 2010:2005": "earlier date",
        "--change 1990:2005": "outside the yields' dates",
        "--bands --parameters delta": "Unknown kind of bands",
        "--bands --every-date": "Leave out --every-date",
    }.items():
        assert message in run(f"decompose fit {flags}", 2).err


def test_a_fits_estimates_file_restores_its_errors(run):
    folder = FIXTURES / "persistent_v4"
    solved = run(f"solve habitat --params {folder / 'estimates.toml'} --json")
    assert solved["params"] == tsm.Fit.load(folder).params


@pytest.mark.slow
def test_a_recommended_fit_with_a_plain_survey_and_its_report(run, tmp_path):
    run("simulate affine --errors persistent --set error_persistence=0.7 --periods 240 --out y.csv")
    yields = pd.read_csv("y.csv", index_col=0)
    noise = np.random.default_rng(0).normal(0, 0.3, 80)
    (yields["1y"].iloc[1::3] + noise).rename("poll").to_csv("poll.csv")
    fit = run(
        "fit affine y.csv --preset recommended --survey poll.csv:poll=1y_in_3m --out f --json"
    )
    assert abs(fit["params"]["error_persistence"] - 0.7) < 3 * fit["std_error"]["error_persistence"]
    assert "poll_error_persistence" in fit["hac_std_error"]
    saved = tsm.Fit.load("f")
    assert_allclose(fit["pricing_error_std"], np.sqrt((saved.residuals() ** 2).mean(axis=None)))
    run("report f --tables tables")
    words = pages.words(tmp_path / "f/report.html")
    assert "less its bias in persistence" in words
    assert "The last 3 years" in words
    changes = pd.read_csv("tables/changes.csv", index_col=0)["change over the last year (bp)"]
    assert_allclose(changes["observed"], 100 * yields["10y"].diff(12).iloc[-1], atol=1e-3)
    expected = saved.premia([10])["term_premium", 10].diff(12).iloc[-1]
    assert_allclose(changes["term_premium"], 1e4 * expected, atol=1e-3)
