"""Tiny matrices held as NumPy object arrays of JAX values.

``@``, ``+`` and ``.T`` on these trace one operation for each scalar, which is the form that
``kernels.fused`` compiles best.
"""

import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

Entries = NDArray[Any]


def entries(nested: list) -> Entries:
    """The inverse of ``tolist``, which is how entries cross the boundary of a loop."""
    if isinstance(nested[0], list):
        return np.stack([entries(row) for row in nested])
    vector = np.empty(len(nested), dtype=object)
    for index, value in enumerate(nested):
        vector[index] = value
    return vector


def split(array: Array, axes: int | None = None) -> Entries:
    """The entries along the first ``axes`` of an array, or else its scalars."""
    outer = array.shape[:axes]
    flat = array.reshape(-1, *array.shape[len(outer) :])
    return entries(list(jnp.unstack(flat))).reshape(outer)


def join(parts: Entries) -> Array:
    """The inverse of ``split``."""
    flat = jnp.stack(list(parts.flat))
    return flat.reshape(*parts.shape, *flat.shape[1:])


def times(scalar: Array, factors: Entries) -> Entries:
    """``scalar * factors``, which JAX would otherwise try to convert to a numeric array."""
    return entries([scalar]) * factors


def once(values: Entries) -> Entries:
    """The same values, which a kernel then computes only once.

    XLA copies cheap arithmetic into every operation that uses its result, and across lanes the
    copies are all run. It does not copy a division, so each value is divided by an opaque one.
    """
    if not jnp.ndim(values.flat[0]):  # Among scalars, the compiler removes the copies itself.
        return values
    return entries([each / (1 + 0 * each) for each in values.flat]).reshape(values.shape)


def symmetric_once(matrix: Entries) -> Entries:
    """``once`` of the upper triangle, mirrored."""
    return from_upper(once(entries(upper(matrix))).tolist())


def upper(symmetric: Entries) -> list:
    """The upper triangle of the first two axes, row by row."""
    return symmetric[np.triu_indices(len(symmetric))].tolist()


def from_upper(triangle: list) -> Entries:
    """The inverse of ``upper`` for an array that is symmetric in its first two axes."""
    size = math.isqrt(2 * len(triangle))
    values = entries(triangle)
    symmetric = np.empty((size, size, *values.shape[1:]), dtype=object)
    rows, columns = np.triu_indices(size)
    symmetric[rows, columns] = symmetric[columns, rows] = values
    return symmetric


def invert(matrix: Entries) -> tuple[Entries, Array]:
    """The inverse and the absolute determinant."""
    size = len(matrix)
    if size == 2:
        (a, b), (c, d) = matrix
        determinant = a * d - b * c
        return times(1 / determinant, entries([[d, -b], [-c, a]])), jnp.abs(determinant)

    # Cofactors cancel badly beyond two dimensions, so eliminate with row pivoting.
    work = np.concatenate([matrix, np.eye(size)], axis=1)
    determinant = 1.0
    for column in range(size):
        for row in range(column + 1, size):
            swap = jnp.abs(work[row, column]) > jnp.abs(work[column, column])
            for k in range(column, 2 * size):
                high, low = work[column, k], work[row, k]
                work[column, k] = jnp.where(swap, low, high)
                work[row, k] = jnp.where(swap, high, low)
        determinant *= work[column, column]
        reciprocal = 1 / work[column, column]
        for k in range(column + 1, 2 * size):
            work[column, k] *= reciprocal
        for row, k in itertools.product(range(size), range(column + 1, 2 * size)):
            if row != column:
                work[row, k] -= work[row, column] * work[column, k]
    return work[:, size:], jnp.abs(determinant)
