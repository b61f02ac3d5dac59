"""The direction of a search's next step, from the pairs that Optax's L-BFGS remembers.

The curvature of a soft bound's penalty jumps at the bound, so L-BFGS must learn it anew at every
crossing. Given the slopes of the slacks, a step instead treats the penalty exactly, and L-BFGS
learns only the rest, as in sequential quadratic programming (Nocedal and Wright 2006, chapter 18).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from tsm_jax.numerics.kernels import fused
from tsm_jax.numerics.linalg import matmul, solve
from tsm_jax.runtime.devices import by_platform

Point = Float[Array, " p"]
Points = Float[Array, "rows p"]

_MOST_WRITTEN_OUT = 64  # Parameters, over which the kernel writes its sums out.


class Penalty(NamedTuple):
    """The part ``−|min(slack, 0)|²/2`` of an objective, with the slacks scaled to fit that form."""

    slack: Float[Array, " bounds"]
    slopes: Float[Array, "bounds p"]

    @property
    def pull(self) -> Float[Array, " bounds"]:
        return jnp.maximum(-self.slack, 0)


def ascent(memory: Any, gradient: Point, penalty: Penalty | None) -> Point:
    """Return the step to the top of L-BFGS's quadratic plus the penalty on linearised slacks.

    With inverse Hessian ``H`` and slopes ``J``, it is ``H (gradient + J' (pull − present pull))``.
    The pull at the step's end is found by guessing which bounds are passed there, and correcting.
    """
    if penalty is None:
        return inverse_hessian_times(memory, gradient[None])[0]
    steps = inverse_hessian_times(memory, jnp.vstack([gradient, penalty.slopes]))
    responses, count = matmul(penalty.slopes, steps.T), len(penalty.slack)
    stiffness = jnp.eye(count) + responses[:, 1:]
    unchecked = penalty.slack + responses[:, 0] - responses[:, 1:] @ penalty.pull

    def correct(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        passed = carry[0]
        system = jnp.where(passed[:, None] & passed[None], stiffness, jnp.eye(count))
        pull = solve(system, jnp.where(passed, -unchecked, 0))
        return jnp.where(passed, pull > 0, unchecked + stiffness @ pull < 0), pull

    pull = jax.lax.fori_loop(0, count + 1, correct, (penalty.slack < 0, penalty.pull))[1]
    direction = steps[0] + (pull - penalty.pull) @ steps[1:]
    return jnp.where(gradient @ direction > 0, direction, steps[0])  # The guesses can cycle.


def inverse_hessian_times(memory: Any, vectors: Points) -> Points:
    """Return each row times L-BFGS's inverse Hessian.

    That equals Optax's own product, which launches several kernels for every pair in the memory.
    """
    pairs = memory.diff_params_memory, memory.diff_updates_memory, memory.weights_memory
    arguments = *pairs, memory.count - 1, vectors
    if vectors.shape[1] > _MOST_WRITTEN_OUT:
        return _compact(*arguments)
    return by_platform(lambda: _two_loops(*arguments), lambda: _compact(*arguments))


@fused
def _two_loops(
    moves: Points, changes: Points, weights: Array, count: Int[Array, ""], vectors: Points
) -> Points:
    """Algorithm 7.4 of Nocedal and Wright (2006), over the ``count`` pairs seen so far."""
    size = len(weights)
    kept = jnp.minimum(count, size)

    def row(array: Array, index: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(array, index, allow_negative_indices=False)

    def weighted(vectors: Points, history: Points, slot: Array) -> Float[Array, "rows 1"]:
        terms = jnp.split(vectors * row(history, slot), vectors.shape[1], axis=1)
        return row(weights, slot)[None] * sum(terms[1:], terms[0])

    def back(age: Array, carry: tuple[Points, Array]) -> tuple[Points, Array]:
        (vectors, shares), slot = carry, (count - 1 - age) % size
        share = weighted(vectors, moves, slot)
        shares = jax.lax.dynamic_update_index_in_dim(shares, share, slot, 0)
        return vectors - share * row(changes, slot), shares

    def forth(place: Array, vectors: Points) -> Points:
        slot = (count - kept + place) % size
        share = row(shares, slot)[0] - weighted(vectors, changes, slot)
        return vectors + share * row(moves, slot)

    start = vectors, jnp.zeros((size, len(vectors), 1))
    vectors, shares = jax.lax.fori_loop(0, kept, back, start)
    return jax.lax.fori_loop(0, kept, forth, vectors)


def _compact(
    moves: Points, changes: Points, weights: Array, count: Int[Array, ""], vectors: Points
) -> Points:
    """The compact form of Byrd et al. (1994), which has no loop."""
    order = (count + jnp.arange(len(weights))) % len(weights)  # The oldest pair comes first.
    moves, changes, weights = moves[order], changes[order], weights[order][:, None]
    products = moves @ changes.T

    def sweep(matrix: Array, right: Array, lower: bool) -> Array:
        return solve_triangular(weights * matrix, right, lower=lower, unit_diagonal=True)

    first = sweep(products, weights * (moves @ vectors.T), lower=False)
    rest = vectors - first.T @ changes
    return rest + sweep(products.T, first - weights * (changes @ rest.T), lower=True).T @ moves
