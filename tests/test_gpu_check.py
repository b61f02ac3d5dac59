"""The counts behind ``make gpu-check``. The compilation itself needs a CUDA toolkit."""

import subprocess
import sys
from pathlib import Path

from benchmarks.gpu.budgets import BUDGETS
from benchmarks.gpu.costs import cost_of
from tsm_jax.models.registry import MODELS

PROGRAM = """
%scaled (a: f64[50,4], i: s64[]) -> f64[1,4] {
  %a = f64[50,4]{1,0} parameter(0)
  %i = s64[] parameter(1)
  %row = f64[1,4]{1,0} dynamic-slice(%a, %i, %i), dynamic_slice_sizes={1,4}
  ROOT %square = f64[1,4]{1,0} multiply(%row, %row), metadata={op_name="jit(f)/mul"}
}

%pass (p: f64[50,4]) -> f64[1,4] {
  %p = f64[50,4]{1,0} parameter(0)
  ROOT %f = f64[1,4]{1,0} fusion(%p, %p), kind=kLoop, calls=%scaled
}

ENTRY %main (x: f64[50,4]) -> f64[4,4] {
  %x = f64[50,4]{1,0} parameter(0)
  %known = (f64[4]{0}, s64[]) while(%x), body=%pass, backend_config={"known_trip_count":{"n":"50"}}
  %unknown = (f64[4]{0}, s64[]) while(%x), body=%pass
  ROOT %gram = f64[4,4]{1,0} custom-call(%x, %x), c={"lhs_contracting_dimensions":["0"]}
}
"""


def test_a_small_programs_cost_is_that_counted_on_paper():
    passes, row_bytes = 50 + 7, 32 + 8 + 32
    expected = passes + 1, passes * row_bytes + 8 * (16 + 2 * 200), passes * 4 + 2 * 16 * 50
    assert cost_of(PROGRAM, unknown_trips=7) == expected


def test_every_model_has_a_budget_that_can_be_exceeded():
    assert BUDGETS.keys() == MODELS.keys()
    measured = {"launches": 1201, "megabytes": 1, "compile_seconds": 1}
    assert BUDGETS["habitat"].exceeded("gradient", measured) == [
        "launches is 1,201, and the budget is 1,200"
    ]


def test_a_missing_toolkit_is_reported(tmp_path, monkeypatch):
    monkeypatch.setenv("CUDA_ROOT", str(tmp_path))
    command, root = [sys.executable, "-m", "benchmarks.gpu"], Path(__file__).parents[1]
    ended = subprocess.run(command, capture_output=True, text=True, cwd=root)
    assert (ended.returncode, "no CUDA toolkit was found" in ended.stderr) == (2, True)
