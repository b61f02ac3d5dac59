"""Choose among several fixed points by following one from a case where it is known."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from tsm_jax.numerics.linalg import solve_with_determinant
from tsm_jax.numerics.status import select

_CORRECTIONS = 3
_LARGEST_TURN = 0.3  # Radians between successive tangents.
_LARGEST_OFFSET = 0.15  # Distance from the predicted to the corrected point, over the step.
_SETTLED = 1e-4  # The last correction, over the step.
_LONGEST_STEP = 1.0
_SHORTEST_STEP = 1e-9


class PathEnd(NamedTuple):
    """A start for ``fixed_point``, whether the end was reached, and the folds on the way there."""

    value: Array
    arrived: Bool[Array, ""]
    folds: Int[Array, ""]


class _PathState(NamedTuple):
    point: Float[Array, " n+1"]
    tangent: Float[Array, " n+1"]
    step: Float[Array, ""]
    arrived: Bool[Array, ""]
    steps: Int[Array, ""]
    folds: Int[Array, ""]


def follow_path(
    update: Callable[[Float[Array, " n"], Float[Array, ""]], Float[Array, " n"]],
    start: Float[Array, " n"],
    end: Float[Array, ""],
    *,
    max_steps: int = 400,
) -> PathEnd:
    """Follow the curve ``x = update(x, u)`` from ``(start, 0)`` until it first reaches ``u = end``.

    Pseudo-arclength continuation (Allgower and Georg 1990), which goes round folds. A step that
    turns sharply, needs a large correction or reverses the curve's orientation may have jumped to
    another curve, and is halved. Scale ``x`` and ``u`` so that a distance of one is large.

    A fold is a point at which ``u`` turns. The result is not differentiable.
    """
    size = start.size
    along_u = jnp.eye(size + 1)[size]

    def gap(point: Array) -> tuple[Array, Array]:
        value = point[:size] - update(point[:size], point[size])
        return value, value

    def unfinished(state: _PathState) -> Array:
        return ~state.arrived & (state.steps < max_steps) & (state.step > _SHORTEST_STEP)

    def advance(state: _PathState) -> _PathState:
        first = state.steps == 0  # This pass only finds the tangent at the start.
        remaining = end - state.point[size]
        landing = ~first & (state.step * state.tangent[size] >= remaining)
        step = jnp.where(landing, remaining / state.tangent[size], state.step)
        predicted = state.point + jnp.where(first, 0, step) * state.tangent
        normal = jnp.where(landing, along_u, state.tangent)

        def correct(point: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            jacobian, value = jax.jacfwd(gap, has_aux=True)(point)
            right = jnp.stack([jnp.append(-value, 0), along_u], axis=1)
            solution, orientation = solve_with_determinant(jnp.vstack([jacobian, normal]), right)
            return point + solution[:, 0], (solution, orientation)

        point, (solutions, orientations) = jax.lax.scan(correct, predicted, length=_CORRECTIONS)
        correction, tangent = solutions[-1].T
        tangent /= jnp.linalg.norm(tangent)
        rounding = 1e-11 * jnp.linalg.norm(point)
        strain = jnp.maximum(
            jnp.linalg.norm(tangent - state.tangent) / _LARGEST_TURN,
            jnp.linalg.norm(point - predicted) / (_LARGEST_OFFSET * step + rounding + 1e-300),
        )
        sound = (
            (strain <= 1)
            & (jnp.linalg.norm(correction) <= _SETTLED * step + rounding)
            & (orientations[-1] > 0)
            & (landing | (point[size] < end))
        )
        longer = jnp.minimum(step * jnp.clip(0.7 / strain, 0.7, 2), _LONGEST_STEP)
        longer = jnp.where(first, step, longer)
        folds = state.folds + ((tangent[size] > 0) != (state.tangent[size] > 0))
        return select(
            first | sound,
            _PathState(point, tangent, longer, landing, state.steps + 1, folds),
            state._replace(step=step / 2, steps=state.steps + 1),
        )

    step, none = jnp.asarray(0.25, float), jnp.int32(0)
    first = _PathState(jnp.append(start, 0), along_u, step, jnp.array(False), none, none)
    last = jax.lax.while_loop(unfinished, advance, first)
    return PathEnd(last.point[:size], last.arrived, last.folds)
