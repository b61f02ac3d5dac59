"""Find the estimates that a bound determines, and what the data identify instead."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsm_jax.inference.objective import Objective, name_of_entry
from tsm_jax.inference.problems import Points, Problems
from tsm_jax.inference.quasi_newton import SearchState
from tsm_jax.runtime.executor import map_blocks, take_rows
from tsm_jax.runtime.program_cache import CachedProgram

Vector = Float[np.ndarray, " p"]
Mask = Bool[np.ndarray, " p"]

LEVEL = 30.0  # A standard error in free coordinates that says the objective has levelled off.

_ROWS = 64
_APPROACHED = 0.02  # Of the distance from the start to the end of the range.
_PROBES = np.array([2.0, 6.0, 12.0, 20.0])  # In free coordinates.
_NO_LOSS = 0.01


class Geometry(NamedTuple):
    """Each estimate's free coordinate, its slope in that, and its range; and the combinations."""

    free: Vector
    slope: Vector
    lower: Vector
    upper: Vector
    combinations: Float[np.ndarray, " k"]
    combination_slopes: Float[np.ndarray, "k p"]

    def in_free(self, errors: Vector) -> Vector:
        """Return standard errors in free coordinates, infinite where there is none."""
        return np.where(np.isnan(errors), np.inf, errors / np.maximum(self.slope, 1e-300))


def geometry(objective: Objective, estimates: Float[np.ndarray, "*rows p"]) -> Geometry:
    """Return the geometry at one vector of estimates, or at each row of them."""
    rows = map_blocks(partial(_geometry, objective), np.atleast_2d(estimates), size=_ROWS)
    return rows if estimates.ndim == 2 else take_rows(rows, 0)


def from_free(objective: Objective, free: Points) -> Points:
    """Return the estimates at each row of free coordinates."""
    return map_blocks(partial(_from_free, objective), free, size=_ROWS)


def evaluate_cold(problems: Problems, estimates: Points) -> SearchState:
    """Return the first problem's objective at each row of estimates, solved from nothing."""
    repeated = problems.rows(np.zeros(len(estimates), int))
    return repeated.evaluate(*repeated.enter(estimates))


def combinations(objective: Objective) -> dict[str, Callable[[Any], Any]]:
    """Return the functions of the model that its soft bounds declare to be identified."""
    declared = objective.reparameterisation.soft_bounds
    return {name: function for bound in declared for name, function in bound.identified}


def identified(objective: Objective, estimates: Vector, slack: np.ndarray) -> dict[str, float]:
    """Return the value of each combination that belongs to a soft bound that was reached."""
    declared = zip(objective.reparameterisation.soft_bounds, slack, strict=True)
    wanted = {name for bound, room in declared if room < 0 for name, _ in bound.identified}
    values = zip(combinations(objective), geometry(objective, estimates).combinations, strict=True)
    return {name: float(value) for name, value in values if name in wanted}


def restrained(objective: Objective, slack: Float[np.ndarray, "*rows bounds"]) -> np.ndarray:
    """Return whether each estimate is named by a soft bound that was reached.

    The name of an array stands for all its entries.
    """
    labels, declared = objective.labels, objective.reparameterisation.soft_bounds
    named = [
        [bool({label, name_of_entry(label)} & set(bound.parameters)) for label in labels]
        for bound in declared
    ]
    return (slack < 0) @ np.array(named, bool).reshape(len(declared), len(labels))


def at_edge(problems: Problems, estimates: Vector, slack: np.ndarray, errors: Vector) -> Mask:
    """Return whether each estimate has run to an end of its own range.

    The objective has then levelled off in its free coordinate. That is also true of a parameter
    with no effect. So the search must have come nearly all the way to that end, or else the
    objective must stay level towards that end and fall towards the other.
    """
    objective = problems.objective
    shape, start = (
        geometry(objective, estimates),
        np.asarray(objective.flatten(objective.model.params)),
    )
    level = (shape.in_free(errors) > LEVEL) & ~restrained(objective, slack)
    ends = np.array([shape.lower, shape.upper])
    found = level & (np.abs(estimates - ends) < _APPROACHED * np.abs(start - ends)).any(0)
    if (unsure := np.flatnonzero(level & ~found & np.isfinite(ends).any(0))).size:
        steps = np.multiply.outer(np.outer([-1, 1], _PROBES), np.eye(len(estimates))[unsure])
        moves = np.vstack([np.zeros_like(estimates), steps.reshape(-1, len(estimates))])
        values = evaluate_cold(problems, from_free(objective, shape.free + moves)).value
        falls = (values[1:] < values[0] - _NO_LOSS).reshape(steps.shape[:3])
        # Far towards an end, a parameter can round to a value that is not allowed.
        level_towards = ~falls[:, :2].any(1) & np.isfinite(ends[:, unsure])
        falls_away = (falls & np.isfinite(values[1:]).reshape(falls.shape)).any(1)
        found[unsure] = (level_towards & ~falls_away & falls_away[::-1]).any(0)
    return found


def describe(objective: Objective, slack: np.ndarray, at_edge: Mask) -> list[str]:
    """Return a message for the soft bounds that were reached, and one for the ends of ranges."""
    labels = np.array(objective.labels)
    reached = [
        f"{' and '.join(bound.parameters)}: {bound.description}"
        for bound, room in zip(objective.reparameterisation.soft_bounds, slack, strict=True)
        if room < 0
    ]
    messages = []
    if reached:
        messages.append(
            f"At a bound of {'; of '.join(reached)}. An estimate that a bound sets has no "
            "standard error."
        )
    if at_edge.any():
        messages.append(
            f"At a bound, where standard errors do not apply: {', '.join(labels[at_edge])}."
        )
    return messages


@partial(CachedProgram, brief=True)
@partial(jax.vmap, in_axes=(None, 0))
def _geometry(objective: Objective, estimates: Array) -> Any:
    def combined(estimates: Array) -> Array:
        model = objective.to_model(estimates)
        return jnp.array([function(model) for function in combinations(objective).values()], float)

    free = objective.to_free(objective.to_model(estimates))
    slope = abs(jax.jacfwd(objective.from_free)(free).diagonal())
    ends = objective.from_free(free - np.inf), objective.from_free(free + np.inf)
    slopes = jax.jacfwd(combined)(estimates)
    return Geometry._make((free, slope, *ends, combined(estimates), slopes))


_from_free = CachedProgram(jax.vmap(Objective.from_free, (None, 0)), brief=True)
