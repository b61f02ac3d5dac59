"""Blocks that suit the job and the device, and the choice of device."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.runtime import batching
from tsm_jax.runtime.devices import accelerator_rules, active_devices, on_device
from tsm_jax.runtime.executor import map_lanes, map_tasks, meanwhile


@pytest.fixture(autouse=True)
def forget_failures(monkeypatch):
    monkeypatch.setattr(batching._Learnt, "most_bytes", None)


@given(count=st.integers(1, 10**6), devices=st.sampled_from([1, 3, 8]))
def test_an_accelerators_blocks_cover_the_job_with_little_padding(count, devices):
    with accelerator_rules(True):
        sizes = batching.block_sizes(count, 8, devices, 100)
    computed = devices * sum(sizes)
    assert count <= computed < max(count / 0.8 + 1, count + 16 * devices)
    assert len(sizes) < 60


def test_blocks_shrink_to_fit_the_devices_memory(monkeypatch):
    def largest(memory):
        monkeypatch.setattr(batching, "device_memory", lambda: memory)
        with accelerator_rules(True):
            return max(batching.block_sizes(100_000, 8, 1, 20_000))

    assert (largest(2**39), largest(2**33), largest(2**20)) == (65536, 1024, 1)


def with_room_for(rows):
    def double(block):
        if len(block) > rows:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 9 GB")
        return 2 * block

    return double


def test_running_out_of_memory_halves_the_block_and_says_so():
    with accelerator_rules(True), pytest.warns(RuntimeWarning, match="out of memory") as caught:
        doubled = map_lanes(with_room_for(100), np.arange(1000.0), lanes=8)
    assert_allclose(doubled, 2 * np.arange(1000))
    assert [str(each.message).split("at most ")[1][:3] for each in caught] == ["128", "64."]


@pytest.mark.filterwarnings("ignore:The device ran out")
def test_a_problem_that_never_fits_is_an_error_and_other_errors_pass():
    with pytest.raises(tsm.SolveError, match="on a single problem"):
        map_lanes(with_room_for(0), np.arange(9.0), lanes=4)

    def broken(block):
        raise jax.errors.JaxRuntimeError("INTERNAL: something else")

    with pytest.raises(jax.errors.JaxRuntimeError, match="something else"):
        map_lanes(broken, np.arange(9.0), lanes=4)


def test_a_default_device_reaches_every_thread_and_outlives_a_job():
    device, seen = jax.devices("cpu")[-1], []

    def default(_=None):
        seen.append(jax.config.values["jax_default_device"])

    with jax.default_device(device), on_device("cpu"):
        with meanwhile(default):
            map_tasks(default, range(4))
        assert active_devices() == [device]
    assert seen == [device] * 5
    assert map_tasks(lambda _: jax.config.values["jax_default_device"], range(4)) == [None] * 4
