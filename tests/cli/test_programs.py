"""Count what real commands trace and compile, each in a process of its own."""

import json
import os
import subprocess
import sys

import pytest

from tests.cli.test_every_model import CASES

# To trace a function is to bind its operations. A kept program binds only a call, from its cache.
COUNTING = """
import json, traceback
from tsm_jax.cli import app, startup

with startup.loading():
    import jax.extend.core, jax.monitoring
traced, compiled, bind = set(), [], jax.extend.core.Primitive.bind

def counted(operation, *arguments, **options):
    if operation.name not in ("jit", "device_put"):
        for frame, line in traceback.walk_stack(None):
            if (module := frame.f_globals.get("__name__", "")).startswith("tsm_jax"):
                if not module.endswith("program_cache"):
                    traced.add(f"{module}:{line}")
                break
    return bind(operation, *arguments, **options)

jax.extend.core.Primitive.bind = counted
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **more: "backend_compile" in event and compiled.append(more["fun_name"])
)
try:
    app.main()
finally:
    print(json.dumps([sorted(traced), compiled]))
"""


@pytest.fixture
def command(tmp_path):
    """Returns the lines of ours that it traced, and the programs that it compiled or loaded."""
    settings = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        "XLA_FLAGS": "--xla_backend_optimization_level=0",
    }

    def run(line):
        words = [sys.executable, "-c", COUNTING, *line.split(), "--json"]
        done = subprocess.run(words, cwd=tmp_path, env=settings, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1])

    return run


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(f"count_{name}")) for name in CASES]
)
def test_a_first_fit_compiles_few_programs_and_a_job_compiled_ahead_traces_none(
    name, command, tmp_path
):
    options, sample, *_ = CASES[name]
    command(f"simulate {name} {options} --periods 240 {sample} --out data.csv")
    traced, compiled = command(f"fit {name} {options} data.csv --starts 2 --out fit")
    assert traced
    assert len(compiled) <= 15, compiled
    job = f'model = "{name}"\ndata = "data.csv"\nout = "run"\nstarts = 2\nbootstrap = 4\n[set]\n'
    (tmp_path / "job.toml").write_text(job + "\n".join(options.split()[1::2]))
    command("run job.toml --compile-only")
    assert not (tmp_path / "run").exists()
    assert not (traced := command("run job.toml")[0]), " ".join(traced)
    for line in ("decompose fit --premia", "forecast fit --horizon 2"):
        command(line)
        assert not (traced := command(line)[0]), " ".join(traced)


@pytest.mark.slow
def test_another_country_compiles_no_search(command, tmp_path):
    def searches():
        return len([*(tmp_path / "cache").glob("jit_kept__advance-*-cache")])

    for name, maturities, periods in [("us", "1,2,3,5,7,10", 393), ("uk", "6m,1,2,4,6,8,9", 410)]:
        command(f"simulate affine --maturities {maturities} --periods {periods} --out {name}.csv")
        command(f"fit affine {name}.csv --out {name}")
        assert searches() == 1
