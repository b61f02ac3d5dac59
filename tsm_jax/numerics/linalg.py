"""Linear algebra that is quick for tiny matrices under ``vmap`` and lowers to every device.

A LAPACK or BLAS call on a 2×2 matrix costs far more than its arithmetic, so small cases are written
out as elementwise operations, which XLA fuses.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from tsm_jax.numerics.kernels import fused

LARGEST_UNROLLED = 16
_LARGEST_IN_KERNEL = 4
_MAX_DOUBLINGS = 60


def matmul(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """``left @ right``, as a sum of outer products when the inner dimension is small."""
    inner = left.shape[1]
    if not 0 < inner <= LARGEST_UNROLLED:
        return left @ right
    product = left[:, 0, None] * right[None, 0]
    for k in range(1, inner):
        product += left[:, k, None] * right[None, k]
    return product


def times_shared(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """``left @ right``, which XLA may not compile for a GPU if many problems share ``right``."""
    return jax.lax.platform_dependent(
        left, right, cpu=jnp.matmul, default=lambda a, b: (a[:, :, None] * b[None]).sum(1)
    )


@fused
def solve_with_determinant(
    matrix: Float[Array, "n n"], right: Float[Array, "n k"]
) -> tuple[Float[Array, "n k"], Float[Array, ""]]:
    """``matrix⁻¹ right`` and ``det(matrix)``, by Gauss-Jordan elimination with row pivoting."""
    size = matrix.shape[0]
    rows = jnp.arange(size)[:, None]

    def eliminate(state: tuple[Array, Array], column: Array) -> tuple[tuple[Array, Array], None]:
        work, determinant = state
        current = work[column]
        best, best_index = current, column
        for index in range(1, size):
            larger = (index > column) & (jnp.abs(work[index, column]) > jnp.abs(best[column]))
            best = jnp.where(larger, work[index], best)
            best_index = jnp.where(larger, index, best_index)
        determinant *= jnp.where(best_index == column, best[column], -best[column])
        pivot_row = (best / best[column])[None]
        work = jnp.where(rows == best_index, current[None], work)
        work = jnp.where(rows == column, pivot_row, work - work[:, column][:, None] * pivot_row)
        return (work, determinant), None

    start = jnp.concatenate([matrix, right], axis=1), jnp.ones((), matrix.dtype)
    (work, determinant), _ = jax.lax.scan(eliminate, start, jnp.arange(size))
    return work[:, size:], determinant


def solve(matrix: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """``matrix⁻¹ right``; not finite if the matrix is singular."""
    if matrix.shape[0] == 1:
        return right / matrix[0, 0]
    if matrix.shape[0] == 2:
        (a, b), (c, d) = matrix
        return jnp.stack([d * right[0] - b * right[1], a * right[1] - c * right[0]]) / (
            a * d - b * c
        )
    return jnp.linalg.solve(matrix, right)


def transposed(matrix: Float[Array, "m n"]) -> Float[Array, "n m"]:
    """A copy of ``matrix'``: XLA's product is slow with a transposed view on the left."""
    return jax.lax.optimization_barrier(matrix.T)


@jax.custom_jvp
def product(left: Float[Array, "m k"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """``left @ right``, whose reverse-mode derivative in ``right`` uses a copy of ``left'``.

    An adjoint solve makes that copy once, and every one of its steps is then a quick product.
    """
    return left @ right


def _times_change(left: Array, change: Array) -> Array:
    return jnp.tensordot(transposed(left), change, (0, 0))


@functools.partial(product.defjvp, symbolic_zeros=True)
def _product_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    (left, right), moves = primals, [not isinstance(each, SymbolicZero) for each in tangents]
    terms = [tangents[0] @ right] if moves[0] else []
    terms += [_times_change(left, tangents[1])] if moves[1] else []
    return product(left, right), sum(terms[1:], terms[0])


@jax.custom_jvp
def inverse(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """``matrix⁻¹``, whose derivative takes two products instead of triangular solves."""
    return jnp.linalg.inv(matrix)


@inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    result = inverse(*primals)
    return result, -_times_change(result, tangents[0]) @ result


def covariance_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix ``L`` with ``L L' = covariance``, which may be singular (pivoted Cholesky).

    Pivots are relative to each variable's own variance, so their units do not matter.
    """
    size = covariance.shape[0]
    variances = jnp.diag(covariance)
    variances = jnp.where(variances > 0, variances, 1)

    def next_column(remainder: Array, _: None) -> tuple[Array, Array]:
        unexplained = jnp.diag(remainder) / variances
        pivot = jnp.argmax(unexplained)
        exhausted = unexplained[pivot] <= 4 * size * jnp.finfo(covariance.dtype).eps
        std = jnp.sqrt(jnp.where(exhausted, 1, remainder[pivot, pivot]))
        column = jnp.where(exhausted, 0, remainder[pivot] / std)
        return remainder - jnp.outer(column, column), column

    return jax.lax.scan(next_column, covariance, length=size)[1].T


def solve_lyapunov(
    transition: Float[Array, "n n"], noise: Float[Array, "n n"]
) -> Float[Array, "n n"]:
    """The ``P`` with ``P = F P F' + Q``, by doubling; NaN unless ``F`` is stable."""

    summed = _sum_in_one_kernel if len(transition) <= _LARGEST_IN_KERNEL else _sum_by_doubling

    def apply(covariance: Array) -> Array:
        return covariance - _sandwich(transition, covariance)

    return jax.lax.custom_linear_solve(
        apply,
        noise,
        solve=lambda _, right: summed(transition, right),
        transpose_solve=lambda _, right: summed(transition.T, right),
    )


def _sandwich(outer: Array, inner: Array) -> Array:
    return matmul(matmul(outer, inner), outer.T)


def _sum_by_doubling(transition: Array, noise: Array) -> Array:
    """``Σ_j F^j Q F'^j``, doubling the number of terms until the power of ``F`` vanishes."""
    negligible = jnp.finfo(noise.dtype).eps

    def largest(power: Array) -> Array:
        if len(power) > _LARGEST_IN_KERNEL:
            return jnp.abs(power).max()
        return functools.reduce(jnp.maximum, jnp.unstack(jnp.abs(power).ravel()))

    def unfinished(state: tuple[Array, Array, int]) -> Array:
        power, _, doublings = state
        return (largest(power) > negligible) & (doublings < _MAX_DOUBLINGS)

    def double(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        power, total, doublings = state
        return matmul(power, power), total + _sandwich(power, total), doublings + 1

    power, total, _ = jax.lax.while_loop(unfinished, double, (transition, noise, 0))
    return jnp.where(largest(power) <= negligible, total, jnp.nan)


_sum_in_one_kernel = fused(_sum_by_doubling)


def affine_path(
    transition: Float[Array, "n n"], intercept: Array, start: Float[Array, " n"], steps: int
) -> Float[Array, "steps+1 n"]:
    """``x_0 = start`` and ``x_t = intercept + transition x_{t−1}``.

    A few states take one kernel, and so does their gradient, which would otherwise be most of the
    time spent compiling a search. With more, the path is doubled until it is long enough.
    """
    if steps and len(start) <= _LARGEST_IN_KERNEL:
        return jax.lax.custom_linear_solve(
            lambda path: path - jnp.pad(path[:-1] @ transition.T, ((1, 0), (0, 0))),
            jnp.vstack([start, jnp.tile(intercept, (steps, 1))]),
            solve=lambda _, terms: _accumulated(transition, terms),
            transpose_solve=lambda _, terms: _accumulated(transition.T, terms[::-1])[::-1],
        )
    path = start[None]
    while len(path) <= steps:
        path = jnp.vstack([path, intercept[None] + matmul(path, transition.T)])
        intercept = intercept + matmul(transition, intercept[:, None])[:, 0]
        transition = matmul(transition, transition)
    return path[: steps + 1]


def _step_by_step(transition: Array, terms: Array) -> Array:
    """``x_t = terms_t + transition x_{t−1}``, from zero. Arrays may end in an axis of lanes."""

    def step(state: list[Array], term: Array) -> tuple[list[Array], list[Array]]:
        rows = zip(term, transition, strict=True)
        state = [sum(map(jnp.multiply, row, state), own) for own, row in rows]
        return state, state

    return jnp.stack(jax.lax.scan(step, list(jnp.zeros_like(terms[0])), terms)[1], 1)


def _in_strides(transition: Array, terms: Array) -> Array:
    """``_step_by_step`` in a logarithmic number of steps (Hillis and Steele 1986)."""

    def moved(rows: Array, by: Array) -> Array:
        return sum(rows[:, k, None] * by[None, :, k] for k in range(len(by)))  # type: ignore[return-value]

    for stride in 2 ** np.arange((len(terms) - 1).bit_length()):
        later = terms[stride:] + moved(terms[:-stride], transition)
        terms = jnp.concatenate([terms[:stride], later])
        transition = moved(transition, transition.swapaxes(0, 1))
    return terms


_accumulated = fused(_step_by_step, lockstep=True, wide=_in_strides)
