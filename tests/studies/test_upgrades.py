"""Work that is resumed under other code of the package is kept, and the result says so."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import tsm_jax as tsm
from tests.sampling.models import Conjugate, quietly, sample_conjugate
from tests.studies.support import FIXTURES, Surveyed, assert_same_draws, batch_files, study
from tests.support.models import ONE_FACTOR
from tsm_jax.cli.app import main

CHANGED = "The code of tsm_jax changed"


def says_so(result):
    return any(CHANGED in message for message in result.warnings)


def batches(folder):
    return {path: path.read_bytes() for path in batch_files(folder)}


@pytest.fixture
def upgrade(monkeypatch):
    """Call it to give the package another digest."""

    def change():
        for module in ("studies.job", "studies.batches", "sampling.checkpoints"):
            monkeypatch.setattr(f"tsm_jax.{module}.source_digest", lambda: "upgraded")

    return change


@pytest.fixture
def released(tmp_path, monkeypatch, capsys):
    """Run a command in a copy of the folders that release c7ee48a wrote, and return its JSON."""
    shutil.copytree(FIXTURES / "c7ee48a", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})

    def run(command):
        with pytest.raises(SystemExit) as stop:
            main([*command.split(), "--json"])
        printed = capsys.readouterr()
        assert stop.value.code == 0, printed.err
        return json.loads(printed.out)

    return run


@pytest.mark.slow
def test_an_edit_to_the_package_is_noticed(tmp_path):
    shutil.copytree(Path(tsm.__file__).parent, tmp_path / "tsm_jax")
    command = "-m tsm_jax montecarlo habitat --periods 24 --out study --json -n"

    def warnings(count):
        printed = subprocess.check_output([sys.executable, *command.split(), count], cwd=tmp_path)
        return " ".join(json.loads(printed)["warnings"])

    assert warnings("4") == warnings("6") == ""
    with (tmp_path / "tsm_jax/models/habitat/solver.py").open("a") as source:
        source.write("# An edit.\n")
    assert CHANGED in warnings("8")


@pytest.mark.xdist_group("small_models")
def test_a_study_keeps_its_batches_and_its_warning(whole, tmp_path, upgrade):
    first, copy = tmp_path / "first", tmp_path / "copy"
    study(50, out=first)
    assert study(100, out=first).warnings == ()
    before = batches(first)
    upgrade()
    assert tsm.MonteCarlo.load(first).warnings == ()  # Opening a result mixes nothing.
    with pytest.warns(tsm.EstimationWarning, match=CHANGED):
        assert_same_draws(study(out=first), whole)
    assert before.items() < batches(first).items()
    tsm.MonteCarlo.load(first).save(copy)
    assert says_so(tsm.MonteCarlo.load(first))
    assert says_so(tsm.MonteCarlo.load(copy))
    assert study(out=tmp_path / "afresh").warnings == ()
    assert CHANGED in tsm.write_report(first).read_text()


@pytest.mark.xdist_group("small_models")
def test_code_that_an_upgrade_rewrote_resumes_only_if_it_repeats_its_rows(tmp_path, upgrade):
    def run(scale, count):
        def statistic(sample):
            return {"mean": scale(sample.yields).mean()}

        return tsm.monte_carlo(ONE_FACTOR, statistic, count, periods=12, out=tmp_path)

    first = run(lambda yields: 2 * yields, 4).draws
    with pytest.raises(tsm.InputError, match="code of the statistic"):
        run(lambda yields: yields + yields, 8)
    upgrade()
    with pytest.raises(tsm.InputError, match="code of the statistic"):
        run(lambda yields: yields + yields + yields, 8)
    with pytest.warns(tsm.EstimationWarning, match=CHANGED):
        assert_frame_equal(run(lambda yields: yields + yields, 8).draws[:4], first)
    assert says_so(tsm.MonteCarlo.load(tmp_path))


@pytest.mark.xdist_group("small_models")
def test_shards_that_ran_other_code_are_noticed(tmp_path, upgrade):
    assert study(out=tmp_path, shard=(1, 2)) is None
    upgrade()
    with pytest.warns(tsm.EstimationWarning, match=CHANGED):
        study(out=tmp_path, shard=(2, 2))


@pytest.mark.xdist_group("small_models")
def test_a_bootstrap_that_was_saved_whole_remembers_its_code(tmp_path, upgrade):
    fit = tsm.Bootstrap.load(FIXTURES / "bootstrap_v2", classes=[Surveyed]).fit
    tsm.bootstrap(fit, 4).save(tmp_path / "same")
    shorter = tsm.bootstrap(fit, 6, out=tmp_path / "same")
    assert shorter.warnings == fit.warnings
    tsm.Bootstrap.load(tmp_path / "same", classes=[Surveyed]).save(tmp_path / "other")
    upgrade()
    with pytest.warns(tsm.EstimationWarning, match=CHANGED):
        longer = tsm.bootstrap(fit, 8, out=tmp_path / "other")
    assert_frame_equal(longer.draws[:6], shorter.draws, check_exact=True)
    assert says_so(tsm.Bootstrap.load(tmp_path / "other", classes=[Surveyed]))


@pytest.mark.xdist_group("sampling")
@pytest.mark.parametrize("sampler", ["nuts", "smc"])
def test_a_checkpoint_resumes_and_its_posterior_says_so(sampler, tmp_path, upgrade):
    first = sample_conjugate(sampler=sampler, out=tmp_path)
    assert not says_so(sample_conjugate(sampler=sampler, out=tmp_path))
    upgrade()
    for _ in range(2):  # The second run finds a checkpoint that the new code wrote.
        resumed = sample_conjugate(sampler=sampler, out=tmp_path)
        assert says_so(resumed)
    assert_frame_equal(resumed.draws, first.draws, check_exact=True)
    assert says_so(tsm.Posterior.load(tmp_path, classes=[Conjugate]))


def test_the_formats_that_record_two_codes_open_with_their_warning():
    refits = tsm.MonteCarlo.load(FIXTURES / "study_v3")
    draws = tsm.Bootstrap.load(FIXTURES / "bootstrap_v4", classes=[Surveyed])
    assert (says_so(refits), says_so(draws)) == (True, True)
    assert (refits.replications, draws.replications) == (10, 7)
    figures = refits.draws["kappa_r"].mean(), draws.std_error["mean"]
    assert figures == pytest.approx((0.3038342856356078, 0.00017037946109488107), rel=1e-9)


@pytest.mark.xdist_group("sampling")
def test_a_version_2_checkpoint_resumes(tmp_path):
    shutil.copytree(FIXTURES / "checkpoint_v2", tmp_path, dirs_exist_ok=True)
    fit = tsm.Posterior.load(FIXTURES / "posterior_v1", classes=[Conjugate]).fit
    resumed = quietly(tsm.sample, fit, chains=2, warmup=30, draws=12, checkpoint=tmp_path)
    assert says_so(resumed)
    assert resumed.mean["mean"] == pytest.approx(0.015251882860706514, rel=1e-9)


@pytest.mark.xdist_group("habitat_fit")
@pytest.mark.parametrize(
    ("command", "kind"),
    [
        ("bootstrap habitat --out habitat", tsm.Bootstrap),
        ("lrtest restricted habitat --out lrtest", tsm.LikelihoodRatioTest),
        ("montecarlo habitat --periods 143 --statistic refit --out refits", tsm.MonteCarlo),
    ],
)
def test_batches_of_release_c7ee48a_are_extended(command, kind, released):
    folder = Path(command.split()[-1])
    saved, before = kind.load(folder), batches(folder)
    draws = saved.draws
    assert not says_so(saved)
    assert CHANGED in " ".join(released(f"{command} -n 10")["warnings"])
    assert before.items() < batches(folder).items()
    assert says_so(longer := kind.load(folder))
    assert (len(longer.draws), longer.draws[:8].equals(draws)) == (10, True)


@pytest.mark.slow
@pytest.mark.xdist_group("habitat_fit")
def test_a_backtest_of_release_c7ee48a_resumes(released):
    data, before = tsm.Fit.load("habitat").data, batches(Path("backtest"))
    options = {"first": "2011-08", "horizons": 1, "starts": 1, "out": "backtest"}
    assert says_so(quietly(tsm.backtest, tsm.Habitat.paper(), data, **options))
    assert says_so(tsm.Backtest.load("backtest"))
    assert batches(Path("backtest")) == before


@pytest.mark.slow
@pytest.mark.xdist_group("habitat_fit")
def test_a_checkpoint_of_release_c7ee48a_resumes_and_the_report_says_so(released):
    saved = tsm.Posterior.load("habitat")
    options = {"sampler": "metropolis", "draws": 20, "warmup": 20, "chains": 2, "out": "habitat"}
    resumed = quietly(tsm.sample, saved.fit, **options)
    assert_frame_equal(resumed.draws, saved.draws, check_exact=True)
    assert (says_so(saved), says_so(resumed)) == (False, True)
    released("bootstrap habitat --out habitat -n 8")
    page = Path(released("report habitat")["out"]).read_text()
    assert f"Posterior: {CHANGED}" in page
    assert f"Bootstrap: {CHANGED}" in page
