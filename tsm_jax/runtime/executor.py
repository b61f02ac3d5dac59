"""The one pool of threads that searches, studies and chains run on.

``map_tasks`` runs Python functions side by side. ``map_blocks`` makes a task of each block of rows,
``map_lanes`` sizes the blocks for the device, and ``map_devices`` also divides each among devices.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from threadpoolctl import ThreadpoolController

from tsm_jax.runtime import batching
from tsm_jax.runtime.devices import active_devices, on_accelerator, on_this_device
from tsm_jax.runtime.first_use import prepare_process

_WORKER = "tsm_jax_worker"
_BYTES_IN_FLIGHT = 2**27  # On a CPU, counting only the largest array of each call.


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], tree)


def put_rows(tree: Any, rows: Any, values: Any) -> None:
    """Overwrite rows of a tree of NumPy arrays in place."""
    jax.tree.map(lambda leaf, new: leaf.__setitem__(rows, new), tree, values)


def over_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Apply ``vmap``, except to a single row: a vectorised loop copies its state at every step."""
    if _count(arguments) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result)


def map_tasks(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """Return ``function`` of each item, in order, computed on one thread per core."""
    prepare_process()  # A worker of a cluster may not have made a model.
    # A task that waited for others in its own pool could wait for ever.
    if len(items) == 1 or threading.current_thread().name.startswith(_WORKER):
        return [function(item) for item in items]
    with _blas().limit(limits=1):  # Threads inside LAPACK would fight ours for the cores.
        return list(_threads(batching.count_workers()).map(on_this_device(function), items))


@contextlib.contextmanager
def meanwhile(function: Callable[..., Any], *arguments: Any) -> Iterator[Callable[[], Any]]:
    """Call a function on another thread during the block, so that two programs compile at once.

    The block gets a function that waits for the call and returns its result.
    """
    with ThreadPoolExecutor(1) as background:
        called = background.submit(on_this_device(function), *arguments)
        background.submit(_blas)  # Its import fills the wait for the longer program.
        yield called.result
        called.result()


def map_blocks(function: Callable[..., Any], *arguments: Any, size: int) -> Any:
    """``function(*arguments)`` in blocks of one size, so it compiles once. Returns NumPy arrays.

    Every leaf has one row a problem. The last block is padded by repeating each of its rows, so
    that devices which divide it get equal shares of the real ones.
    """
    count = _count(arguments)

    def run(first: int) -> Any:
        rows: Any = slice(first, first + size)
        real: Any = slice(None)
        if count - first < size:
            rows = first + np.arange(size) * (count - first) // size
            real = np.unique(rows, return_index=True)[1]
        return take_rows(function(*take_rows(arguments, rows)), real)

    blocks = map_tasks(run, range(0, count, size))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)


def map_lanes(
    function: Callable[..., Any], *arguments: Any, lanes: int, row_bytes: int = 1, parts: int = 1
) -> Any:
    """``map_blocks`` with ``lanes`` rows on a CPU core, and more on an accelerator.

    A block has ``parts`` times as many, if ``function`` divides it. ``row_bytes`` is the largest
    array of one row, if that exceeds its inputs. Few enough calls run at once to leave room for it.
    If memory still runs out, the blocks are halved.
    """
    inputs = sum(np.asarray(leaf[:1]).nbytes for leaf in jax.tree.leaves(arguments))
    calls = max(1, _BYTES_IN_FLIGHT // (lanes * row_bytes))
    turns = threading.Semaphore(batching.ACCELERATOR_CALLS if on_accelerator() else calls)
    row_bytes = max(row_bytes, inputs)

    def in_turn(*rows: Any) -> Any:
        with turns:
            return jax.block_until_ready(function(*rows))

    while True:
        size = batching.block_size(lanes, row_bytes)
        try:
            return map_blocks(in_turn, *arguments, size=size * parts)
        # JAX raises the second once a program has been called before.
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if "RESOURCE_EXHAUSTED" not in str(error):
                raise
        batching.halve(size, row_bytes)


def map_devices(
    function: Callable[..., Any],
    *arguments: Any,
    by_row: tuple[int, ...],
    lanes: int,
    row_bytes: int = 1,
    parts: int = 1,
) -> Any:
    """``map_lanes`` of a compiled ``function``, with an equal part of each block on every device.

    The arguments at the positions ``by_row`` have a row a problem, and the others are shared. A
    thread a core makes the calls, so one CPU device also uses every core.
    """
    devices = tuple(active_devices())
    block, rows = _placed(function, arguments, by_row, devices), [arguments[i] for i in by_row]
    return map_lanes(block, *rows, lanes=lanes, row_bytes=row_bytes, parts=parts * len(devices))


def map_singly(function: Callable[..., Any], *arguments: Any, by_row: tuple[int, ...]) -> Any:
    """``map_devices`` with one row a call, on one device."""
    block = _placed(function, arguments, by_row, tuple(active_devices()[:1]))
    return map_blocks(block, *(arguments[place] for place in by_row), size=1)


def map_resident(
    function: Callable[..., Any], *arguments: Any, by_row: tuple[int, ...], lanes: int
) -> Any:
    """``map_devices``, but accelerators take all rows in one call, and nothing waits for it.

    The results stay on the devices. As many are used as can share the rows equally.
    """
    if not on_accelerator():
        return map_devices(function, *arguments, by_row=by_row, lanes=lanes)
    rows, devices = [arguments[place] for place in by_row], active_devices()
    used = max(number for number in range(1, len(devices) + 1) if _count(rows) % number == 0)
    return _placed(function, arguments, by_row, tuple(devices[:used]))(*rows)


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])


def _placed(
    function: Callable[..., Any], arguments: tuple, by_row: tuple[int, ...], devices: tuple
) -> Callable[..., Any]:
    """``function`` of the rows alone, which it divides among the devices."""
    common = tuple(None if place in by_row else each for place, each in enumerate(arguments))
    if len(devices) == 1 and devices[0].platform != jax.default_backend():
        common = jax.tree.map(_fetched, common)

    def block(*rows: Any) -> Any:
        placed = function, common, dict(zip(by_row, rows, strict=True))
        return _call(*placed) if len(devices) == 1 else _sharded(*placed, devices)

    return block


def _fetched(leaf: Any) -> Any:
    """Copy an array from the GPU that made it, or every call on the CPU would."""
    plain = eqx.is_inexact_array(leaf) and not jax.typeof(leaf).weak_type
    return jax.device_put(np.asarray(leaf)) if plain else leaf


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


@functools.cache
def _blas() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's LAPACK, which must be loaded first.
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _threads(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, thread_name_prefix=_WORKER)
