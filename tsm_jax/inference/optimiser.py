"""Maximise many objectives at once: the starts of one fit, or the refits of a bootstrap.

Searches advance a few steps at a time in blocks, and finished ones drop out. A search that is slow
starts again with a new Hessian. Solves are warm-started along the way, so each maximum is confirmed
from a cold solve: a warm start can drift onto another equilibrium.
"""

import dataclasses
import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.data.panel import Panel, from_table, to_table
from tsm_jax.inference import quasi_newton
from tsm_jax.inference.objective import Evaluation, Objective
from tsm_jax.inference.quasi_newton import SearchState
from tsm_jax.runtime.executor import (
    map_devices,
    map_lanes,
    meanwhile,
    over_lanes,
    put_rows,
    take_rows,
)
from tsm_jax.runtime.program_cache import CachedProgram

Points = Float[np.ndarray, "rows p"]
Matrices = Float[np.ndarray, "rows p p"]

_STEPS_A_CALL = 6
_STEPS_A_STAGE = 60  # And four more a parameter, since a new Hessian costs two.
_DIFFERENCE = 1e-4  # In free coordinates.
_SAME_VALUE = 1e-4


class Outcome(enum.IntEnum):
    """How a search ended."""

    CONVERGED = 0
    INVALID_START = 1
    STEP_LIMIT = 2
    STALLED = 3
    OTHER_EQUILIBRIUM = 4
    NO_ESTIMATE = 5

    @property
    def message(self) -> str:
        return {
            Outcome.CONVERGED: "converged",
            Outcome.INVALID_START: "had no finite likelihood at the start",
            Outcome.STEP_LIMIT: "reached the step limit",
            Outcome.STALLED: "stalled before the gradient vanished",
            Outcome.OTHER_EQUILIBRIUM: "ended where the equilibrium jumps to another branch",
            Outcome.NO_ESTIMATE: "had regressions without a finite, valid estimate",
        }[self]


class Maxima(NamedTuple):
    """Where each search ended, evaluated from a cold solve."""

    point: Points
    value: Float[np.ndarray, " rows"]
    distance: Float[np.ndarray, " rows"]
    evaluation: Evaluation
    outcome: Int[np.ndarray, " rows"]
    evaluations: Int[np.ndarray, " rows"]


class Problems(NamedTuple):
    """One objective, with the data's values (see ``to_table``) and its constants for each row.

    Where those are None, every row has the values of ``data`` and the objective's own constants.
    """

    objective: Objective
    data: Panel
    tables: Float[np.ndarray, "rows periods columns"] | None = None
    constants: dict[str, np.ndarray] | None = None

    def rows(self, rows: Any) -> "Problems":
        tables, constants = take_rows((self.tables, self.constants), rows)
        return self._replace(tables=tables, constants=constants)

    def of_samples(self, tables: Float[np.ndarray, "rows periods columns"]) -> "Problems":
        """Return a problem for each sample, whose constants are taken from that sample."""
        constants = None
        if self.objective.constants:
            constants = self._map(_constants, self.objective, self.data, tables, by_row=(2,))
        return self._replace(tables=tables, constants=constants)

    def without_bounds(self) -> "Problems":
        return self._replace(objective=dataclasses.replace(self.objective, penalty_weight=0.0))

    @property
    def lanes(self) -> int:
        """The rows that one CPU device takes in one call."""
        return self.objective.model.cpu_lanes

    def _map(self, function: Callable[..., Any], *arguments: Any, by_row: tuple[int, ...]) -> Any:
        return map_devices(function, *arguments, by_row=by_row, lanes=self.lanes)

    def enter(self, estimates: Points) -> tuple[Points, Any]:
        return self._map(_enter, self.objective, estimates, by_row=(1,))

    def compile(self, estimates: Points) -> None:
        """Compile ``enter`` and ``advance`` side by side, rather than in turn."""

        def blank(block: Points) -> tuple[Points, Any]:
            shapes = _enter.eval_shape(self.objective, block)
            return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

        one = estimates[:1]
        point, warm_start = map_lanes(blank, one, lanes=self.lanes)
        states = self.begin(point, warm_start, np.zeros(one.shape + one.shape[1:]))
        with meanwhile(self.enter, one):
            self.advance(states, 0, 0.0)

    def begin(self, points: Points, warm_starts: Any, bases: Matrices) -> SearchState:
        bounds = len(self.objective.reparameterisation.soft_bounds)
        return map_lanes(partial(_begin, bounds), points, warm_starts, bases, lanes=self.lanes)

    def advance(self, states: SearchState, steps: int, tolerance: float) -> SearchState:
        def for_all(common: Any) -> np.ndarray:
            return np.broadcast_to(common, (len(states.point), *common.shape))

        tables = for_all(to_table(self.data)) if self.tables is None else self.tables
        constants = self.constants or jax.tree.map(for_all, self.objective.constants)
        limits = np.asarray(steps), np.asarray(tolerance)  # As arrays, they share one program.
        arguments = self.objective, self.data, states, (tables, constants), *limits
        return self._map(_advance, *arguments, by_row=(2, 3))

    def evaluate(self, points: Points, warm_starts: Any) -> SearchState:
        """The value and gradient at each point; −inf and NaN where it is invalid."""
        bases = np.zeros(points.shape + points.shape[1:])
        return self.advance(self.begin(points, warm_starts, bases), 1, 0.0)

    def curvature(
        self, points: Points, warm_starts: Any, directions: Matrices
    ) -> tuple[Matrices, Matrices]:
        """Minus the Hessian, and the Jacobian of the estimates and slacks, in search coordinates.

        Both are central differences along each column of ``directions``. Differencing the exact
        gradient gives about six digits, and spares a second, longer compilation.
        """
        count, size = points.shape
        moves = directions.mT[:, None] * np.array([1.0, -1.0])[:, None, None]
        rows = np.repeat(np.arange(count), 2 * size)
        around = (points[:, None, None] + moves).reshape(-1, size)
        states = self.rows(rows).evaluate(around, take_rows(warm_starts, rows))
        inverse = np.linalg.inv(directions)

        def changes(values: Any) -> Matrices:
            ahead, behind = values.reshape(count, 2, size, -1).swapaxes(0, 1)
            return (ahead - behind) / 2

        projected = -changes(states.gradient) @ directions
        curvature = inverse.mT @ (projected + projected.mT) @ inverse / 2
        return curvature, changes(
            np.hstack([states.extra.estimates, states.extra.slack])
        ).mT @ inverse

    def rough_curvature(self, points: Points, warm_starts: Any) -> Matrices:
        directions = np.tile(_DIFFERENCE * np.eye(points.shape[1]), (len(points), 1, 1))
        return self.curvature(points, warm_starts, directions)[0]


def whitening_basis(curvature: Matrices) -> Matrices:
    """Columns one standard error long, and no longer than one free unit where it is flat."""
    known = np.isfinite(curvature).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(known, curvature, 100 * np.eye(curvature.shape[-1])))
    return vectors / np.sqrt(np.maximum(np.abs(values), 1))[..., None, :]


def maximise(
    problems: Problems,
    points: Points,
    warm_starts: Any,
    bases: Matrices,
    *,
    tolerance: float,
    max_steps: int,
    on_progress: Callable[[int], None] = lambda finished: None,
) -> Maxima:
    """Search from each point until the gradient, per standard error, is within ``tolerance``."""
    count, maxima = len(points), None
    pending, strikes, spent = np.arange(count), np.zeros(count, int), np.zeros(count, int)
    while True:
        own = problems.rows(pending)
        states = own.begin(points, warm_starts, bases)
        budget = np.minimum(_STEPS_A_STAGE + 4 * points.shape[1], max_steps - spent[pending])
        while (active := np.flatnonzero(~states.finished & (states.evaluations < budget))).size:
            advanced = own.rows(active).advance(take_rows(states, active), _STEPS_A_CALL, tolerance)
            put_rows(states, active, advanced)
            on_progress(count - len(pending) + int((states.distance <= tolerance).sum()))

        spent[pending] += states.evaluations
        reached = _confirm(own, states, tolerance)._replace(evaluations=spent[pending])
        maxima = reached if maxima is None else maxima
        put_rows(maxima, pending, reached)
        strikes[pending] += np.isin(reached.outcome, [Outcome.STALLED, Outcome.OTHER_EQUILIBRIUM])
        again = (reached.outcome != Outcome.CONVERGED) & np.isfinite(reached.value)
        pending = pending[again & (spent[pending] < max_steps) & (strikes[pending] < 3)]
        if not pending.size:
            on_progress(count)
            return maxima
        points, warm_starts = take_rows((maxima.point, maxima.evaluation.warm_start), pending)
        bases = whitening_basis(problems.rows(pending).rough_curvature(points, warm_starts))


def maximise_nearby(
    problems: Problems, points: Points, warm_starts: Any, bases: Matrices, **settings: Any
) -> Maxima:
    """``maximise`` for refits, which have no other start to fall back on.

    Those that end on another equilibrium climb again in the model's ``guarded`` coordinates.
    """
    maxima = maximise(problems, points, warm_starts, bases, **settings)
    guarded = problems.objective.reparameterisation.guarded
    rows = np.flatnonzero(maxima.outcome == Outcome.OTHER_EQUILIBRIUM)
    if guarded is not None and rows.size:
        objective = dataclasses.replace(problems.objective, reparameterisation=guarded)
        starts = take_rows((points, warm_starts, bases), rows)
        settings.pop("on_progress", None)
        own = problems.rows(rows)._replace(objective=objective)
        put_rows(maxima, rows, maximise(own, *starts, **settings))
    return maxima


def _confirm(problems: Problems, states: SearchState, tolerance: float) -> Maxima:
    cold = states
    if jax.tree.leaves(states.extra.warm_start):
        cold = problems.evaluate(*problems.enter(states.extra.estimates))
    outcome = np.select(
        [
            ~np.isfinite(states.value),
            ~np.isclose(cold.value, states.value, rtol=1e-10, atol=_SAME_VALUE),
            states.distance <= tolerance,
            states.finished,
        ],
        [Outcome.INVALID_START, Outcome.OTHER_EQUILIBRIUM, Outcome.CONVERGED, Outcome.STALLED],
        Outcome.STEP_LIMIT,
    )
    fields = cold.point, cold.value, states.distance, cold.extra, outcome, states.evaluations
    return Maxima._make(fields)


@partial(jax.jit, static_argnums=0)
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _begin(bounds: int, point: Array, warm_start: Any, basis: Array) -> SearchState:
    blanks = (jnp.full(shape, jnp.nan, float) for shape in (point.shape, (), (), (bounds,)))
    return quasi_newton.begin(point, Evaluation(warm_start, *blanks), basis)


@CachedProgram
def _enter(objective: Objective, estimates: Float[Array, "lanes p"]) -> tuple[Array, Any]:
    return over_lanes(objective.enter, estimates)


@CachedProgram
def _constants(objective: Objective, data: Panel, tables: Array) -> dict[str, Array]:
    return over_lanes(lambda table: objective.constants_for(from_table(data, table)), tables)


@CachedProgram
def _advance(
    objective: Objective,
    data: Panel,
    states: SearchState,
    samples: tuple[Array, dict[str, Array]],
    steps: Array,
    tolerance: Array,
) -> SearchState:
    def run(state: SearchState, table: Array, constants: dict[str, Array]) -> SearchState:
        own = dataclasses.replace(objective, constants=constants)

        def evaluate(point: Array, last: Evaluation) -> tuple[Array, Evaluation]:
            return own.evaluate(point, last.warm_start, from_table(data, table))

        last = state.evaluations + steps
        return jax.lax.while_loop(
            lambda state: ~state.finished & jnp.less(state.evaluations, last),
            lambda state: quasi_newton.step(evaluate, state, tolerance),
            state,
        )

    return over_lanes(run, states, *samples)
