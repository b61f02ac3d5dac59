import json
import multiprocessing
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from benchmarks import gpu_report


def report(folder, *options):
    command = [sys.executable, "-m", "benchmarks.gpu_report", "--out", folder / "report.json"]
    root = Path(__file__).parents[1]
    ended = subprocess.run([*command, *options], capture_output=True, text=True, cwd=root)
    return ended.returncode, json.loads((folder / "report.json").read_text())


def test_a_run_that_is_cut_short_says_what_it_did_not_finish(tmp_path):
    code, saved = report(tmp_path, "--model", "acm", "--seconds", "0.1")
    assert (code, saved["complete"], saved["trials"]) == (1, False, [])
    assert saved["unfinished"] == ["acm (bootstrap, study) ran out of time in its first runs."]
    assert any("no GPU" in note for note in saved["notes"]) == (jax.default_backend() == "cpu")


@pytest.mark.slow
def test_each_job_is_timed_with_and_without_compilation(tmp_path):
    code, saved = report(tmp_path, "--model", "acm")
    assert (code, saved["complete"]) == (0, True)
    assert {trial["job"] for trial in saved["trials"]} == {"bootstrap", "study"}
    assert all(trial["first_seconds"] > 0 < trial["seconds"] for trial in saved["trials"])


def test_a_second_devices_wrong_answer_is_still_named_after_its_timed_run(monkeypatch):
    shifts = iter([0, 0.1, 0, 0])
    monkeypatch.setattr(gpu_report.doctor, "trial_fit", lambda model: None)
    monkeypatch.setattr(gpu_report, "size_of", lambda *_: 4)
    monkeypatch.setitem(gpu_report.JOBS, "study", lambda _, count: np.eye(count) + next(shifts))
    ours, theirs = multiprocessing.Pipe()
    ours.send("go")
    gpu_report.work(gpu_report.Case("acm", ("study",)), ["cpu", "cpu"], theirs)
    *_, last, end = (ours.recv() for _ in range(6))
    assert (end, last["problem"]) == (None, "It differs from the CPU by more than 1e-06.")
