"""Pointwise bands for a function of the model, over draws of its parameters."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.errors import SolveError
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.problems import Points, equilibria_at
from tsm_jax.runtime.executor import map_lanes, map_tasks, over_lanes

_SOLVED_AT_ONCE = 64


class Bands(NamedTuple):
    """Pointwise bands for a function of the parameters, from a bootstrap or a posterior.

    Each attribute but ``failed`` has the shape and units of the function's value.

    Attributes:
        estimate: The value at the fit's estimate for a bootstrap, or the mean for a posterior.
        std_error: The standard deviation over the draws.
        lower: The quantile ``(1 − level)/2`` of the draws.
        upper: The quantile ``(1 + level)/2`` of the draws.
        failed: The number of draws left out, because a refit failed or the value was not finite.
    """

    estimate: Any
    std_error: Any
    lower: Any
    upper: Any
    failed: int


def evaluate_rows(
    function: Callable[[Model], Any], objective: Objective, rows: Float[np.ndarray, "rows p"]
) -> tuple[Any, Bool[np.ndarray, " rows"]]:
    """``function`` at each row of estimates, and whether all of its value is finite there."""
    vectorised = jax.jit(partial(over_lanes, lambda row: function(objective.to_model(row))))
    values = map_lanes(vectorised, rows, lanes=objective.model.cpu_lanes)
    finite = [np.isfinite(leaf).reshape(len(rows), -1).all(1) for leaf in jax.tree.leaves(values)]
    return values, np.all(finite, axis=0)


def over_equilibria(
    function: Callable[[Equilibrium, Any], Any],
    objective: Objective,
    estimates: Points,
    key: PRNGKeyArray | None = None,
    *,
    finite: bool = True,
) -> Any:
    """``function`` of each draw's equilibrium and own key, with the draws on a first axis.

    The solve is compiled apart from ``function``, so that every function shares it. Unless
    ``finite`` is false, a value that is not finite raises ``SolveError``.
    """

    def one(pair: tuple[int, Equilibrium]) -> Any:
        pair[1].require_ok()
        return jax.device_get(function(pair[1], None if key is None else _fold_in(key, pair[0])))

    rows = []
    for first in range(0, len(estimates), _SOLVED_AT_ONCE):
        solved = equilibria_at(objective, estimates[first : first + _SOLVED_AT_ONCE])
        rows += map_tasks(one, list(enumerate(solved, first)))
    values = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)
    if finite and not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(values)):
        raise SolveError("The result is not finite at some of the draws.")
    return values


_fold_in = jax.jit(jax.random.fold_in)


def bands_around(estimate: Any, draws: Any, tails: tuple[float, float], failed: int) -> Bands:
    """The spread and quantiles of ``draws``, which are on the first axis of each leaf."""
    lower, upper = (jax.tree.map(partial(np.quantile, q=tail, axis=0), draws) for tail in tails)
    return Bands(
        estimate, jax.tree.map(lambda leaf: leaf.std(0, ddof=1), draws), lower, upper, failed
    )


def includes(source: str | None, others: str = "the states") -> str:
    """Return what bands on a path allow for, given where their parameters come from, if at all."""
    if source is None:
        return f"The bands allow for {others}, but not for the uncertainty of the estimates."
    return f"The bands allow for {others} and for the parameters ({source})."
