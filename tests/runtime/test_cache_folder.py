import os
import subprocess
import sys

import jax
import platformdirs
import pytest

from tsm_jax.runtime import cache_folder

SETTING = "jax_compilation_cache_dir"


@pytest.fixture
def own(tmp_path, monkeypatch):
    """The package's own folder, in a process whose user has chosen none."""
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda name: tmp_path / name)
    before = jax.config.values[SETTING]
    jax.config.update(SETTING, None)
    yield tmp_path / "tsm_jax"
    jax.config.update(SETTING, before)


def files_of(folder, *names):
    """Ten bytes each. The first was used longest ago."""
    for age, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(bytes(10))
        os.utime(folder / name, (1e9 + age, 1e9))
    return lambda: [name for name in names if (folder / name).exists()]


def test_the_files_used_longest_ago_go_first(own, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 25)
    left = files_of(own, "notes.txt", "a-cache", "traces/b", "c-cache", "traces/d")
    assert cache_folder.open_cache() == own / "traces"
    assert jax.config.values[SETTING] == str(own)
    assert left() == ["notes.txt", "c-cache", "traces/d"]


def test_a_users_folder_is_kept_with_all_that_jax_put_there(own, tmp_path, monkeypatch):
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 5)
    left = files_of(tmp_path / "mine", "a-cache", "traces/b")
    jax.config.update(SETTING, str(tmp_path / "mine"))
    cache_folder.open_cache()
    assert jax.config.values[SETTING] == str(tmp_path / "mine")
    assert left() == ["a-cache"]
    assert not own.exists()


def test_a_user_can_choose_to_have_no_cache(own):
    jax.config.update(SETTING, "")
    assert cache_folder.open_cache() is None
    assert jax.config.values[SETTING] == ""
    assert not own.exists()


def run_python(**settings):
    script = (
        "import jax, tsm_jax; tsm_jax.Habitat.paper()\n"
        "for power in 2, 3: print(jax.jit(lambda x: x**power)(2.0))"
    )
    usual = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    usual["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
    done = subprocess.run(
        [sys.executable, "-c", script], env=usual | settings, capture_output=True, text=True
    )
    assert done.stdout.split() == ["4.0", "8.0"], done.stderr
    return done.stderr


def test_importing_changes_nothing_but_the_precision():
    script = """
import jax
from jax._src import compilation_cache
from jax._src.interpreters import mlir

def state():
    rules = {key.name: each.rule for key, each in mlir._platform_specific_lowerings["cpu"].items()}
    return {**jax.config.values, **rules, "reader": compilation_cache.get_executable_and_time}

before = state()
from tsm_jax import *
print(*(name for name, value in state().items() if before.get(name, value) != value))
"""
    usual = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    done = subprocess.run([sys.executable, "-c", script], env=usual, capture_output=True, text=True)
    assert done.stdout.split() == ["jax_enable_x64"], done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="moves the cache folder in Linux's way")
def test_python_keeps_compiled_programs(tmp_path):
    assert run_python(XDG_CACHE_HOME=str(tmp_path)) == ""
    assert len(list((tmp_path / "tsm_jax").glob("*lambda*-cache"))) == 2


def test_damaged_entries_warn_once_and_are_written_again(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    run_python(**settings)
    truncated, empty = entries = list(tmp_path.glob("*lambda*-cache"))
    truncated.write_bytes(truncated.read_bytes()[:100])
    empty.write_bytes(b"")
    first = run_python(**settings)
    assert run_python(**settings) == ""
    assert "The entry was deleted" in first
    assert min(path.stat().st_size for path in entries) > 100


def test_an_unusable_folder_gets_one_line(tmp_path):
    (tmp_path / "file").touch()
    (line,) = run_python(JAX_COMPILATION_CACHE_DIR=str(tmp_path / "file/in")).splitlines()
    assert f"cannot be kept in {tmp_path / 'file/in'} (Not a directory)" in line
