"""Many refits at once, on every local device."""

from typing import Any

import numpy as np
from jaxtyping import Float

from tsm_jax.inference.optimiser import Maxima
from tsm_jax.inference.problems import Problems, Start, whitening_basis
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.executor import take_rows
from tsm_jax.studies.job import Progress

Tables = Float[np.ndarray, "rows periods columns"]

_LEVEL_CURVATURE = 0.1  # In free coordinates.
_PROBES = np.array([sign * distance for distance in range(1, 17) for sign in (1, -1)])


def refit(
    fit: Fit, tables: Tables, start: Start, on_progress: Progress = lambda finished: None
) -> Maxima:
    """Maximise the objective of ``fit`` on each sample, from one start or from one a sample."""
    problems = Problems(fit.objective_function, fit.data).of_samples(tables)
    rows = np.arange(len(tables)) % len(start[0])
    limits: Any = {"tolerance": fit.tolerance, "max_steps": fit.max_steps}
    return fit.estimator.refit(
        problems, lambda: take_rows(start, rows), on_progress=on_progress, **limits
    )


def common_start(fit: Fit) -> Start:
    """Return the refits' starting point: the estimate, moved off any flat part of the objective.

    Near a bound a free coordinate has almost no gradient, whatever the sample. Refits that began
    there would stop at once, and understate the spread.
    """
    objective = fit.objective_function
    if not fit.estimator.searches:  # It needs no start.
        return np.zeros((1, 0)), None, np.zeros((1, 0, 0))
    problems = Problems(objective, fit.data).without_bounds()
    around = problems.enter(np.asarray(objective.flatten(objective.model.params))[None])
    curvature = problems.rough_curvature(*around)
    if np.isfinite(curvature).all():
        values, vectors = np.linalg.eigh(curvature[0])
        for direction in vectors.T[np.abs(values) < _LEVEL_CURVATURE]:
            top = problems.evaluate(*around).value
            points, warm_starts = take_rows(around, np.zeros(len(_PROBES), int))
            probes = problems.evaluate(points + _PROBES[:, None] * direction, warm_starts)
            sloping = np.flatnonzero((probes.value < top - 0.05) & (probes.value > top - 5))
            if sloping.size:
                around = take_rows((probes.point, probes.extra.warm_start), sloping[:1])
                curvature = problems.rough_curvature(*around)
    return *around, whitening_basis(curvature)
