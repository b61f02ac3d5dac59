"""Pointwise bands for a function of the model, over draws of its parameters."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Bool, Float, PRNGKeyArray
from scipy.special import ndtr

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.errors import EstimationWarning, InputError, SolveError
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.problems import Points, equilibria_at
from tsm_jax.runtime.executor import map_lanes, map_tasks, over_lanes, take_rows
from tsm_jax.runtime.program_cache import CachedProgram

MAX_HORIZON = 12_000

_SOLVED_AT_ONCE = 64
_BISECTIONS = 50


class Draws(NamedTuple):
    """Rows of estimates, words for where they come from, and warnings about bands made of them."""

    rows: Points
    source: str
    warnings: tuple[str, ...] = ()


@runtime_checkable
class DrawnParameters(Protocol):
    """A ``Bootstrap`` or a ``Posterior``, as a source of the parameters behind a fit's bands."""

    @property
    def fit(self) -> Any: ...

    def bands(self, function: Callable[[Model], Any], level: float) -> "Bands": ...

    def draws_for_bands(self, most: int) -> Draws: ...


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


_fold_in = CachedProgram(jax.random.fold_in)


def function_bands(
    function: Callable[[Model], Any],
    objective: Objective,
    draws: Points,
    level: float,
    centre: Any = None,
    failed: int = 0,
) -> Bands:
    """Return bands for ``function``, leaving out with a warning any draw that is not finite.

    Their estimate is the value at the estimates ``centre``, or by default the mean. ``failed``
    counts the draws that were lost before.
    """
    tails, rows = tail_probabilities(level), draws if centre is None else np.vstack([draws, centre])
    values, finite = evaluate_rows(function, objective, rows)
    usable = np.flatnonzero(finite[: len(draws)])
    if len(usable) < 2:
        raise InputError("Bands need two draws at which the function is finite.")
    if lost := len(draws) - len(usable):
        message = f"The function is not finite at {lost:,} of {len(draws):,} draws."
        warnings.warn(message, EstimationWarning, stacklevel=3)
    kept = take_rows(values, usable)
    figures: Any = np.mean, partial(np.std, ddof=1), *(partial(np.quantile, q=q) for q in tails)
    mean, *spread = (jax.tree.map(partial(figure, axis=0), kept) for figure in figures)
    return Bands._make([mean if centre is None else take_rows(values, -1), *spread, failed + lost])


def tail_probabilities(level: float) -> tuple[float, float]:
    """The probabilities at the ends of a central interval."""
    if not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level}.")
    return (1 - level) / 2, (1 + level) / 2


def mixture_quantile(means: np.ndarray, stds: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of equally weighted normal mixtures, with components on the first axis."""
    lower, upper = (means - 10 * stds).min(0), (means + 10 * stds).max(0)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        below = ndtr((middle - means) / stds).mean(0) < probability
        lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
    return (lower + upper) / 2


def includes(source: str | None, others: str = "the states") -> str:
    """Return what bands on a path allow for, given where their parameters come from, if at all."""
    if source is None:
        return f"The bands allow for {others}, but not for the uncertainty of the estimates."
    return f"The bands allow for {others} and for the parameters ({source})."
