"""Run a compiled, vectorised function over any number of rows without compiling it again."""

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

_CPU_LANES = 8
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


def map_blocks(function: Callable[..., Any], *arguments: Any, size: int | None = None) -> Any:
    """``function(*arguments)`` in blocks of one size, a thread a core. Returns NumPy arrays.

    Every leaf has one row a problem. The last block is padded with copies of its last row.
    """
    count = len(jax.tree.leaves(arguments)[0])
    size = size or (_CPU_LANES if jax.default_backend() == "cpu" else _ACCELERATOR_LANES)

    def run(first: int) -> Any:
        rows = np.minimum(np.arange(first, first + size), count - 1)
        return jax.tree.map(np.asarray, function(*take_rows(arguments, rows)))

    blocks = [run(0)] if count <= size else list(_threads().map(run, range(0, count, size)))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves)[:count], *blocks)


def count_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count_cores(), thread_name_prefix="tsm_jax")
