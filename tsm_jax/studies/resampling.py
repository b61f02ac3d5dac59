"""The parametric bootstrap: simulate from a fit, and fit each sample again."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.data.panel import to_table
from tsm_jax.errors import EstimationWarning, InputError, require_count
from tsm_jax.inference.optimiser import Outcome, Problems, maximise, whitening_basis
from tsm_jax.inference.result import Fit, seeded_key
from tsm_jax.models.model import Model, solved_sample
from tsm_jax.numerics.batching import map_blocks, rows_that_fit, take_rows
from tsm_jax.studies.progress import progress_bar
from tsm_jax.studies.result import Bootstrap

MAX_REPLICATIONS = 1_000_000

_SIMULATED_AT_ONCE = 64
_LEVEL_CURVATURE = 0.1  # In free coordinates.
_PROBES = np.array([sign * distance for distance in range(1, 17) for sign in (1, -1)])


def bootstrap(
    fit: Fit, replications: int = 1000, *, seed: int = 0, progress: bool = False
) -> Bootstrap:
    """Simulate samples like the data, with the same values missing, and estimate each.

    Replication ``i`` depends only on ``seed`` and ``i``. Each refit climbs from the estimate to the
    nearest maximum. Refits that fail are counted, left out of every statistic, and warned of.
    """
    result = run_bootstrap(fit, replications, seed, progress)
    for message in result.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return result


def check_request(fit: Fit, replications: int, seed: int) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of `fit`, not {type(fit).__name__}.")
    require_count("replications", replications, 2, MAX_REPLICATIONS)
    seeded_key(seed)
    if not fit.converged:
        raise InputError("The fit did not converge, so there is no estimate to bootstrap.")


def run_bootstrap(fit: Fit, replications: int, seed: int, progress: bool) -> Bootstrap:
    """``bootstrap``, leaving the warnings in the result."""
    check_request(fit, replications, seed)
    problems, parts = Problems(fit._objective, fit.data), []
    with progress_bar("Bootstrap", replications, shown=progress) as report:
        start = _common_start(problems)
        size = rows_that_fit(fit.data.yields.nbytes)
        for first in range(0, replications, size):
            indices = np.arange(first, min(first + size, replications))
            maxima = maximise(
                problems._replace(tables=simulated_tables(fit, seed, indices)),
                *take_rows(start, np.zeros_like(indices)),
                tolerance=fit.tolerance,
                max_steps=fit.max_steps,
                on_progress=lambda finished, first=first: report(first + finished),  # type: ignore
            )
            failed = (maxima.outcome != Outcome.CONVERGED)[:, None]
            at_bound = (maxima.visit.slack < 0).any(1) & ~failed[:, 0]
            parts.append(
                (np.where(failed, np.nan, maxima.visit.estimates), maxima.outcome, at_bound)
            )
    return Bootstrap(fit, int(seed), *map(np.concatenate, zip(*parts, strict=True)))


def simulated_tables(
    fit: Fit, seed: int, indices: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, "rows periods columns"]:
    """The samples of the given replications."""
    data = fit.data
    layout: dict[str, Any] = {"maturities": data.maturities, "frequency": data.frequency}
    equilibrium = fit.equilibrium if type(fit.model).simulate is Model.simulate else None

    def sample(index: Int[Array, ""]) -> Array:
        key, model = jax.random.fold_in(jax.random.key(seed), index), fit.model
        if equilibrium is not None:
            return to_table(solved_sample(model, equilibrium, key, data.periods, *layout.values()))
        return to_table(model.simulate(key, data.periods, **layout))

    size = min(_SIMULATED_AT_ONCE, rows_that_fit(data.yields.nbytes))
    tables = map_blocks(jax.vmap(sample), indices, size=size)
    # A broken simulation must fail its refit, not pass for a sample with missing values.
    return np.where(np.isnan(to_table(data)), np.nan, np.where(np.isnan(tables), np.inf, tables))


def _common_start(problems: Problems) -> tuple[np.ndarray, Any, np.ndarray]:
    """A search point, warm start and basis: the estimate, moved off any plateau.

    Near a bound a free coordinate has almost no gradient, whatever the sample. Refits that began
    there would stop at once, and understate the spread.
    """
    objective, problems = problems.objective, problems.without_edges()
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
