"""Optax's L-BFGS with a line search that takes one evaluation a step.

A line search with a loop of its own would make every lane of a batch wait for the longest. Here
each lane keeps its own bracket (weak Wolfe conditions), and all lanes evaluate together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int

from tsm_jax.inference.directions import Penalty, Point, ascent
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.status import every, select

_SUFFICIENT_GAIN = 1e-4
_FLATTENING = 0.9
_ROUNDING = 1e-9  # Relative to the objective: a loss this small may be a solver's tolerance alone.
_LONGEST_MOVE = 2.0  # The limit on one step, in any free coordinate.
_MOST_TRIALS = 25


class Trial(NamedTuple):
    """An objective at one point. Its value and gradient include the penalty."""

    value: Float[Array, ""]
    gradient: Point
    extra: Any
    penalty: Penalty | None = None


class SearchState(NamedTuple):
    """One search for a maximum. It moves in ``u``, where ``point = start + basis u``."""

    point: Point
    value: Float[Array, ""]
    gradient: Point
    extra: Any  # Whatever the evaluation at ``point`` returned besides its value.
    basis: Float[Array, "p p"]
    position: Point  # u
    direction: Point
    length: Float[Array, ""]
    bracket: Float[Array, " 2"]
    trials: Int[Array, ""]
    evaluations: Int[Array, ""]
    distance: Float[Array, ""]  # The gradient's length, in standard errors.
    finished: Bool[Array, ""]
    memory: optax.OptState
    penalty: Penalty | None


def _lbfgs(size: int) -> optax.GradientTransformation:
    return optax.scale_by_lbfgs(memory_size=2 * size + 4, scale_init_precond=False)


def begin(point: Point, extra: Any, basis: Float[Array, "p p"], bounds: int = 0) -> SearchState:
    """A search whose first step evaluates ``point``. ``basis`` whitens the expected Hessian.

    ``bounds`` is the number of slacks in each trial's ``penalty``, if it has one.
    """
    zeros, count = jnp.zeros_like(point), jnp.zeros((), int)
    return SearchState(
        point=point,
        value=jnp.array(-jnp.inf, float),
        gradient=zeros * jnp.nan,
        extra=extra,
        basis=basis,
        position=zeros,
        direction=zeros,
        length=jnp.zeros(()),
        bracket=jnp.array([0, jnp.inf]),
        trials=count,
        evaluations=count,
        distance=jnp.array(jnp.inf, float),
        finished=jnp.array(False),
        memory=_lbfgs(point.size).init(zeros),
        penalty=Penalty(jnp.zeros(bounds), jnp.zeros((bounds, point.size))) if bounds else None,
    )


def step(evaluate: Callable[[Point], Trial], state: SearchState, tolerance: Array) -> SearchState:
    """Try one point, and move there if it is good enough."""
    move = state.basis @ state.direction
    point = state.point + state.length * move
    value, gradient, extra, penalty = evaluate(point)
    valid = every(jnp.isfinite(value), jnp.isfinite(gradient).all())
    first = state.evaluations == 0
    slope, new_slope = state.gradient @ move, gradient @ move

    gain = value - state.value
    # Near the top a gain is lost in rounding, and the slopes decide (Hager and Zhang 2005).
    level = (gain >= -_ROUNDING * jnp.abs(value)) & (new_slope >= -_FLATTENING * slope)
    high_enough = valid & ((gain >= _SUFFICIENT_GAIN * state.length * slope) | level)
    longest = _LONGEST_MOVE / jnp.abs(move).max()
    curved = new_slope <= _FLATTENING * slope
    last_trial = state.trials + 1 >= _MOST_TRIALS
    accepted = (first & valid) | (high_enough & (curved | (state.length >= longest) | last_trial))

    position = state.position + state.length * state.direction
    whitened = gradient @ state.basis
    memory, earlier_slope = state.memory, slope
    if penalty and state.penalty:
        penalty = penalty._replace(slopes=matmul(penalty.slopes, state.basis))
        # Both gradients are compared at the new pull, which leaves the penalty's curvature out.
        change = (penalty.pull - state.penalty.pull) @ state.penalty.slopes
        memory = memory._replace(updates=memory.updates - change)
        earlier_slope += change @ state.direction
    # A step without curvature would make the inverse Hessian indefinite; a zero step is ignored.
    ignored = memory._replace(params=position, updates=-whitened)
    memory = select(first | (new_slope < earlier_slope), memory, ignored)
    memory = _lbfgs(point.size).update(-whitened, memory, position)[1]
    direction = ascent(memory, whitened, penalty)
    # The larger of the gradient's lengths under the initial Hessian and the L-BFGS estimate.
    distance = jnp.sqrt(jnp.maximum(whitened @ whitened, whitened @ direction))
    moved = state._replace(
        point=point,
        value=value,
        gradient=gradient,
        extra=extra,
        position=position,
        direction=direction,
        length=jnp.minimum(1, _LONGEST_MOVE / jnp.abs(state.basis @ direction).max()),
        bracket=jnp.array([0, jnp.inf]),
        trials=jnp.zeros_like(state.trials),
        distance=distance,
        finished=distance <= tolerance,
        memory=memory,
        penalty=penalty,
    )

    low = jnp.where(high_enough, state.length, state.bracket[0])
    high = jnp.where(high_enough, state.bracket[1], state.length)
    parabola = slope * state.length / (2 * (slope * state.length - gain))
    share = jnp.where(low > 0, 0.5, jnp.where(valid, jnp.clip(parabola, 0.1, 0.5), 0.3))
    searching = state._replace(
        length=jnp.where(
            jnp.isinf(high), jnp.minimum(4 * state.length, longest), low + share * (high - low)
        ),
        bracket=jnp.stack([low, high]),
        trials=state.trials + 1,
        finished=first | last_trial,
    )
    return select(every(accepted), moved, searching)._replace(evaluations=state.evaluations + 1)
