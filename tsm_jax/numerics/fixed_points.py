"""The fixed-point solver of every model: safeguarded acceleration, implicit derivatives."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, PyTree

from tsm_jax.errors import unknown_name
from tsm_jax.numerics.linalg import solve_with_determinant
from tsm_jax.numerics.status import Status, first_failure, select

Vector = Float[Array, " n"]
Map = Callable[[Vector], Vector]

_ALLOWED_GROWTH = 2.0  # An Anderson step may raise the residual by this factor and be kept.
_RIDGE = 1e-12  # Relative to the unit-length columns of the Anderson least-squares problem.


class FixedPoint(eqx.Module):
    """The last iterate, and whether it is a solution."""

    value: Any
    status: Int[Array, ""]
    residual: Float[Array, ""]
    steps: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == Status.OK.value


def fixed_point(
    update: Callable[[PyTree], PyTree],
    start: PyTree,
    *,
    acceleration: Literal["anderson", "newton"] = "anderson",
    tolerance: float = 1e-10,
    max_steps: int = 500,
    damping: float = 1.0,
    memory: int = 8,
) -> FixedPoint:
    """Solve ``x = update(x)``. The solution is differentiable in whatever ``update`` closes over.

    Derivatives of any order follow from ``(I − ∂update/∂x) dx = d update``, not from the
    iterations. If that linear equation cannot be solved to the tolerance, they are NaN.

    Args:
        update: maps a pytree of arrays to one of the same shapes.
        start: the first iterate.
        acceleration: ``"anderson"`` (Walker and Ni 2011) needs no Jacobian; a step that more than
            doubles the residual is replaced by a damped one. ``"newton"`` suits a few unknowns and
            needs no contraction; a step that makes no progress is halved.
        tolerance: bound on the residual, the largest change in any leaf relative to that leaf's
            largest entry. The change is ``update(x) − x``, or Newton's step.
        max_steps: the most evaluations of ``update``.
        damping: the weight on ``update(x)`` in a plain step. Anderson only.
        memory: the number of past steps combined. Anderson only.
    """
    if acceleration not in ("anderson", "newton"):
        raise unknown_name("acceleration", acceleration, ["anderson", "newton"])
    start = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), start)
    flat_start, unravel = ravel_pytree(start)
    edges = np.cumsum([leaf.size for leaf in jax.tree.leaves(start)])[:-1]

    def gap(x: Vector) -> Vector:
        return ravel_pytree(update(unravel(x)))[0] - x

    def scale(x: Vector, change: Vector) -> Vector:
        blocks = jnp.split(jnp.maximum(jnp.abs(x), jnp.abs(x + change)), edges)
        sizes = jnp.concatenate([jnp.full_like(block, block.max(initial=0)) for block in blocks])
        return jnp.where(sizes == 0, 1, sizes)

    def iterate(function: Map, x: Vector) -> tuple[Vector, Vector]:
        if acceleration == "newton":
            return _newton(function, x, scale, tolerance, max_steps)
        return _anderson(function, x, scale, tolerance, max_steps, damping, min(memory, x.size))

    def iterate_linear(linear: Map, right: Vector) -> Vector:
        solution, (residual, _) = iterate(lambda x: linear(x) - right, jnp.zeros_like(right))
        return jnp.where(residual <= tolerance, solution, jnp.nan)

    def solve_tangent(linear: Map, right: Vector) -> Vector:
        if acceleration == "newton":
            jacobian = jax.jacfwd(linear)(jnp.zeros(right.shape))
            return solve_with_determinant(jacobian, jnp.eye(right.size))[0] @ right
        return jax.lax.custom_linear_solve(linear, right, iterate_linear, iterate_linear)

    solution, report = jax.lax.custom_root(
        gap, jax.lax.stop_gradient(flat_start), iterate, solve_tangent, has_aux=True
    )
    residual, steps = jax.lax.stop_gradient(report)
    status = first_failure(
        (jnp.isfinite(residual), Status.NOT_FINITE), (residual <= tolerance, Status.NOT_CONVERGED)
    )
    return FixedPoint(unravel(solution), status, residual, steps.astype(jnp.int32))


def _largest(vector: Vector) -> Float[Array, ""]:
    """The largest absolute entry, or NaN if any is not finite."""
    return jnp.where(jnp.all(jnp.isfinite(vector)), jnp.max(jnp.abs(vector)), jnp.nan)


class _NewtonState(NamedTuple):
    x: Vector
    gap: Vector
    step: Vector
    length: Float[Array, ""]
    residual: Float[Array, ""]
    steps: Float[Array, ""]


def _newton(
    gap: Map, start: Vector, scale: Callable, tolerance: float, max_steps: int
) -> tuple[Vector, Vector]:
    def unfinished(state: _NewtonState) -> Array:
        return (state.residual > tolerance) & (state.steps < max_steps)

    def advance(state: _NewtonState) -> _NewtonState:
        x = state.x + state.length * state.step
        jacobian, new_gap = jax.jacfwd(lambda x: (gap(x),) * 2, has_aux=True)(x)
        step = solve_with_determinant(jacobian, -new_gap[:, None])[0][:, 0]
        residual = _largest(step / scale(x, step))
        sizes = scale(state.x, state.step)
        progress = jnp.isfinite(residual) & (
            (jnp.linalg.norm(new_gap / sizes) < jnp.linalg.norm(state.gap / sizes))
            | (jnp.linalg.norm(step / sizes) < jnp.linalg.norm(state.step / sizes))
        )
        return select(
            progress | (state.steps == 0),
            _NewtonState(x, new_gap, step, jnp.ones(()), residual, state.steps + 1),
            state._replace(length=state.length / 2, steps=state.steps + 1),
        )

    zeros = jnp.zeros_like(start)
    first = _NewtonState(start, zeros, zeros, jnp.ones(()), jnp.array(np.inf), jnp.zeros(()))
    last = jax.lax.while_loop(unfinished, advance, first)
    solution = jnp.where(last.residual <= tolerance, last.x + last.step, last.x)
    return solution, jnp.stack([last.residual, last.steps])


class _AndersonState(NamedTuple):
    x: Vector
    gap: Vector
    x_changes: Float[Array, "memory n"]
    gap_changes: Float[Array, "memory n"]
    damping: Float[Array, ""]
    residual: Float[Array, ""]
    steps: Float[Array, ""]


def _anderson(
    gap: Map,
    start: Vector,
    scale: Callable,
    tolerance: float,
    max_steps: int,
    damping: float,
    memory: int,
) -> tuple[Vector, Vector]:
    def unfinished(state: _AndersonState) -> Array:
        return (state.residual > tolerance) & (state.steps < max_steps)

    def advance(state: _AndersonState) -> _AndersonState:
        sizes = scale(state.x, state.gap)
        weights = _mixing_weights(state.gap_changes / sizes[None], state.gap / sizes)
        x = state.x + state.damping * state.gap
        x -= weights @ (state.x_changes + state.damping * state.gap_changes)
        new_gap = gap(x)

        first, accelerated = state.steps == 0, jnp.any(weights != 0)
        residual = _largest(new_gap / scale(x, new_gap))
        growth = jnp.linalg.norm(new_gap / sizes) / jnp.linalg.norm(state.gap / sizes)
        keep = first | (jnp.isfinite(residual) & (~accelerated | (growth <= _ALLOWED_GROWTH)))

        def remember(history: Array, change: Vector) -> Array:
            return jnp.concatenate([jnp.where(first, 0, change)[None], history])[:memory]

        kept = _AndersonState(
            x,
            new_gap,
            remember(state.x_changes, x - state.x),
            remember(state.gap_changes, new_gap - state.gap),
            state.damping,
            residual,
            state.steps + 1,
        )
        # Without a history the next step is the damped one; if that failed too, damp it more.
        refused = state._replace(
            x_changes=empty,
            gap_changes=empty,
            damping=jnp.where(accelerated, state.damping, state.damping / 2),
            steps=state.steps + 1,
        )
        return select(keep, kept, refused)

    empty = jnp.zeros((memory, start.size))
    first = _AndersonState(
        start,
        jnp.zeros_like(start),
        empty,
        empty,
        jnp.asarray(damping, float),
        jnp.array(np.inf),
        jnp.zeros(()),
    )
    last = jax.lax.while_loop(unfinished, advance, first)
    return last.x, jnp.stack([last.residual, last.steps])


def _mixing_weights(changes: Float[Array, "memory n"], gap: Vector) -> Float[Array, " memory"]:
    """The ``γ`` that minimises ``‖gap − γ' changes‖``; zero for empty rows."""
    lengths = jnp.linalg.norm(changes, axis=1)
    lengths = jnp.where(lengths > 0, lengths, 1)
    unit = changes / lengths[:, None]
    gram = unit @ unit.T + _RIDGE * jnp.eye(len(lengths))
    return jnp.linalg.solve(gram, unit @ gap) / lengths
