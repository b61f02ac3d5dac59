"""Symmetric positive definite systems whose blocks lie on the diagonal and beside it.

The precision matrix of a path of Markov states has this form (Chan and Jeliazkov 2009). Its block
``(t, t)`` is ``diagonal[t]``, and its block ``(t + 1, t)`` is ``below[t]``. The last of ``below``
must be zero.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.kernels import fused
from tsm_jax.numerics.linalg import matmul

Blocks = Float[Array, "periods n n"]


class Solution(NamedTuple):
    """The solution, factors of the determinant, and if asked the same blocks of the inverse."""

    path: Float[Array, "periods n"]
    determinants: Float[Array, " periods"]
    diagonal: Blocks | None
    below: Blocks | None


def solve(
    diagonal: Blocks, below: Blocks, right: Float[Array, "periods n"], *, inverse: bool = False
) -> Solution:
    """Return the solution by block elimination, with one pass forwards and one backwards."""
    return _KERNELS[inverse](diagonal, below, right)


def _solve(diagonal: Array, below: Array, right: Array, *, inverse: bool) -> Solution:
    """Every array may have a last axis of lanes."""

    def eliminate(taken: tuple[Array, Array], period: tuple) -> tuple[tuple, tuple]:
        own, link, target = period
        covariance, determinant = _inverted(own - taken[0])
        gain, mean = matmul(link, covariance), matmul(covariance, target[:, None] - taken[1])
        taken = matmul(gain, link.swapaxes(0, 1)), matmul(link, mean)
        return taken, (determinant, mean, gain, covariance if inverse else None)

    def substitute(later: tuple, period: tuple) -> tuple[tuple, tuple]:
        mean, gain, covariance = period
        mean, cross = mean - matmul(gain.swapaxes(0, 1), later[0]), None
        if inverse:
            cross = -matmul(later[1], gain)
            covariance = covariance - matmul(gain.swapaxes(0, 1), cross)
        return (mean, covariance), (mean[:, 0], covariance, cross)

    block, column = jnp.zeros_like(diagonal[0]), jnp.zeros_like(right[0][:, None])
    determinants, *steps = jax.lax.scan(eliminate, (block, column), (diagonal, below, right))[1]
    last = column, block if inverse else None
    path, *blocks = jax.lax.scan(substitute, last, tuple(steps), reverse=True)[1]
    return Solution(path, determinants, *blocks)


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse and the determinant by the sweep operator, which needs no pivoting here."""
    size, determinant = len(matrix), jnp.ones_like(matrix[0, 0])
    for index in range(size):
        pivot, row = matrix[index, index], matrix[index]
        own = (np.arange(size) == index).reshape(-1, *[1] * pivot.ndim)
        row = jnp.where(own, -1, row)
        rest = jnp.where(own[:, None] | own[None], 0, matrix)
        matrix, determinant = rest - row[:, None] * row[None] / pivot, determinant * pivot
    return -matrix, determinant


_KERNELS = {
    inverse: fused(form := functools.partial(_solve, inverse=inverse), lockstep=True, wide=form)
    for inverse in (False, True)
}
