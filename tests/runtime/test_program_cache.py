import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.compilation import nothing_compiles
from tsm_jax.runtime import program_cache

DATA = tsm.Panel(np.full((3, 2), 0.02), [1, 2])


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    """Calls a function that JAX has not seen, and says whether it had to be traced."""
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)

    def call(data, scale=2.0):
        traced = []

        def weighted(data, scale):
            traced.append(True)
            return {"total": scale * data.yields.sum(0) @ np.array(data.maturities)}

        result = program_cache.CachedProgram(weighted)(data, scale)
        assert_allclose(result["total"], scale * (np.array(data.yields) * data.maturities).sum())
        return bool(traced)

    return call


def test_a_trace_serves_new_values_but_not_new_shapes_options_or_code(
    in_a_new_process, monkeypatch
):
    assert in_a_new_process(DATA)
    assert not in_a_new_process(DATA.with_yields(DATA.yields + 0.01), 3.0)
    assert in_a_new_process(tsm.Panel(DATA.yields, [1, 5]))
    assert in_a_new_process(tsm.Panel(DATA.yields[:2], [1, 2]))
    monkeypatch.setattr(program_cache, "_environment", lambda: b"another release")
    assert in_a_new_process(DATA)


def test_arguments_that_are_not_arrays_choose_the_trace_and_can_be_returned(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)
    traced = []

    def drawn(key, scale, name):
        traced.append(scale)
        return scale * jax.random.normal(key), (name, type(scale).__name__)

    for seed, scale, name in [(0, 1, "a"), (1, 1, "a"), (1, 1.0, "a"), (1, 2, "a"), (2, 2, "b")]:
        key = jax.random.key(seed)
        value, words = program_cache.cached_filter_jit(drawn)(key, scale, name)
        assert_allclose(value, scale * jax.random.normal(key), rtol=1e-14)
        assert words == (name, type(scale).__name__)
    assert len(traced) == len([*tmp_path.iterdir()]) == 4


@pytest.mark.parametrize("kept", [-5, 10, 0])
def test_a_damaged_trace_is_made_again(in_a_new_process, tmp_path, kept):
    in_a_new_process(DATA)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:kept])
    assert in_a_new_process(DATA)
    assert not in_a_new_process(DATA)


def test_a_cache_that_cannot_be_written_only_costs_time(in_a_new_process, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path / "file")
    assert in_a_new_process(DATA)
    assert in_a_new_process(DATA)


def test_the_check_for_compilation_notices_one():
    with pytest.raises(AssertionError), nothing_compiles():
        jax.jit(lambda x: x + 1)(1.0)
