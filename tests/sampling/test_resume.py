import contextlib
import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import tsm_jax as tsm
from tests.sampling.models import (
    Conjugate,
    conjugate_draws,
    conjugate_fit,
    quietly,
    sample_conjugate,
)
from tsm_jax.cli.app import main
from tsm_jax.models.registry import MODELS
from tsm_jax.sampling.checkpoints import CHECKPOINT

pytestmark = pytest.mark.xdist_group("sampling")
ROOT = Path(__file__).parents[2]
FIXTURE = ROOT / "tests" / "fixtures" / "posterior_v1"


@pytest.mark.parametrize(
    ("sampler", "stops"),
    [
        ("nuts", [30, 350]),
        ("smc", [40]),
        ("chees", [30, 110]),
        pytest.param("surrogate", [22, 100], marks=pytest.mark.slow),
    ],
)
def test_an_interrupted_run_resumes_to_the_same_draws(sampler, stops, tmp_path, monkeypatch):
    expected, reported = conjugate_draws(sampler), []

    @contextlib.contextmanager
    def progress_bar(*_, shown):
        def report(done):
            reported.append(done)
            if stops and done >= stops[0]:
                raise KeyboardInterrupt

        yield report

    monkeypatch.setattr("tsm_jax.sampling.sample.progress_bar", progress_bar)
    monkeypatch.setattr("tsm_jax.sampling.checkpoints._SECONDS_BETWEEN", 0)
    while stops:
        with pytest.raises(KeyboardInterrupt):
            sample_conjugate(sampler=sampler, checkpoint=tmp_path)
        stops = stops[1:]
    monkeypatch.setattr("tsm_jax.runtime.batching.count_cores", lambda: 1)
    resumed = sample_conjugate(sampler=sampler, checkpoint=tmp_path)
    assert reported == sorted(reported)
    for ours, theirs in zip(resumed._trace, expected._trace, strict=True):
        assert_array_equal(ours, theirs)
    assert resumed.log_marginal_likelihood == expected.log_marginal_likelihood
    with pytest.raises(tsm.InputError, match="different checkpoint"):
        sample_conjugate(sampler=sampler, checkpoint=tmp_path, key=jax.random.key(1))


@pytest.mark.slow
def test_a_killed_process_resumes_to_the_same_draws(tmp_path):
    script = (
        "import sys; sys.path.insert(0, 'tests/sampling'); from models import *; tsm.sample("
        f"conjugate_fit(), key=jax.random.key(0), draws=200_000, checkpoint={str(tmp_path)!r})"
    )
    seen = set()
    with subprocess.Popen([sys.executable, "-c", script], cwd=ROOT) as process:
        while len(seen - {None}) < 2 and process.poll() is None:
            seen.add(CHECKPOINT.peek(tmp_path).get("checksum"))
            time.sleep(0.1)
        process.kill()
    assert len(seen - {None}) == 2
    draws = (
        max(
            array.shape[1] for array in CHECKPOINT.read(tmp_path).arrays.values() if array.ndim == 3
        )
        + 100
    )
    resumed = sample_conjugate(draws=draws, checkpoint=tmp_path)
    assert_frame_equal(resumed.draws, sample_conjugate(draws=draws).draws, check_exact=True)


def test_a_saved_posterior_loads_unchanged_and_is_not_overwritten(tmp_path):
    posterior = conjugate_draws("smc")
    posterior.save(tmp_path)
    loaded = tsm.Posterior.load(tmp_path, classes=[Conjugate])
    assert_frame_equal(loaded.summary(), posterior.summary(), check_exact=True)
    for name in ("priors", "settings", "warnings", "log_marginal_likelihood"):
        assert getattr(loaded, name) == getattr(posterior, name)
    with pytest.raises(tsm.InputError, match="different posterior"):
        conjugate_draws("nuts").save(tmp_path)
    with pytest.raises(tsm.InputError, match=r"classes=\[Conjugate\]"):
        tsm.Posterior.load(tmp_path)


def test_version_1_opens_and_its_checkpoint_resumes(tmp_path, monkeypatch):
    saved = tsm.Posterior.load(FIXTURE, classes=[Conjugate])
    assert saved.settings[:4] == ("nuts", 2, 10, 30)
    assert saved.priors["share"] == tsm.priors.Beta(2, 3)
    assert_allclose(saved.mean["mean"], 0.015301608731, rtol=1e-9)
    shutil.copytree(FIXTURE, tmp_path / "run")
    monkeypatch.setattr(tsm, "__version__", CHECKPOINT.peek(FIXTURE)["tsm_jax_version"])
    monkeypatch.setattr(
        "tsm_jax.sampling.sample.Posterior._diagnostics", conjugate_draws("nuts")._diagnostics
    )
    options = {"chains": 2, "warmup": 30, "draws": 15, "checkpoint": tmp_path / "run"}
    longer = quietly(tsm.sample, saved.fit, key=jax.random.key(0), **options)
    assert_frame_equal(longer.draws.query("draw < 10"), saved.draws, check_exact=True)
    assert longer.draws["mean"].nunique() > saved.draws["mean"].nunique()


def test_the_command_samples_saves_and_protects_its_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})
    monkeypatch.setitem(MODELS, "conjugate", Conjugate)
    conjugate_fit().save("fit")

    def run(options, code=0):
        with pytest.raises(SystemExit) as stop:
            main(f"sample fit --out post {options}".split())
        captured = capsys.readouterr()
        assert stop.value.code == code, captured.err
        return captured

    fields, expected = json.loads(run("--draws 400 --json").out), conjugate_draws("nuts")
    for name in ("max_rhat", "min_ess_bulk", "divergences"):
        assert fields[name] == getattr(expected, name)
    assert_allclose(list(fields["mean"].values()), expected.draws.mean())
    assert np.array_equal(tsm.Posterior.load("post").draws, expected.draws)
    table = run("--draws 400").out
    assert table.partition("mean (%)")[2].split()[0] == f"{100 * fields['mean']['mean']:.4g}"
    assert "already holds 400 draws" in run("--draws 100", 2).err
    assert "different posterior" in run("--draws 400 --seed 1", 2).err
    assert "Unknown sampler" in run("--sampler hmc", 2).err
    other = json.loads(run("--draws 400 --sampler smc --overwrite --json").out)
    assert other["log_marginal_likelihood"] == conjugate_draws("smc").log_marginal_likelihood


def test_a_seed_is_its_key_and_out_holds_the_result(tmp_path):
    posterior = sample_conjugate(key=None, seed=3, out=tmp_path, device="cpu")
    assert posterior.draws.equals(sample_conjugate(key=jax.random.key(3)).draws)
    assert tsm.Posterior.load(tmp_path, classes=[Conjugate]).draws.equals(posterior.draws)
    with pytest.raises(tsm.InputError, match="seed or a key"):
        sample_conjugate(seed=3)
