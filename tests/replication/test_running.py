"""Outcomes, files and refusals, on a small paper that estimates nothing."""

import functools
import html
import re
import types
from pathlib import Path

import jax
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support.models import LEVEL, Level
from tsm_jax.inference import estimation
from tsm_jax.replication import run
from tsm_jax.replication.comparison import by_entry, by_name, compare
from tsm_jax.replication.data_folder import US_ACTIVITY, US_TIPS, DataFolder
from tsm_jax.replication.parts import Paper, Part
from tsm_jax.replication.workspace import Workspace

SAMPLE = ("2001-01", "2001-12")
MARKUP = r"=1+<img src=x>$\bad{$&[bold]"


def mean_activity(workspace):
    table = workspace.series(US_ACTIVITY, SAMPLE, ["cfnai"], ["late", "absent", MARKUP])
    paper = by_name(dict.fromkeys(table, 1.5))
    workspace.tables["Table 1: means"] = compare(paper, table.mean())


def no_equilibrium(workspace):
    raise tsm.SolveError("No equilibrium was found.")


def blank(workspace):
    workspace.tables["Table 3"] = compare(by_name({"a": 1, "b": 2}), by_name({"a": 1.25}))


PARTS = {"blank": Part("Blank", blank), "means": Part("Means", mean_activity)}
SMALL = Paper(
    "doe-roe",
    "small",
    "Doe and Roe",
    (US_ACTIVITY, US_TIPS),
    {"broken": Part("Broken", no_equilibrium), **PARTS},
    ("Table 9, which is private.",),
)


@pytest.fixture(autouse=True)
def small_paper(monkeypatch, tmp_path):
    monkeypatch.setattr(run, "PAPERS", (*run.PAPERS, SMALL))
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / US_ACTIVITY).write_text("date,cfnai\n2001-02,1\n2001-03,2\n2001-04,6\n")


def test_every_part_is_accounted_for(command):
    fields = command("small", "--json", code=1)
    outcomes = {"broken": "failed", "blank": "done, with warnings", "means": "left out"}
    assert fields["parts"] == outcomes
    assert fields["tables"]["table_3"] == [
        {"quantity": "a", "paper": 1, "ours": 1.25, "difference": 0.25},
        {"quantity": "b", "paper": 2, "ours": None, "difference": None},
    ]
    page = Path("results/doe-roe/replication.html").read_text()
    for text in (
        "broken FAILED. No equilibrium was found.",
        "Table 3: 1 of our numbers are undefined",
        "Table 9, which is private.",
        f"Means. It needs {US_ACTIVITY}, and no data folder was given.",
    ):
        assert text in page
    with pytest.warns(tsm.EstimationWarning, match="The part broken failed"):
        assert tsm.replicate("small").failures == {"broken": "No equilibrium was found."}


def test_a_table_reaches_the_page_and_both_files(command):
    printed = command("Doe and Roe", "--data", "data", "--only", "means", "--out", "out").out
    assert re.search(r"cfnai +1.5 +3 +1.5", printed)
    assert "These parts were not asked for: broken, blank." in printed
    assert pd.read_csv("out/tables/table_1.csv").to_numpy().tolist() == [["cfnai", 1.5, 3, 1.5]]
    assert r"cfnai & $1.5$ & $3$ & $1.5$ \\" in Path("out/tables/table_1.tex").read_text()
    page = html.unescape(Path("out/replication.html").read_text())
    assert "2001-02 to 2001-04, where the paper's sample is 2001-01 to 2001-12" in page


def test_a_column_that_is_shorter_than_its_table_is_named(command):
    Path("data", US_ACTIVITY).write_text(
        "date,cfnai,late,unused\n2001-01,,,1\n2001-02,1,,\n2001-03,2,5,\n2001-04,6,7,\n"
    )
    fields = command("small", "--data", "data", "--only", "means", "--out", "out", "--json")
    assert fields["parts"]["means"] == "done, with warnings"
    page = html.unescape(Path("out/replication.html").read_text())
    assert "2001-02 to 2001-04, where the paper's sample" in page
    assert "late has 2 of the 3 dates, from 2001-03 to 2001-04" in page
    assert "cfnai has" not in page
    assert "unused" not in page


def test_only_the_same_request_replaces_a_folder(command):
    arguments = "small", "--data", "data", "--out", "out", "--only"
    command(*arguments, "means")
    command(*arguments, "means")
    assert "different replication" in command(*arguments, "blank", code=2).err
    Path("data", US_ACTIVITY).write_text("date,cfnai\n2001-02,1\n2001-03,2\n")
    assert "different replication" in command(*arguments, "means", code=2).err
    command(*arguments, "blank", "--overwrite")
    assert "left from an earlier run: table_1." in Path("out/replication.html").read_text()


def test_bad_input_is_refused_before_any_part_runs(command):
    Path("empty").mkdir()
    for arguments, message in {
        ("kaminska-zina",): "Did you mean 'kaminska-zinna'",
        ("small", "--only", "mean"): "Did you mean 'means'",
        ("small", "--data", "nowhere"): "does not exist",
        ("small", "--data", "empty"): f"holds none of {US_ACTIVITY}",
        ("small", "--out", f"data/{US_ACTIVITY}"): "is a file",
    }.items():
        assert message in command(*arguments, code=2).err
    Path("data", US_TIPS).write_text("date,5y\n2001-01,3\n2001-02,three\n2001-03,4\n")
    error = command("small", "--data", "data", code=2).err
    assert f"Cannot use {Path('data', US_TIPS)}" in error
    assert "Part 1" not in error
    assert not Path("results").exists()


def test_a_column_or_folder_name_stays_text(command):
    folder = Path("data").rename("=<b>data")
    (folder / US_ACTIVITY).write_text(
        f"date,cfnai,{MARKUP},<i>words\n2001-01,1,2,a\n2001-02,1,4,b\n"
    )
    printed = command("small", "--data", folder, "--only", "means", "--out", "<u>out").out
    assert MARKUP in printed
    page = Path("<u>out/replication.html").read_text()
    assert html.escape(MARKUP) in page
    assert html.escape("<i>words") in page
    assert not re.search("<img|<[biu]>", page)
    assert pd.read_csv("<u>out/tables/table_1.csv")["quantity"][1] == f"'{MARKUP}"
    assert r"\$\textbackslash{}bad\{\$\&" in Path("<u>out/tables/table_1.tex").read_text()


@pytest.mark.xdist_group("small_models")
def test_a_saved_fit_is_reused_only_under_the_same_code(tmp_path, monkeypatch):
    data, runs, run = LEVEL.simulate(jax.random.key(0), 200), [], estimation.Estimation.run
    monkeypatch.setattr(estimation.Estimation, "run", lambda *given: runs.append(1) or run(*given))
    monkeypatch.setattr(tsm.Fit, "load", functools.partial(tsm.Fit.load, classes=[Level]))
    for code, expected in (("one", 1), ("one", 1), ("another", 2)):
        monkeypatch.setattr("tsm_jax.replication.workspace.source_digest", lambda code=code: code)
        Workspace(DataFolder(None, ()), tmp_path).fit("level", LEVEL, data)
        assert len(runs) == expected


def test_a_fit_that_did_not_converge_gives_no_numbers_and_is_not_repeated(monkeypatch):
    stalled, calls = types.SimpleNamespace(converged=False, warnings=("It stalled.",)), []
    monkeypatch.setattr(estimation, "fit", lambda *_, **__: calls.append(1) or stalled)
    workspace = Workspace(DataFolder(None, ()))
    for _ in range(2):
        with pytest.raises(tsm.SolveError, match="It stalled"):
            workspace.fit("habitat", None, None)
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("name", "paper"),
    [
        ("Barillas & Nimark (2016)", "barillas-nimark"),
        ("speculation", "barillas-nimark"),
        ("kaminska_zinna", "kaminska-zinna"),
        ("habitat", "kaminska-zinna"),
        ("Bansal", "bansal-shaliastovich"),
        ("long-run-risks", "bansal-shaliastovich"),
    ],
)
def test_a_paper_is_found_by_its_authors_or_its_model(name, paper):
    assert run.find_paper(name).name == paper


def test_numbers_are_matched_by_label_and_never_by_position():
    paper = by_entry({"mean": [1, 2], "slope": [3]}, ["1y", "2y"], ["statistic", "maturity"])
    table = compare(paper, 10 * paper[::-1])
    assert table["difference"].to_dict() == {
        ("mean", "1y"): 9,
        ("mean", "2y"): 18,
        ("slope", "2y"): 27,
    }
    with pytest.raises(KeyError, match="The paper has no entry"):
        compare(paper[:2], paper)
