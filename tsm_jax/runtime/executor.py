"""The one pool of threads that searches, studies and chains run on.

``map_tasks`` runs Python functions side by side. ``map_blocks`` makes a task of each block of rows,
and ``map_devices`` also divides each block among the local devices.
"""

import contextlib
import functools
import importlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from tsm_jax.runtime.devices import active_devices

_WORKER = "tsm_jax_worker"
_ACCELERATOR_GAIN = 64  # An accelerator simulates this many times the rows of a core at once.
_BYTES_IN_FLIGHT = 2**27  # On one device, counting only the largest array of each call.
_ACCELERATOR_LANES = 512
_MOST_ROWS = 1024
_WORKING_BYTES = 2**26


def rows_that_fit(bytes_a_row: int) -> int:
    """How many rows to hold in memory at once."""
    return max(1, min(_MOST_ROWS, _WORKING_BYTES // bytes_a_row))


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def put_rows(tree: Any, rows: Any, values: Any) -> None:
    """Overwrite rows of a tree of NumPy arrays in place."""
    jax.tree.map(lambda leaf, new: leaf.__setitem__(rows, new), tree, values)


def block_size(cpu_lanes: int) -> int:
    """The rows in a block: few on a CPU, where the slowest sets the pace, and many elsewhere."""
    return cpu_lanes if active_devices()[0].platform == "cpu" else _ACCELERATOR_LANES


def device_lanes(cpu_lanes: int) -> int:
    """The samples that one device simulates in one call."""
    return cpu_lanes if active_devices()[0].platform == "cpu" else _ACCELERATOR_GAIN * cpu_lanes


def over_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vmap``, but not of a single lane: a vectorised loop copies all its state at every step."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result)


def map_tasks(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return ``function`` of each item, in order, computed on one thread per core."""
    # A task that waited for others in its own pool could wait for ever.
    if len(items) == 1 or threading.current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    with _blas().limit(limits=1):  # Threads inside LAPACK would fight ours for the cores.
        return list(_threads(count_workers()).map(function, items))


@contextlib.contextmanager
def meanwhile(function: Callable[..., Any], *arguments: Any) -> Iterator[None]:
    """Call a function on another thread during the block, so that two programs compile at once."""
    with ThreadPoolExecutor(1) as background:
        called = background.submit(function, *arguments)
        background.submit(_blas)  # Its import fills the wait for the longer program.
        yield
        called.result()


def map_blocks(function: Callable[..., Any], *arguments: Any, size: int) -> Any:
    """``function(*arguments)`` in blocks of one size, so it compiles once. Returns NumPy arrays.

    Every leaf has one row a problem. The last block is padded with copies of its last row.
    """
    count = len(jax.tree.leaves(arguments)[0])

    def run(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(np.asarray, function(*take_rows(arguments, rows)))

    blocks = map_tasks(run, range(0, count, size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)


def map_devices(
    function: Callable[..., Any],
    *arguments: Any,
    by_row: tuple[int, ...],
    lanes: int,
    row_bytes: int = 1,
    most_devices: int | None = None,
) -> Any:
    """A compiled ``function`` over all rows of the arguments at the positions ``by_row``.

    Each call gives every device ``lanes`` rows, and a thread a core makes the calls. So one CPU
    device also uses every core, and the shape that a device sees never changes. Fewer calls run at
    once if ``row_bytes``, the largest array of one row, would otherwise fill the memory.
    """
    devices = tuple(active_devices()[:most_devices])
    common = tuple(None if place in by_row else each for place, each in enumerate(arguments))
    turns = threading.Semaphore(max(1, _BYTES_IN_FLIGHT // (lanes * row_bytes)))

    def block(*rows: Any) -> Any:
        placed = function, common, dict(zip(by_row, rows, strict=True))
        with turns:
            result = _call(*placed) if len(devices) == 1 else _sharded(*placed, devices)
            return jax.block_until_ready(result)

    return map_blocks(block, *(arguments[place] for place in by_row), size=lanes * len(devices))


def _call(function: Callable[..., Any], common: tuple, rows: dict[int, Any]) -> Any:
    return function(*(rows.get(place, each) for place, each in enumerate(common)))


@eqx.filter_jit
def _sharded(
    function: Callable[..., Any], common: tuple, rows: dict[int, Any], devices: tuple
) -> Any:
    mesh, split = Mesh(np.array(devices), ("rows",)), PartitionSpec("rows")
    return jax.shard_map(
        lambda rows: _call(function, common, rows),
        mesh=mesh,
        in_specs=split,
        out_specs=split,
        check_vma=False,  # Devices exchange nothing, and a user's loops need not know of the mesh.
    )(rows)


def count_workers() -> int:
    """The threads of the pool: enough for every core and every device."""
    return max(count_cores(), len(active_devices()))


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's LAPACK, which must be loaded first.
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix=_WORKER)
