import ctypes
import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import tsm_jax

# Tests that run side by side must not share the user's cache, unless they are told of a folder.
jax.config.update("jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", ""))

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

WORKER_MEMORY = 6 * 2**30


def pytest_itemcollected(item):
    """Keep tests that share compiled programs on one worker: by file, unless they name a group."""
    if not item.get_closest_marker("xdist_group"):
        item.add_marker(pytest.mark.xdist_group(item.path.stem))


def make_room(limit):
    """Linux allows a process 65,530 memory maps, and compiled programs would use them all.

    They also fill the memory, which the C library keeps unless it is asked to give it back.
    """
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return
    resident = int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")
    if maps.read_bytes().count(b"\n") > limit or resident > WORKER_MEMORY:
        jax.clear_caches()
        gc.collect()
        if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
            trim(0)


@pytest.fixture(scope="module", autouse=True)
def room_for_a_module():
    make_room(45_000)


@pytest.fixture(autouse=True)
def room_for_a_slow_test(request):
    """One module's slow tests, such as the manual's pages, can fill that room by themselves."""
    if request.node.get_closest_marker("slow"):
        make_room(35_000)


@pytest.fixture(scope="session")
def data_dir():
    if not os.environ.get("TSM_DATA_DIR"):
        pytest.skip("needs real yields: set TSM_DATA_DIR to the folder that holds them")
    return Path(os.environ["TSM_DATA_DIR"])


@pytest.fixture(scope="session")
def tips(data_dir):
    return tsm_jax.read_yields(data_dir / "us_tips_monthly.csv", start="2001-01", end="2012-11")
