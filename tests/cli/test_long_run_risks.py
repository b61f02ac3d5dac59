from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm

pytestmark = pytest.mark.xdist_group("long_run_risks")

PAPER = tsm.LongRunRisks.paper()
WINDOW = "--start 1968Q4 --end 2010Q3"


@pytest.mark.slow
def test_simulate_fit_and_read_the_result(run):
    simulated = run("simulate long-run-risks --periods 168 --seed 1 --out sim.csv --json")
    assert len(simulated["floored_share"]) == 2
    result = run("fit long-run-risks sim.csv --starts 1 --out fit --json")
    assert result["converged"]
    assert set(result["params"]) - set(result["std_error"]) == {
        *("delta", "mu_c", "sigma_c", "mu_pi", "sigma_pi")
    }
    for name, error in result["std_error"].items():
        assert abs(result["params"][name] - PAPER.params[name]) < 4 * error, name

    fit = tsm.Fit.load("fit")
    truth = PAPER.solve().simulate_economy(jax.random.key(1), 168).states
    assert (
        min(np.corrcoef(pair)[0, 1] for pair in zip(fit.states().T.values, truth.T, strict=True))
        > 0.8
    )
    assert_allclose(fit.residuals().std(), 5e-4, rtol=0.5)


@pytest.mark.slow
def test_the_us_sample_fits_from_the_defaults(run, data_dir):
    file = data_dir / "us_macro_quarterly.csv"
    result = run(f"fit long-run-risks {file} {WINDOW} --maturities 1,2,3,4,5 --out us --json")
    assert result["converged"]
    assert_allclose(result["log_likelihood"], 9630.244, atol=0.01)
    assert any("mean 1y yield" in message for message in result["warnings"])
    assert run("bootstrap us -n 8 --out us --json")["failed"] == 0


def test_constant_volatility_has_no_single_factor(run):
    result = run("solve long-run-risks --set sigma_wc=0 --set sigma_wpi=0 --json")
    assert_allclose(result["eh_slope"], 1)
    assert result["cp_slope"] == [None] * 4
    assert "no root" in run("solve long-run-risks --set delta=1.02 --set gamma=2", 1).err


def test_missing_columns_and_monthly_dates_are_named(run):
    dates = pd.period_range("2001Q1", periods=20, freq="Q", name="date")
    table = pd.DataFrame(4.0, dates, ["1y", "3y", "5y", "inflation", "growth_forecast"])
    table.to_csv("short.csv")
    message = run("fit long-run-risks short.csv --out fit", 2).err
    assert "3m, inflation_forecast, consumption_growth, log_price_dividend" in message
    assert "--frequency quarterly" in run("fit long-run-risks small.csv --out fit", 2).err


def test_a_version_2_fit_opens():
    fit = tsm.Fit.load(Path(__file__).parents[1] / "fixtures/long_run_risks_v2")
    assert set(fit.data.series) == set(PAPER.observed_series)
    assert_allclose(fit.model.log_likelihood(fit.data), fit.log_likelihood, rtol=1e-10)
