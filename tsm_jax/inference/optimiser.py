"""Maximise many objectives at once: the starts of one fit, or the refits of a bootstrap.

A search that is slow starts again with a new Hessian, and the last few leave an accelerator for the
CPU. Solves are warm-started along the way, so each maximum is confirmed from a cold solve: a warm
start can drift onto another equilibrium.
"""

import contextlib
import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from tsm_jax.inference.objective import Evaluation
from tsm_jax.inference.problems import Matrices, Points, Problems
from tsm_jax.inference.quasi_newton import SearchState
from tsm_jax.runtime.batching import on_cpu_if_few
from tsm_jax.runtime.devices import on_cpu
from tsm_jax.runtime.executor import put_rows, take_rows

_STEPS_A_STAGE = 60  # Plus four per parameter, since a new Hessian costs two per parameter.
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
    """The end point of each search, with its objective evaluated from a cold solve."""

    point: Points
    value: Float[np.ndarray, " rows"]
    distance: Float[np.ndarray, " rows"]
    evaluation: Evaluation
    outcome: Int[np.ndarray, " rows"]
    evaluations: Int[np.ndarray, " rows"]

    def best(self) -> "Maxima":
        """Return the one row of the highest search that converged, or else of the highest."""
        return take_rows(self, np.lexsort((-self.value, self.outcome != Outcome.CONVERGED))[:1])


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
    start = points, warm_starts, bases

    def report(converged: int) -> None:
        on_progress(count - len(pending) + converged)

    with contextlib.ExitStack() as stack:
        while True:
            own = problems if maxima is None else problems.rows(pending)
            budget = np.minimum(_STEPS_A_STAGE + 4 * points.shape[1], max_steps - spent[pending])
            states = own.search(start, budget, tolerance, on_progress=report)
            spent[pending] += states.evaluations
            reached = _confirm(own, states, tolerance)._replace(evaluations=spent[pending])
            maxima = reached if maxima is None else maxima
            put_rows(maxima, pending, reached)
            strikes[pending] += np.isin(
                reached.outcome, [Outcome.STALLED, Outcome.OTHER_EQUILIBRIUM]
            )
            again = (reached.outcome != Outcome.CONVERGED) & np.isfinite(reached.value)
            pending = pending[again & (spent[pending] < max_steps) & (strikes[pending] < 3)]
            report(0)
            if not pending.size:
                return maxima
            stack.enter_context(on_cpu_if_few(len(pending), problems.lanes))
            ends = take_rows((maxima.point, maxima.evaluation.warm_start), pending)
            start = problems.rows(pending).start_at(*ends)


def maximise_nearby(
    problems: Problems, points: Points, warm_starts: Any, bases: Matrices, **settings: Any
) -> Maxima:
    """``maximise`` for refits, which have no other start to fall back on.

    Those that end on another equilibrium search again in the model's ``guarded`` coordinates.
    """
    maxima = maximise(problems._replace(nearby=True), points, warm_starts, bases, **settings)
    guarded = problems.objective.reparameterisation.guarded
    rows = np.flatnonzero(maxima.outcome == Outcome.OTHER_EQUILIBRIUM)
    if guarded is not None and rows.size:
        objective = dataclasses.replace(problems.objective, reparameterisation=guarded)
        starts = take_rows((points, warm_starts, bases), rows)
        settings.pop("on_progress", None)
        # These searches are few and costly, so a wider block would mostly hold copies.
        own = problems.rows(rows)._replace(objective=objective, cpu_lanes=1)
        with on_cpu():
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
