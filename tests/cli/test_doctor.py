import json

import jax
import numpy as np
import pytest

from tsm_jax.cli.app import main
from tsm_jax.evaluation import doctor


def run(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["doctor", *arguments])
    return stop.value.code, capsys.readouterr()


def test_it_lists_versions_and_devices(capsys):
    code, output = run(capsys, "--models", "none", "--json")
    fields = json.loads(output.out)
    assert (code, fields["versions"]["jax"], fields["trials"]) == (0, jax.__version__, [])
    assert fields["devices"][0]["kind"] == "cpu"
    code, output = run(capsys, "--models", "habitta")
    assert (code, "Did you mean 'habitat'" in output.err) == (2, True)


@pytest.mark.slow
def test_it_times_a_model(capsys):
    code, output = run(capsys, "--models", "acm", "--json")
    trial = json.loads(output.out)["trials"][0]
    assert (code, trial["job"], trial["problem"]) == (0, "bootstrap", None)
    assert trial["seconds"] > 0


@pytest.mark.parametrize(
    ("job", "change", "problem"),
    [
        ("likelihood", 1e-10, ""),
        ("likelihood", 1e-6, "differs from the CPU"),
        ("bootstrap", 0.01, ""),
        ("bootstrap", 0.2, "differs from the CPU"),
        ("bootstrap", np.nan, "Other refits failed"),
    ],
)
def test_a_device_that_disagrees_is_named(job, change, problem):
    expected = np.array([[1.0], [-1.0]])
    trial = doctor.compared(doctor.Trial("m", job, "gpu"), np.array([[1 + change], [-1]]), expected)
    assert bool(trial.problem) == bool(problem)
    assert problem in (trial.problem or "")
