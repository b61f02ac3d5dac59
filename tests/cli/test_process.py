"""A command as a process of its own: its signals, its pipes and its arguments."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tsm_jax.cli import app

ROOT = str(Path(__file__).parents[2])
FIT = str(Path(__file__).parents[1] / "fixtures" / "habitat_v1")
# A background job inherits a SIGINT that is ignored. The line that is printed marks the start.
SCRIPT = """
import signal
from tsm_jax.cli.app import main
signal.signal(signal.SIGINT, signal.default_int_handler)
print(flush=True)
main()
"""


def start(words, folder, **environment):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    command = [sys.executable, "-c", SCRIPT, *words]
    return subprocess.Popen(command, cwd=folder, env=os.environ | environment, **pipes)


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize(
    "seconds", [0.5, *(pytest.param(s, marks=pytest.mark.slow) for s in (3, 6, 9))]
)
@pytest.mark.parametrize("command", ["fit", "sample", "bootstrap"])
def test_ctrl_c_in_a_cold_run_says_so_and_exits_130(command, seconds, run, tmp_path):
    words = {"sample": [FIT, "--draws", "100000"], "bootstrap": [FIT, "-n", "100000"]}.get(command)
    if words is None:
        run("simulate habitat --periods 143 --out yields.csv")
        words = ["habitat", "yields.csv", "--starts", "5000"]
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": ROOT}
    with start([command, *words, "--out", "out"], tmp_path, **settings) as process:
        process.stdout.readline()
        time.sleep(seconds)
        process.send_signal(signal.SIGINT)
        errors = process.communicate(timeout=120)[1].decode()
    assert (process.returncode, "Interrupted." in errors) == (130, True), errors
    assert "Traceback" not in errors
    assert not list(tmp_path.glob("out/**/*.partial"))


def test_output_survives_a_cp1252_pipe(tmp_path):
    words = ["simulate", "habitat", "--periods", "9", "--out", "β.csv"]
    with start(words, tmp_path, PYTHONIOENCODING="cp1252", PYTHONPATH=ROOT) as process:
        printed, errors = process.communicate()
    assert process.returncode == 0, errors
    assert rb"\u03b2.csv" in printed


def test_patterns_are_not_expanded_on_windows(monkeypatch):
    given = {}
    monkeypatch.setattr(app, "app", lambda arguments, **options: given.update(options))
    app.main([])
    assert given["windows_expand_args"] is False


@pytest.mark.parametrize("text", ["", "# rho = 0.5\n"])
def test_an_empty_parameter_file_is_refused(run, tmp_path, text):
    (tmp_path / "empty.toml").write_text(text)
    assert "sets no parameter" in run("solve habitat --params empty.toml", 2).err
