"""Commands on a model in a user's own file, which they name as FILE.py:Class."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.released.surface import flags
from tests.report import pages
from tests.support import models
from tsm_jax.cli.model_files import load_classes, split_class
from tsm_jax.studies.pickling import pack

pytestmark = pytest.mark.xdist_group("small_models")

ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
SOURCE = (
    Path(models.__file__).read_text()
    + """

class Published(OneFactor):
    @classmethod
    def paper(cls):
        return cls(**ONE_FACTOR.params)


class WithDefault(OneFactor):
    decay: jax.Array = tsm.parameter(Positive(), default=0.1)


class Borrowed(OneFactor):
    paper = staticmethod(lambda: ONE_FACTOR)


class Faulty(Published):
    def solve(self):
        return self.misspelt
"""
)
LAST_LINE = SOURCE.count("\n")
VALUES = "--set mean=0.03 --set persistence=0.8 --set volatility=0.003"


@pytest.fixture(autouse=True)
def own_file(tmp_path):
    (path := tmp_path / "own.py").write_text(SOURCE)
    return path


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (r"C:\x\m.py:Class", (Path(r"C:\x\m.py"), "Class")),
        ("models/m.py:Class", (Path("models/m.py"), "Class")),
        (r"C:\x\m.py", None),
        (r"C:\fits\first", None),
        ("m.py:", None),
    ],
)
def test_the_class_follows_the_last_colon(text, parts):
    assert split_class(text) == parts


def test_a_model_starts_from_its_paper_or_else_from_defaults_and_flags(run, tmp_path):
    expected = {name: float(value) for name, value in models.ONE_FACTOR.params.items()}
    assert run("solve own.py:Published --json")["params"] == expected
    solved = run("solve own.py:Published --set mean=0.05 --json")
    assert_allclose(solved["mean_yield"], 0.05)
    (tmp_path / "p.toml").write_text("noise = 0.001\nmean = 0.5\n")
    assert run(f"solve own.py:WithDefault --params p.toml {VALUES} --json")["params"] == expected


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        (f"solve own.py:OneFactor {VALUES}", "has no value for noise, decay."),
        (f"solve own.py:WithDefault {VALUES} --set noise=1 --set decai=1", "mean 'decay'"),
        (f"solve own.py:WithDefault {VALUES} --set noise=-1", "noise must be"),
        ("solve absent.py:Published", "no file absent.py"),
        ("solve own.py", "FILE.py:Class"),
        ("solve own.py:Absent", "no class Absent. It defines Level, OneFactorEquilibrium,"),
        ("solve own.py:OneFactorEquilibrium", "is not a model"),
        ("solve own.py:ONE_FACTOR", "is not a class"),
        ("solve own.py:Borrowed", "must return its own class"),
        ("solve own.py:Faulty", f"own.py, line {LAST_LINE}: AttributeError"),
        ("solve own.py:Level --set means=[0,0] --set noise=1", "does not implement solve"),
        ("check . --model own.py", "--model takes FILE.py:Class"),
    ],
)
def test_a_mistake_exits_2_and_names_the_cause(run, command, cause):
    assert cause in run(command, 2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("class Broken(:", "SyntaxError"),
        ("import absent_package", "absent_package"),
        ("tsm.parameter(unit='km')", "unit must be"),
        ("raise SystemExit", "SystemExit"),
    ],
)
def test_an_error_in_the_file_gives_its_line(run, own_file, line, cause):
    own_file.write_text(SOURCE + line)
    printed = run("solve own.py:Published", 2).err
    assert cause in printed
    assert f"own.py, line {LAST_LINE + 1}" in printed


def test_a_saved_fit_runs_its_file_only_when_that_is_named(run, own_file, tmp_path):
    run("simulate own.py:Published --periods 120 --out y.csv")
    fit = run("fit own.py:Published y.csv --starts 1 --out fit --json")
    assert (fit["model"], fit["converged"]) == ("Published", True)
    own_file.write_text(SOURCE + "with open('runs.txt', 'a') as file: file.write('x')")
    assert "Published" in run("states fit", 2).err
    assert not (tmp_path / "runs.txt").exists()
    found = run("states fit --model own.py:OneFactor --model own.py:Published --json")
    assert (tmp_path / "runs.txt").read_text() == "x"
    expected = tsm.Fit.load("fit", classes=load_classes(["own.py:Published"])).states()
    assert_allclose(*found["states"].values(), expected.iloc[:, 0])


def test_a_model_with_only_a_likelihood_is_simulated_and_fitted(run):
    model = "own.py:Level --set means=[0.02,0.03] --set noise=0.004"
    run(f"simulate {model} --periods 50 --out y.csv")
    fit = run(f"fit {model} y.csv --starts 1 --out fit --json")
    assert_allclose(fit["params"]["means"], tsm.read_yields("y.csv").yields.mean(0), rtol=1e-5)
    assert fit["pricing_error_std"] is None
    assert "noise (bp)" in run(f"fit {model} y.csv --starts 1 --out fit").out


OPENING = (
    "check fit",
    "profile fit --of mean",
    "decompose fit",
    "states fit",
    "forecast fit",
    "responses fit",
    "scenario fit",
    "compare fit",
    "bootstrap fit --out b",
    "lrtest fit fit --out b",
    "sample fit --out b",
    "official-demand fit small.csv --out b",
    "policy fit --trades trades.csv",
    "report fit",
)


@pytest.mark.parametrize("command", OPENING)
def test_every_command_that_opens_a_result_passes_on_the_classes(
    run, command, tmp_path, monkeypatch
):
    def refuse(folder, classes):
        raise tsm.InputError(f"Given {[each.__name__ for each in classes]}")

    for kind in (tsm.Fit, tsm.Posterior):
        monkeypatch.setattr(kind, "load", refuse)
    (tmp_path / "fit").mkdir()
    (tmp_path / "fit/fit.json").touch()
    (tmp_path / "trades.csv").write_text("month,maturity,amount\n1,10,0.01\n")
    assert "Given ['Published']" in run(f"{command} --model own.py:Published", 2).err


def test_no_other_command_takes_the_flag():
    taking = {name.split()[-1] for name, own in flags().items() if "--model" in own}
    assert taking == {command.split()[0] for command in OPENING}


def test_a_worker_needs_no_copy_of_the_file(own_file, tmp_path):
    (kind,) = load_classes([f"{own_file}:Published"])
    parcel = pack(kind.paper())
    own_file.unlink()
    script = (
        "import pickle, sys, jax, tsm_jax; model = pickle.loads(sys.stdin.buffer.read())\n"
        "print(jax.jit(lambda m: m.solve().state_space([2.0]).design[0, 0])(model))"
    )
    words = [sys.executable, "-c", script]
    printed = subprocess.check_output(words, input=parcel, cwd=tmp_path, env=ENVIRONMENT)
    assert_allclose(float(printed), models.ONE_FACTOR.solve().state_space([2.0]).design[0, 0])


def test_a_change_in_the_file_changes_the_fit(run, own_file, tmp_path):
    def fitted_mean():
        command = "fit own.py:Published y.csv --starts 1 --out fit --overwrite --json"
        settings = ENVIRONMENT | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        words = [sys.executable, "-m", "tsm_jax", *command.split()]
        return json.loads(subprocess.check_output(words, env=settings))["params"]["mean"]

    run("simulate own.py:Published --periods 120 --out y.csv")
    before = fitted_mean()
    own_file.write_text(SOURCE.replace("=model.mean,", "=model.mean + 0.002,"))
    assert_allclose(fitted_mean(), before - 0.002, atol=1e-6)
    assert list(tmp_path.glob("cache/traces/*"))


@pytest.mark.slow
def test_a_subclass_of_habitat_goes_from_a_fit_to_a_report(run, own_file, tmp_path):
    own_file.write_text("import tsm_jax as tsm\n\n\nclass Mine(tsm.Habitat):\n    pass\n")
    run("simulate own.py:Mine --periods 143 --seed 4 --out y.csv")
    fit, named = run("fit own.py:Mine y.csv --out fit --json"), "fit --model own.py:Mine --json"
    assert (fit["model"], fit["converged"]) == ("Mine", True)
    expected = tsm.Habitat.paper().replace(fit["params"]).log_likelihood(tsm.read_yields("y.csv"))
    assert_allclose(fit["log_likelihood"], expected, rtol=1e-10)
    check = run(f"check {named} --samples 99 --save")
    assert run(f"bootstrap {named} -n 16 --out fit")["replications"] == 16
    parts = run(f"decompose {named} --bands --parameters bootstrap")
    assert "term_premium" in parts["lower"]
    run(f"report {named}")
    assert check["message"] in pages.words(tmp_path / "fit/report.html")
    trades = "month,maturity,amount\n1,10,0.01\n"
    (tmp_path / "trades.csv").write_text(trades)
    plan = "--trades trades.csv --risk-aversion 5 --horizon 2 --json"
    own, built_in = (run(f"policy {model} {plan}") for model in ("own.py:Mine", "habitat"))
    assert_allclose(own["effect"], built_in["effect"])
