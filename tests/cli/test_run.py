"""A job file's whole run, and the same command a month later."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import FIXTURES
from tests.support.models import ONE_FACTOR
from tsm_jax.data.writer import write_yields
from tsm_jax.inference.news import CAUSES
from tsm_jax.runtime import drafts

pytestmark = pytest.mark.xdist_group("habitat_fit")
JOB = 'model = "habitat"\ndata = "yields.csv"\nout = "out"\n'


def write(data, name="yields.csv"):
    write_yields(data, Path(name), overwrite=True)


def revised(data, row, by):
    return data.with_yields(data.yields.at[row].add(by))


def files(folder="out"):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def months():
    """Last month's sample, and this month's."""
    now = tsm.Habitat.paper().simulate(jax.random.key(0), 144)
    return now.select(end=now.dates[-2]), now


@pytest.fixture
def job(run, months):
    def job(text=JOB, code=0, flags=""):
        Path("job.toml").write_text(text)
        printed = run(f"run job.toml --json {flags}", code)
        return (printed if code < 2 else json.loads(printed.out))["runs"]

    write(months[0])
    return job


@pytest.mark.slow
def test_a_month_of_the_job(job, run, months, monkeypatch):
    (first,) = job(JOB + "bootstrap = 4")
    assert (first["status"], first["change"], first["last_date"]) == ("new", None, "2011-11")
    before, earlier = files(), tsm.Fit.load("out")
    assert {"report.html", "job.toml", "premia.csv", "check.json"} < {p.name for p in before}
    assert "tsm-draft" not in Path("out/report.html").read_text()
    assert job(JOB + "bootstrap = 4")[0] == first | {"status": "up to date"}
    assert files() == before

    with monkeypatch.context() as unchanged:  # Only the bootstrap's input is new.
        unchanged.setattr("tsm_jax.inference.estimation.Estimation.run", None)
        unchanged.setattr(tsm.Fit, "check", None)
        assert not np.any(job(JOB + "bootstrap = 6")[0]["change"]["change"])
    assert tsm.Bootstrap.load("out").draws[:4].equals(tsm.Bootstrap.load("out/earlier/1").draws)

    write(revised(months[1], -2, 0.003))  # A large revision, but of what was the last date.
    change = job()[0]["change"]
    now, then = (fit.premia()["term_premium"].iloc[-1] for fit in (tsm.Fit.load("out"), earlier))
    assert_allclose(np.sum([change[cause] for cause in CAUSES], 0), now - then, atol=1e-12)
    assert all(np.abs(change[cause]).max() > 1e-6 for cause in CAUSES)
    assert "What changed since the last run" in Path("out/report.html").read_text()
    assert sorted(path.name for path in Path("out/earlier").iterdir()) == ["1", "2"]
    assert not Path("out/bootstrap.json").exists()

    estimates = tsm.Fit.load("out").params
    write(revised(months[1], -2, 0.002))
    (kept,) = job(JOB + "reestimate = false\nbootstrap = 4")
    assert tsm.Fit.load("out").params == estimates
    assert not np.any(kept["change"]["re_estimation"])
    assert "no bootstrap" in kept["warnings"][-1]
    assert "fix changed" in job(JOB + 'reestimate = false\nfix = ["rho"]', 2)[0]["error"]

    run("report out/earlier/1 --data yields.csv --out new.html")
    assert "estimated on 2000-01 to 2011-11" in Path("new.html").read_text()


@pytest.mark.slow
def test_doubtful_data_stop_one_job_and_change_nothing(job, months):
    text = (
        JOB
        + 'units = "percent"\n[runs.us]\n[runs.uk]\ndata = "uk.csv"\n[runs.lost]\ndata = "lost.csv"'
    )
    write(months[0], "uk.csv")
    assert [each["status"] for each in job(text, 2)] == ["new", "new", "refused"]
    before = files("out/us")
    for wrong, words in (
        (months[1].with_yields(months[1].yields / 10), "Check the units"),
        (months[0].select(end="2011-06"), "lack rates"),
        (months[1].select(maturities=[2, 5, 10]), "lack rates"),
        (revised(months[1], (-1, 3), 0.3), "2011-12"),
    ):
        write(wrong)
        us, uk, _ = job(text, 3)
        assert (us["status"], uk["status"]) == ("data look wrong", "up to date")
        assert words in us["error"]
        assert files("out/us") == before
    write(revised(months[1], (50, 3), 0.004))
    assert job(text, 3)[0]["status"] == "data look wrong"
    assert job(text, 2, "--accept-data")[0]["status"] == "updated"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (JOB + "bootsrap = 100", "bootstrap"),
        (JOB + 'bootstrap = "many"', "whole number"),
        (JOB + "bootstrap = 1", "bootstrap"),
        (JOB + 'fix = "rho"', "list of texts"),
        (JOB + 'units = "percnt"', "percent"),
        (JOB + "runs = [1]", r"[runs.uk]"),
        (JOB + '[runs."../up"]', "letters"),
        (JOB + '[runs.a]\nout = "x"\n[runs.b]\nout = "x/y"', "separate folders"),
        (JOB.replace("habitat", "habbitat"), "habitat"),
        (JOB.replace('"out"', '"."'), "cannot hold"),
        ('model = "affine"', "needs the key data"),
    ],
)
def test_a_bad_job_is_refused_before_any_work(run, text, words):
    Path("job.toml").write_text(text)
    assert words in run("run job.toml", 2).err
    assert not Path("out").exists()


def test_a_run_of_format_1_opens_with_its_change(tmp_path):
    page = tsm.write_report(FIXTURES / "run_v1", tmp_path / "page.html", parameters="fixed")
    assert "The term premium from 2011-11 to 2011-12, in basis points" in page.read_text()


def test_a_folder_that_no_run_made_is_left_alone(job):
    Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    assert "no run made" in job(code=2)[0]["error"]
    assert list(files().values()) == [b"mine"]


@pytest.mark.parametrize("renames", range(4))
def test_an_update_that_is_cut_short_is_completed_and_loses_nothing(tmp_path, monkeypatch, renames):
    def publish(text):
        draft = drafts.Draft(tmp_path / "out")
        draft.begin(text)
        (draft.folder / "result").write_text(text)
        draft.publish()

    publish("first"), publish("second")
    rename, allowed = drafts._rename, iter(range(renames))
    with monkeypatch.context() as crash:
        crash.setattr(drafts, "_rename", lambda *paths: (next(allowed), rename(*paths)))
        with pytest.raises(StopIteration):
            publish("third")
    publish("last")
    kept = [path.read_text() for path in sorted(tmp_path.glob("out/earlier/*/result"))]
    assert kept == ["first", "second", "third"][: 3 if renames else 2]
    assert (tmp_path / "out/result").read_text() == "last"
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.xdist_group("small_models")
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_each_cause_of_a_change_is_found_in_its_own_part():
    now = ONE_FACTOR.simulate(jax.random.key(3), 72, maturities=(1, 5, 10))
    then = now.select(end=now.dates[-2])
    earlier = tsm.fit(ONE_FACTOR, then, starts=1)
    for later, cause in (
        (earlier.apply(revised(then, -1, 0.001)), "revised_data"),
        (earlier.apply(now), "new_data"),
        (tsm.fit(ONE_FACTOR.replace(decay=0.12), then, starts=1), "re_estimation"),
    ):
        table = later.change_since(earlier)
        change = later.premia().iloc[-1] - earlier.premia().iloc[-1]
        assert change.abs().max() > 1e-5
        assert_allclose(table[[cause, "change"]].T, [change, change], atol=1e-15)
        assert_allclose(table[list(CAUSES)].drop(columns=cause), 0, atol=1e-15)
    with pytest.raises(tsm.InputError, match="not among"):
        earlier.change_since(earlier.apply(now))
