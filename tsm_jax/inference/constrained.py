"""Maximise an objective while one moment is held at each of several values, as one batch.

This is the method of multipliers (Nocedal and Wright 2006, section 17.3). The moment gets one more
anchor, with its own centre and width in each row. Wherever such a search ends, it is at the highest
point with that value of the moment. The centre is then shifted, and the width narrowed, until that
value is the one wanted.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from tsm_jax.core.anchors import Anchor
from tsm_jax.core.moments import AnyMoment
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.optimiser import Outcome, maximise
from tsm_jax.inference.problems import Points, Problems, whitening_basis
from tsm_jax.runtime.executor import put_rows, take_rows

Column = Float[np.ndarray, " rows"]

_STAGES = 7
_FIRST_WIDTH = 0.3  # The added anchor's first width, in standard errors of the moment.
_NARROWING = 3.0
_FAR = 10.0  # Standard errors. Anchors for values beyond this start wider.
_ROUGH, _FINE = 0.05, 1e-3  # The tolerances of the first stage, and of the rest.
_MISS = 2e-3  # The error that is tolerated, in standard errors and in the objective.


class Measured(NamedTuple):
    """At each point: the moment, its gradient, and the objective without the added anchor."""

    moment: Column
    gradient: Points
    height: Column


class Held(NamedTuple):
    """Where each search ended. ``slope`` is that of the profile, and ``held`` marks success."""

    moment: Column
    height: Column
    slope: Column
    estimates: Points
    slack: Float[np.ndarray, "rows bounds"]
    outcome: Int[np.ndarray, " rows"]
    evaluations: Int[np.ndarray, " rows"]
    held: Bool[np.ndarray, " rows"]


class Constrained:
    """An objective whose model is at its maximum, and a moment to hold.

    Attributes:
        estimate, std_error: of the moment. A flat direction counts as one free unit long.
        top: the log-likelihood plus log prior at the estimate.
    """

    def __init__(self, objective: Objective, data: Panel, moment: AnyMoment) -> None:
        if not objective.estimator.searches:
            raise InputError("A fit by regressions has no objective to profile. Bootstrap it.")
        self._data, self._constants = data, jax.tree.map(np.asarray, objective.constants)
        self._scales = self._constants.get("anchor_scales", np.zeros((2, 0)))
        self._objective = dataclasses.replace(
            objective,
            anchors=(*objective.anchors, Anchor(moment, 0.0, 1.0)),
            constants=objective.constants
            | {"anchor_scales": jnp.zeros((2, len(self._scales.T) + 1))},
        )
        estimates, one = np.asarray(objective.flatten(objective.model.params))[None], np.ones(1)
        self._anchored(0 * one, one).compile(estimates)
        self._start = self._anchored(0 * one, one).enter(estimates)
        rough = self._measure(*self._start, 0 * one, one)
        if not np.isfinite(rough.height[0]):
            raise SolveError(f"{moment.name} or its gradient is not finite at the estimate.")
        length = np.linalg.norm(rough.gradient, axis=1)
        if not length[0] > 0:
            raise InputError(f"{moment.name} does not change with the free parameters.")
        self._at = self._measure(*self._start, rough.moment, length)
        free = self._anchored(self._at.moment, 1e8 * length)
        basis = whitening_basis(free.rough_curvature(*self._start))[0]
        self._curvature = np.linalg.inv(basis @ basis.T)
        self.estimate, self.top = float(self._at.moment[0]), float(self._at.height[0])
        self.std_error = float(np.linalg.norm(self._at.gradient[0] @ basis))

    def reach(self, errors: Column) -> Column:
        """Return values of the moment about this many standard errors away, in rising order.

        They are those along a straight line in the search coordinates, so that a volatility, say,
        stays positive. If the moment does not rise along that line, they are evenly scaled.
        """
        line = np.linalg.solve(self._curvature, self._at.gradient[0]) / self.std_error
        points, warm_starts = take_rows(self._start, np.zeros(len(errors), int))
        even, widths = self.estimate + errors * self.std_error, np.full(len(errors), self.std_error)
        values = self._measure(points + errors[:, None] * line, warm_starts, even, widths).moment
        values = np.where(errors == 0, self.estimate, values)
        for side in (errors <= 0, errors >= 0):
            if not (np.diff(values[side]) > 0).all():
                values[side] = even[side]
        return values

    def hold(self, targets: Column, max_steps: int) -> Held:
        """Return the maximum at each target, within ``max_steps`` evaluations for each stage."""
        count = len(targets)
        rows, first = np.arange(count), np.zeros(count, int)
        scales = np.maximum(self.std_error, np.abs(targets - self.estimate) / _FAR)
        around, gradients = take_rows((self._start, self._at.gradient), first)
        curvature, widths = self._curvature[None][first], _FIRST_WIDTH * scales
        slopes, spent, result = np.zeros(count), np.zeros(count, int), None
        for stage in range(_STAGES):
            centres = targets[rows] - slopes * widths**2
            problems, tolerance = self._anchored(centres, widths), _FINE if stage else _ROUGH
            bases = whitening_basis(curvature + _outer(gradients / widths[:, None]))
            points, warm_starts = around
            ends = maximise(
                problems, points, warm_starts, bases, tolerance=tolerance, max_steps=max_steps
            )
            around, found = (ends.point, ends.evaluation.warm_start), ends.evaluation
            moments, gradients, heights = self._measure(*around, targets[rows], widths)
            slopes, misses = (moments - centres) / widths**2, np.abs(moments - targets[rows])
            spent[rows] += ends.evaluations

            converged = (ends.outcome == Outcome.CONVERGED) & np.isfinite(heights)
            close = (misses < _MISS * scales[rows]) & (misses * np.abs(slopes) < 10 * _MISS)
            held = converged & close & (stage > 0)
            fields: Any = found.estimates, found.slack, ends.outcome, spent[rows], held
            reached = Held(moments, heights, slopes, *fields)
            again = converged & ~held
            if result is None:
                result = jax.tree.map(np.copy, reached)
            elif stage > 2:  # A value that the model cannot produce comes no closer.
                again &= misses < 0.8 * np.abs(result.moment - targets)[rows]
            put_rows(result, rows, reached)
            if not again.any():
                break

            # A Hessian costs two evaluations a parameter: less than another search this slow.
            if (slow := again & (ends.evaluations > 2 * ends.point.shape[1] + 10)).any():
                measured = problems.rows(slow).rough_curvature(*take_rows(around, slow))
                basis = whitening_basis(measured - _outer(gradients / widths[:, None])[slow])
                curvature[slow] = np.linalg.inv(basis @ basis.mT)
            state = rows, around, gradients, curvature, slopes, widths / _NARROWING
            rows, around, gradients, curvature, slopes, widths = take_rows(state, again)
        return result  # type: ignore[return-value]

    def _anchored(self, centres: Column, widths: Column) -> Problems:
        own, scales = take_rows(
            jax.tree.map(lambda leaf: leaf[None], (self._constants, self._scales)),
            np.zeros(len(centres), int),
        )
        scales = np.dstack([scales, np.column_stack([centres, widths])])
        return Problems(self._objective, self._data, constants=own | {"anchor_scales": scales})

    def _measure(self, points: Points, warm_starts: Any, near: Column, widths: Column) -> Measured:
        """With centres one width either side of ``near``, the anchor's two log densities differ by
        ``2 (moment − near) / width``. So the search's own program gives the moment and its
        gradient, and no other is compiled.
        """
        count = len(points)
        twice = np.tile(np.arange(count), 2)
        problems = self._anchored(np.append(near + widths, near - widths), widths[twice])
        states = problems.evaluate(*take_rows((points, warm_starts), twice))
        above, below = take_rows(states, slice(count)), take_rows(states, slice(count, None))
        distance = (above.extra.log_prior - below.extra.log_prior) / 2
        density = -((distance - 1) ** 2) / 2 - np.log(np.sqrt(2 * np.pi) * widths)
        return Measured(
            near + widths * distance,
            widths[:, None] * (above.gradient - below.gradient) / 2,
            above.extra.log_likelihood + above.extra.log_prior - density,
        )


def _outer(rows: Points) -> Float[np.ndarray, "rows p p"]:
    return rows[:, :, None] * rows[:, None]
