import json
import os
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import tsm_jax as tsm
from tests.studies.support import (
    AUTOREGRESSION,
    FIXTURES,
    Autoregression,
    assert_same_draws,
    batch_files,
    gaps,
    study,
)
from tsm_jax.studies.batches import cover
from tsm_jax.studies.code_digest import trace
from tsm_jax.studies.job import Span
from tsm_jax.studies.runner import share_of
from tsm_jax.studies.statistic_job import StatisticJob

pytestmark = pytest.mark.xdist_group("small_models")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def computed(monkeypatch):
    """The spans that are computed, apart from the check of each point's first replication."""
    spans, compute = [], StatisticJob.compute

    def recording(job, span, on_progress):
        spans.extend([span] * (span.stop > 1))
        return compute(job, span, on_progress)

    monkeypatch.setattr(StatisticJob, "compute", recording)
    return spans


@pytest.mark.parametrize("batch_size", [7, 64, 299])
def test_the_batch_size_changes_nothing(whole, tmp_path, batch_size):
    result = study(out=tmp_path, batch_size=batch_size)
    assert len(batch_files(tmp_path)) == 2 * -(-300 // batch_size)
    assert_same_draws(result, whole)
    assert_frame_equal(tsm.MonteCarlo.load(tmp_path).summary(), whole.summary(), rtol=1e-9)


@pytest.mark.parametrize("numbers", [(0, 1, 2), (3, 1, 2)])
def test_three_shards_give_the_whole(whole, tmp_path, computed, numbers):
    for number in numbers[:2]:
        assert study(out=tmp_path, shard=(number, 3), batch_size=30 + number) is None
    with pytest.raises(tsm.InputError, match="unfinished: it lacks 200"):
        tsm.MonteCarlo.load(tmp_path)
    assert_same_draws(study(out=tmp_path, shard=(numbers[2], 3)), whole)
    assert sum(span.size for span in computed) == 600


def test_a_study_resumes_extends_and_is_never_cut_short(whole, tmp_path, computed):
    study(100, out=tmp_path)
    assert_same_draws(study(out=tmp_path), whole)
    before = contents(tmp_path)
    study(out=tmp_path)
    assert study(50, out=tmp_path).draws.equals(whole.draws.query("replication < 50"))
    assert computed == [(0, 0, 100), (1, 0, 100), (0, 100, 300), (1, 100, 300)]
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "damage",
    [
        lambda path, other: os.truncate(path, path.stat().st_size // 2),
        lambda path, other: path.write_bytes(b""),
        lambda path, other: path.write_bytes(path.read_bytes().replace(b"\x3f", b"\x40", 1)),
        lambda path, other: other.rename(path.with_name(path.name[:-24] + other.name[-24:])),
    ],
    ids=["truncated", "emptied", "changed", "misplaced"],
)
def test_a_damaged_batch_is_detected_and_redone(whole, tmp_path, computed, damage):
    study(out=tmp_path, batch_size=100)
    before = contents(tmp_path)
    damage(*batch_files(tmp_path)[1:3])
    with pytest.raises(tsm.InputError, match=r"damaged batch|unfinished"):
        tsm.MonteCarlo.load(tmp_path)
    assert_same_draws(study(out=tmp_path, batch_size=100), whole)
    assert len(computed) == 7
    assert before.items() <= contents(tmp_path).items()


def test_a_damaged_manifest_is_written_again(whole, tmp_path, computed):
    study(out=tmp_path)
    (tmp_path / "study.json").write_text("{")
    study(out=tmp_path)
    assert_same_draws(tsm.MonteCarlo.load(tmp_path), whole)
    assert len(computed) == 2


@pytest.mark.parametrize(
    ("error", "raised", "message"),
    [
        (OSError(28, "No space left on device"), tsm.InputError, "No space left.* 400 of 600"),
        (KeyboardInterrupt(), KeyboardInterrupt, "400 of 600 .* again to resume"),
    ],
)
def test_a_full_disk_or_ctrl_c_leaves_a_folder_that_resumes(
    whole, tmp_path, monkeypatch, error, raised, message
):
    def fsync(descriptor):
        if len(batch_files(tmp_path)) == 4:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(raised, match=message):
            study(out=tmp_path, batch_size=100)
    assert not list(tmp_path.rglob("*.partial"))
    with pytest.raises(tsm.InputError, match="replications=100"):
        tsm.MonteCarlo.load(tmp_path)
    assert len(tsm.MonteCarlo.load(tmp_path, replications=100).draws) == 200
    assert_same_draws(study(out=tmp_path), whole)


def test_a_study_too_large_for_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(tsm.InputError, match=r"need 48\.0 MB"):
        study(10**6, out=tmp_path / "new")
    assert not contents(tmp_path)


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 6},
        {"periods": 25},
        {"maturities": [2]},
        {"frequency": "annual"},
        {"grid": {"persistence": [0.5, 0.8]}},
        {"model": AUTOREGRESSION.replace(mean=0.02)},
        {"model": AUTOREGRESSION.replace(label="other")},
        {"statistic": "moments"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_another_studys_folder_is_refused_untouched(tmp_path, change):
    same = {"model": AUTOREGRESSION, "statistic": gaps, "periods": 24, "seed": 5, "out": tmp_path}
    same["grid"] = {"persistence": [0.5, 0.9]}
    tsm.monte_carlo(replications=2, **same)
    before = contents(tmp_path)
    with pytest.raises(tsm.InputError, match="different study"):
        tsm.monte_carlo(**same | change)
    assert contents(tmp_path) == before


def test_a_changed_closure_is_another_study_and_is_compiled_anew(tmp_path):
    weights = np.ones(2)

    def run(**options):
        return tsm.monte_carlo(
            AUTOREGRESSION, weighted, 5, periods=2, out=tmp_path, **options
        ).draws

    def weighted(sample):
        return sample.yields[:, 0] @ weights

    (tmp_path / "notes.txt").write_text("mine")
    first = run()
    weights = 2 * weights
    with pytest.raises(tsm.InputError, match="different study"):
        run()
    assert_allclose(run(overwrite=True), 2 * first)
    assert (len(batch_files(tmp_path)), (tmp_path / "notes.txt").read_text()) == (1, "mine")


def test_a_changed_model_class_is_another_study(tmp_path):
    def scaled_by(scale):
        class Scaled(Autoregression):
            def simulate(self, key, periods):
                return tsm.Panel(scale * self.mean * jnp.ones((periods, 1)), [1])

        return Scaled(**AUTOREGRESSION.params)

    for _ in range(2):
        tsm.monte_carlo(scaled_by(1.0), gaps, 2, periods=2, out=tmp_path)
    with pytest.raises(tsm.InputError, match="different study"):
        tsm.monte_carlo(scaled_by(1.5), gaps, 2, periods=2, out=tmp_path)


def one_changed(value):
    return np.where(np.arange(5000) == 2500, value, 0.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda c: lambda x: x > 1.96 + 1e-12 * c,
        lambda c: lambda x: jax.jit(lambda y: y * one_changed(c))(x),
        lambda c: (
            lambda x: jax.lax.scan(
                lambda y, _: (y + jnp.asarray(one_changed(c)).sum(), y), x, length=3
            )
        ),
        lambda c: lambda x: jax.nn.relu(x) ** (2 + c),
        lambda c: lambda x: x + jax.random.normal(jax.random.key(c)),
        lambda c: lambda x: (x - jnp.sin(x)) if c else (jnp.sin(x) - x),
    ],
)
def test_a_digest_sees_every_constant_and_operation(make):
    first, again, other = (trace(make(c), np.ones(())).digest for c in (0, 0, 1))
    assert first == again != other


spans = st.tuples(st.integers(0, 1), st.integers(0, 30), st.integers(1, 12)).map(
    lambda drawn: Span(drawn[0], drawn[1], drawn[1] + drawn[2])
)


@given(st.lists(spans), spans)
def test_pieces_and_gaps_give_each_replication_once(batches, wanted):
    pieces, missing = cover(batches, [wanted])
    held = {i for batch in batches if batch.point == wanted.point for i in batch.indices}
    assert [i for piece in pieces for i in piece.wanted.indices] == sorted(held & {*wanted.indices})
    assert [i for gap in missing for i in gap.indices] == sorted({*wanted.indices} - held)
    assert all({*piece.wanted.indices} <= {*piece.batch.indices} for piece in pieces)


@given(st.integers(2, 50), st.integers(1, 60), st.integers(0, 1))
def test_shards_divide_the_replications(replications, count, first):
    shares = [share_of([Span(0, 0, replications)], (first + i, count))[0] for i in range(count)]
    assert sorted(i for share in shares for i in share.indices) == list(range(replications))


def test_the_folder_records_the_model_seed_versions_and_device(tmp_path):
    study(2, out=tmp_path)
    saved = json.loads((tmp_path / "study.json").read_text())
    assert (saved["model"], saved["params"]["mean"], saved["seed"]) == ("Autoregression", 0.03, 5)
    assert saved["versions"]["jax"] == jax.__version__
    assert jax.devices()[0].device_kind in saved["device"]
    (tmp_path / "study.json").write_text(json.dumps(saved | {"format_version": 99}))
    with pytest.raises(tsm.InputError, match="Upgrade tsm_jax"):
        tsm.MonteCarlo.load(tmp_path)


def test_a_version_1_study_opens(whole):
    saved = tsm.MonteCarlo.load(FIXTURES / "study_v1")
    assert (saved.replications, saved.failed, saved.design["seed"]) == (10, 0, 5)
    assert_frame_equal(saved.draws, whole.draws.query("replication < 10"), rtol=1e-10)


@pytest.mark.parametrize("name", ["draws.csv", "draws.parquet"])
def test_exports_hold_every_digit_and_replace_nothing(whole, tmp_path, name):
    path = tmp_path / name
    study(batch_size=100).export(path)
    table = pd.read_csv(path, engine="pyarrow") if path.suffix == ".csv" else pd.read_parquet(path)
    assert_array_equal(table.iloc[:, :-1], whole.draws.reset_index())
    assert list(table.columns[[0, 1, -1]]) == ["grid.persistence", "replication", "failure"]
    with pytest.raises(tsm.InputError, match="already exists"):
        study(2).export(path)
    study(2).export(path, overwrite=True)
    with pytest.raises(tsm.InputError, match=r"\.csv or \.parquet"):
        whole.export(path.with_suffix(".xlsx"))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_names_and_labels_stay_text_in_csv(tmp_path):
    def statistic(sample):
        return {"=1+1": -1.5, '@a,"b"': jnp.nan}

    result = tsm.monte_carlo(AUTOREGRESSION, statistic, 2, periods=2, grid={"label": ["-2+3"]})
    result.export(tmp_path / "draws.csv")
    assert pd.read_csv(tmp_path / "draws.csv", keep_default_na=False).loc[1].to_dict() == {
        "grid.label": "'-2+3",
        "replication": 1,
        "'=1+1": -1.5,
        '\'@a,"b"': "",
        "failure": "had a statistic that was not finite",
    }


def test_a_version_2_study_opens_and_resumes(whole, tmp_path, computed):
    assert tsm.MonteCarlo.load(FIXTURES / "study_v2").replications == 10
    shutil.copytree(FIXTURES / "study_v2", tmp_path, dirs_exist_ok=True)
    # The fixture's code was traced by another JAX, perhaps, so the saved rows vouch for it.
    saved = json.loads((tmp_path / "study.json").read_text())
    del saved["identity"]
    (tmp_path / "study.json").write_text(json.dumps(saved))
    with pytest.warns(tsm.EstimationWarning, match="code of tsm_jax changed"):
        assert_same_draws(study(out=tmp_path), whole)
    assert computed[1:] == [(0, 10, 300), (1, 10, 300)]


def test_a_version_1_study_resumes_only_if_its_rows_are_repeated(whole, tmp_path, computed, capsys):
    shutil.copytree(FIXTURES / "study_v1", tmp_path, dirs_exist_ok=True)
    before = contents(tmp_path)

    def edited(sample):
        return {name: 1.000001 * value for name, value in gaps(sample).items()}

    edited.__name__ = "gaps"
    same = {"periods": 24, "seed": 5, "grid": {"persistence": [0.5, 0.9]}, "out": tmp_path}
    with pytest.raises(tsm.InputError, match="cannot be repeated"):
        tsm.monte_carlo(AUTOREGRESSION, edited, **same)
    assert contents(tmp_path) == before
    computed.clear()
    for _ in range(2):
        with pytest.warns(tsm.EstimationWarning, match="code of tsm_jax changed"):
            assert_same_draws(study(out=tmp_path), whole)
    assert computed == [(0, 0, 6), (0, 10, 300), (1, 10, 300)]
    assert capsys.readouterr().err.count("were repeated") == 1
    assert_same_draws(tsm.MonteCarlo.load(tmp_path), whole)


def test_a_study_in_memory_is_saved_as_a_folder_that_resumes(whole, tmp_path, computed):
    study(100).save(tmp_path / "first")
    tsm.MonteCarlo.load(tmp_path / "first").save(tmp_path / "copy")
    assert_same_draws(study(out=tmp_path / "copy"), whole)
    assert computed[2:] == [(0, 100, 300), (1, 100, 300)]
    other = tsm.monte_carlo(AUTOREGRESSION, gaps, 5, periods=9)
    with pytest.raises(tsm.InputError, match="different study"):
        other.save(tmp_path / "copy")
    other.save(tmp_path / "copy", overwrite=True)
    assert_same_draws(tsm.MonteCarlo.load(tmp_path / "copy"), other)


def test_rounding_does_not_make_another_study_and_a_difference_is_named(tmp_path):
    def run(weight=1.0, mean=0.03, **options):
        def weighted(sample):
            return sample.yields[:, 0] @ np.array([weight, 1 - weight])

        model = AUTOREGRESSION.replace(mean=mean)
        return tsm.monte_carlo(model, weighted, 6, periods=2, out=tmp_path, **options)

    assert run(shard=(1, 2)) is None
    assert len(run(1 + 2e-16, np.nextafter(0.03, 1), shard=(2, 2)).draws) == 6
    for change, named in [
        ({"weight": 1 + 1e-9}, "a number in the code"),
        ({"mean": 0.02}, r"mean \(0.03 there, 0.02 here\)"),
        ({"seed": 1}, r"seed \(0 there, 1 here\)"),
    ]:
        with pytest.raises(tsm.InputError, match=f"differs in {named}") as refusal:
            run(**change)
        assert "overwrite" not in str(refusal.value)
