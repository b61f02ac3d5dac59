import json
import os

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.studies.support import AUTOREGRESSION, batch_files
from tests.support.models import LEVEL, Level
from tsm_jax.cli.app import main
from tsm_jax.models.registry import MODELS

pytestmark = pytest.mark.xdist_group("small_models")
STUDY = "montecarlo habitat --periods 24 --out study"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command with small models in place of the habitat model, which is slow to compile."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    monkeypatch.setitem(MODELS, "habitat", Level)

    def run(command, code=0, model=AUTOREGRESSION):
        monkeypatch.setattr(Level, "paper", lambda: model, raising=False)
        with pytest.raises(SystemExit) as stop:
            main(command.split())
        captured = capsys.readouterr()
        assert stop.value.code == code, captured.err
        return json.loads(captured.out) if "--json" in command else captured

    return run


def test_a_study_by_shards_reports_what_python_does(run):
    first = run(f"{STUDY} -n 40 --seed 3 --shard 1/2 --json")
    assert (first["complete"], first["replications"], first["mean"]) == (False, 20, None)
    last = run(f"{STUDY} -n 40 --seed 3 --shard 2/2 --device cpu --export draws.csv --json")
    expected = tsm.monte_carlo(AUTOREGRESSION, "moments", 40, periods=24, seed=3).summary()
    assert (last["complete"], last["replications"], last["failed"]) == (True, 40, 0)
    for figure in ("mean", "std", "mean_mcse"):
        assert last[figure] == pytest.approx(expected[figure].to_dict())
    assert_allclose(pd.read_csv("draws.csv")["yield_std[1y]"].mean(), last["mean"]["yield_std[1y]"])
    row = run(f"{STUDY} -n 40 --seed 3").out.partition("mean_yield[1y] (%)")[2].split()
    assert row[:2] == ["40", f"{100 * last['mean']['mean_yield[1y]']:.4g}"]
    assert "different study" in run(f"{STUDY} -n 40", 2).err


def test_a_grid_gives_one_entry_a_point(run):
    command = f"{STUDY} -n 9 --grid mean=0.01,.02 --grid persistence=0,0.5"
    result = run(f"{command} --json")
    assert result["grid"][1] == {"mean": 0.01, "persistence": 0.5}
    means = [point["mean_yield[1y]"] for point in result["mean"]]
    assert_allclose([means[2] - means[0], means[3] - means[1]], 0.01)
    assert "periods = 24, mean = 0.02, persistence = 0.5" in run(command).out


def test_a_refit_reports_its_accuracy(run):
    command = "montecarlo habitat --periods 200 -n 20 --statistic refit --out study"
    result = run(f"{command} --json", model=LEVEL)
    assert_allclose(result["bias"]["noise"], result["mean"]["noise"] - 0.004)
    row = run(command, model=LEVEL).out.partition("noise (bp)")[2].split()
    assert (row[0], row[3]) == ("40", f"{1e4 * result['rmse']['noise']:.4g}")
    assert row[5] == f"{result['coverage']['noise']:.4g}"


def test_bias_correction_and_the_ratio_test(run):
    data = LEVEL.simulate(jax.random.key(3), 200)
    fits = tsm.fit(LEVEL, data, fixed="means"), tsm.fit(LEVEL, data)
    for fit, name in zip(fits, ["small", "large"], strict=True):
        fit.save(name)
    boot = run("bootstrap large -n 30 --correct noise --out large --json")
    corrected = fits[1].params["noise"] - boot["bias"]["noise"]
    assert_allclose(boot["bias_corrected"]["noise"], corrected)
    assert f"{1e4 * corrected:.4g}" in run("bootstrap large -n 30 --correct all --out large").out
    p_value = tsm.likelihood_ratio_test(*fits, 19).p_value
    assert run("lrtest small large -n 19 --out test --json")["p_value"] == p_value
    assert f"p-value {p_value:.4f}" in run("lrtest small large -n 19 --out test").out


def test_ctrl_c_says_what_is_saved(run, tmp_path, monkeypatch):
    def fsync(descriptor):
        if batch_files(tmp_path):
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", fsync)
    captured = run(f"{STUDY} -n 40 --batch-size 10", 130)
    assert "Interrupted. 10 of 40 replications are saved in study" in captured.err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--shard 1", "I/N"),
        ("--shard 4/3", "from 0 to 3"),
        ("--periods 24,x", "whole number"),
        ("--grid mean", "NAME=A,B"),
        ("--grid mean=1 --grid mean=2", "once for each"),
        ("--fix mean", "only with --statistic refit"),
        ("--statistic mean", "moments, regressions, refit"),
        ("--statistic regressions", "1y, 2y and 3y"),
        ("--export draws.xls", ".csv or .parquet"),
        ("--device gpus", "cpu, gpu"),
        ("--frequency weekly", "monthly"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(run, tmp_path, options, message):
    captured = run(f"{STUDY} {options}", 2)
    assert message in captured.err
    assert (captured.out, captured.err.count("\n"), list(tmp_path.iterdir())) == ("", 1, [])
