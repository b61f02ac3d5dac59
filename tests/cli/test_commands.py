import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.report import pages
from tsm_jax.cli.options import ModelName
from tsm_jax.evaluation.check import Check
from tsm_jax.models.registry import MODELS

pytestmark = pytest.mark.xdist_group("habitat_fit")


def test_simulate_fit_solve_and_bootstrap(run):
    assert run("simulate habitat --periods 143 --seed 4 --out sim.csv --json")["periods"] == 143
    fit = run("fit habitat sim.csv --out fit --json")
    assert fit["converged"]
    assert set(fit["params"]) - set(fit["std_error"]) == {"r_bar", "delta", "max_maturity"}
    assert abs(fit["params"]["sigma_r"] - 0.0221) < 3 * fit["std_error"]["sigma_r"]
    table = run("fit habitat sim.csv --out fit").out
    assert f"{100 * fit['params']['sigma_r']:.4g}" in table.partition("sigma_r (%)")[2].split()[0]

    solved = run("solve habitat --params fit/estimates.toml --data sim.csv --json")
    assert_allclose(solved["log_likelihood"], fit["log_likelihood"], rtol=1e-10)

    boot = run("bootstrap fit -n 16 --seed 2 --out boot --json")
    assert (boot["replications"], set(boot["std_error"])) == (16, set(fit["std_error"]))
    assert boot["std_error"] == tsm.Bootstrap.load("boot").std_error
    assert "16 replications" in run("bootstrap fit -n 16 --seed 2 --out boot").out

    assert "different fit" in run("fit habitat sim.csv --set delta=0.2 --out fit", 2).err
    assert "already exists" in run("simulate habitat --periods 143 --out sim.csv", 2).err
    stopped = run("fit habitat sim.csv --starts 1 --max-steps 1 --out fit --overwrite --json", 1)
    assert not stopped["converged"]


def test_solve_applies_the_file_and_then_the_settings(run, tmp_path):
    (tmp_path / "p.toml").write_text("a_alpha = 0\nkappa_r = 9\n")
    solved = run("solve habitat --params p.toml --set kappa_r=.5 --maturities 6m,2 --json")
    assert (solved["ok"], solved["maturities"]) == (True, [0.5, 2])
    assert_allclose(solved["short_rate_loading"], -np.expm1([-0.25, -1]) / [0.25, 1])
    assert "2.1122" in run("solve habitat").out


@pytest.mark.slow
def test_the_speculation_solver_is_chosen_by_flags(run):
    small = "speculation --set max_maturity=1 --maturities 6m,1y --json"
    last, zero = (
        run(f"solve {small} --solver hierarchy --order 2 --closure {closure}")
        for closure in ("last", "zero")
    )
    assert last["forecast_dispersion"] > 0
    assert zero["speculative_std"][1] > 10 * last["speculative_std"][1]


def test_a_failed_solve_exits_1_with_its_reason(run):
    solved = run("solve habitat --set sigma_r=1e6 --json", 1)
    assert not solved["ok"]
    assert "units" in solved["message"]


def test_data_show(run):
    shown = run("data show small.csv --json")
    assert (shown["dates"], shown["maturities"]) == (["2001-01", "2001-02"], [1, 5])
    assert shown["yields"] == [[0.03, 0.04], [None, 0.045]]
    assert (shown["units"], shown["frequency"]) == ("percent", "monthly")
    assert "Columns not used: [bold]x" in run("data show small.csv").out


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("solve habitat --set kapa_r=1", "Did you mean 'kappa_r'"),
        ("solve habitat --set rho=2", "rho must be strictly between"),
        ("solve habitat --set rho", "NAME=VALUE"),
        ("solve habitat --maturities 0", "must be above 0"),
        ("solve habitat --params absent.toml", "absent.toml"),
        ("solve habitat --params small.csv", "not a valid TOML"),
        ("solve habitat --start 2001", "--data"),
        ("solve habitat --solver limit", "does not apply to the habitat model"),
        ("solve speculation --order 5", "only with --solver hierarchy"),
        ("solve speculation --solver exact", "Unknown solver"),
        ("solve speculation --set f=0.9,0.8", "f must be a number"),
        ("solve speculation --set C=[[1],[1,1]]", "C must be a number"),
        ("simulate habitat --periods 143 --out .", "not an ordinary file"),
        ("solve habitats", "habitats"),
        ("fit habitat small.csv --maturities 1,7 --out f", "no maturity 7y"),
        ("fit habitat small.csv --start 2010-01 --out f", "is empty"),
        ("fit habitat small.csv --fix rho,sigma --out f", "Unknown parameter 'sigma'"),
        ("fit habitat absent.csv --out f", "absent.csv"),
        ("simulate habitat --periods 0 --out s.csv", "periods must be"),
        ("simulate habitat --periods 1000000000 --out s.csv", "96,000"),
        ("bootstrap . --out b", "not a saved fit"),
    ],
)
def test_bad_input_exits_2_and_names_the_cause(run, tmp_path, command, cause):
    captured = run(command + " --json", 2)
    assert cause in captured.err
    assert not captured.out
    assert [path.name for path in tmp_path.iterdir()] == ["small.csv"]


@pytest.mark.slow
def test_the_demo_fits_bootstraps_checks_and_reports(run, tmp_path):
    captured = run("demo --out demo")
    assert "200/200" in captured.err
    assert "std error" in captured.out
    assert tsm.Bootstrap.load("demo").failed < 4
    fit, page = tsm.Fit.load("demo"), tmp_path / "demo/report.html"
    assert (fit.converged, fit.at_bound, str(fit.data.dates[0])) == (True, (), "1952-01")
    assert (type(fit.model), fit.preset) == (tsm.MultifactorHabitat, "recommended")
    assert Check.load("demo").message in pages.words(page)
    assert "Source US Treasury yields of McCulloch and Kwon" in pages.words(page)
    assert "for the parameters (400 draws around the estimate" in pages.words(page)
    assert (tmp_path / "demo/decomposition.png").read_bytes().startswith(b"\x89PNG")


def test_help_does_not_load_jax_and_offers_every_model():
    script = "import sys, tsm_jax.cli.app; print('jax' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
    assert list(ModelName) == list(MODELS)


@pytest.mark.parametrize("imports", ["jax, tsm_jax", "tsm_jax, jax"])
def test_importing_the_package_switches_on_float64(imports):
    script = "import os; os.environ.pop('JAX_ENABLE_X64', None)\n"
    script += f"import {imports}; print(jax.numpy.ones(1).dtype)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "float64\n"
