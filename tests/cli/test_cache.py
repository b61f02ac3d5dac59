import json
import os
import subprocess
import sys

import pytest

COUNTING = """
import sys, jax.monitoring
from tsm_jax.cli.app import main
jax.monitoring.register_event_listener(lambda event, **_: print(event, file=sys.stderr))
main()
"""


@pytest.mark.slow
def test_a_second_fit_traces_no_search_and_compiles_nothing(tmp_path):
    settings = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    # The counter imports JAX before the command can choose the folder.
    settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path / "cache")
    settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

    def tsm(command):
        words = [sys.executable, "-c", COUNTING, *command.split()]
        return subprocess.run(
            words, cwd=tmp_path, env=settings, capture_output=True, text=True, check=True
        )

    def traces():
        return {path: path.stat().st_mtime_ns for path in (tmp_path / "cache/traces").iterdir()}

    for seed in (0, 1):  # The second sample is also a month longer.
        tsm(f"simulate habitat --periods {60 + seed} --seed {seed} --out {seed}.csv")
    first, kept = tsm("fit habitat 0.csv --out first --json"), traces()
    assert "cache_misses" in first.stderr
    for name in ("0", "1"):
        again = tsm(f"fit habitat {name}.csv --out again{name} --json")
        assert "cache_hits" in again.stderr
        assert "cache_misses" not in again.stderr, name
        same = json.loads(again.stdout)["params"] == json.loads(first.stdout)["params"]
        assert same == (name == "0")
    assert len(kept) == 12  # Those of the simulations and of the first fit.
    assert traces() == kept
