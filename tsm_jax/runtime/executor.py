"""Run a compiled, vectorised function over any number of rows without compiling it again."""

import functools
import importlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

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
    return cpu_lanes if jax.default_backend() == "cpu" else _ACCELERATOR_LANES


def over_lanes(function: Callable[..., Any], *arguments: Any) -> Any:
    """``vmap``, but not of a single lane: a vectorised loop copies all its state at every step."""
    if len(jax.tree.leaves(arguments)[0]) > 1:
        return jax.vmap(function)(*arguments)
    result = function(*jax.tree.map(lambda leaf: leaf[0], arguments))
    return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result)


def map_blocks(function: Callable[..., Any], *arguments: Any, size: int) -> Any:
    """``function(*arguments)`` in blocks of one size, a thread a core. Returns NumPy arrays.

    Every leaf has one row a problem. The last block is padded with copies of its last row.
    """
    count = len(jax.tree.leaves(arguments)[0])

    def run(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(np.asarray, function(*take_rows(arguments, rows)))

    if count <= size:
        blocks = [run(0)]
    else:
        with blas_threads().limit(
            limits=1
        ):  # Threads inside LAPACK would fight ours for the cores.
            blocks = list(_threads().map(run, range(0, count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def blas_threads() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX calls SciPy's LAPACK, which must be loaded first.
    return ThreadpoolController().select(user_api="blas")


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count_cores(), thread_name_prefix="tsm_jax")
