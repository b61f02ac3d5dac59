"""Signs that an estimate could easily be overturned, even if the model describes the data."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.anchors import short_and_long
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.data.calendar import PERIODS_A_YEAR
from tsm_jax.data.maturities import in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference import anchoring, bounds, cautions
from tsm_jax.inference.cliffs import cliff_warnings
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.optimiser import maximise
from tsm_jax.inference.problems import Problems, equilibrium_of, whitening_basis
from tsm_jax.inference.quasi_newton import SearchState
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.program_cache import brief_program

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_FEW_LOG_POINTS = 3.0
_SAME_MAXIMUM = 0.01
_DIFFERENT = 0.0025  # A change in the premium that matters, in decimals a year.
_MOST_MAXIMA = 10
_MOVES = (0.5, 1.5)  # How far a fixed parameter is moved, in its free coordinate.
_TOLERANCE = 0.02
_MOST_STEPS = 200


def fragilities(fit: "Fit", equilibrium: Equilibrium) -> tuple[list[str], list[str]]:
    """Return what is fragile about a fit, and notes on what could not be examined.

    Bounds and cliffs are looked for afresh, since fits saved by earlier releases do not list them.
    """
    doubts = cautions.afresh(fit)
    if fit.estimated_on:
        note = "The estimate is from other data. Check the original fit for what is fragile."
        return doubts, [note]
    if not fit.estimator.searches:  # It has no bounds, fixed parameters or other maxima.
        return [*fit.warnings, *cautions.not_among(doubts, fit.warnings)], []
    objective = fit.objective_function
    problems, estimates = Problems(objective, fit.data), _estimates(objective)
    state = bounds.evaluate_cold(problems, estimates[None])
    found = doubts if fit.converged else ["The fit did not converge.", *doubts]
    found += _bounds_and_cliffs(fit, problems, estimates, state.extra.slack[0])
    if fit.anchors:
        found += anchoring.overruled(fit.anchor_summary())
    if not released.has_equilibrium(fit.model):
        return found, ["The model has no states, so it has no premium to examine."]
    try:
        premium = _Premium(fit, equilibrium)
    except (NotImplementedError, InputError) as lacking:
        return found, [f"The premium is not examined. {lacking}"]
    found += _other_maxima(fit, state, premium)
    note = f"Fixed entries of arrays are not varied: {', '.join(objective.held)}."
    found += _fixed_parameters(fit, problems, state, premium)
    return found, [note] if objective.held else []


class _Premium:
    """The longest yield less the one-period rates expected over its life, at each date."""

    def __init__(self, fit: "Fit", equilibrium: Equilibrium) -> None:
        self.label, self._data = short_and_long(fit.data)[1], fit.data
        self._objective, self._own = fit.objective_function, self._path(equilibrium)

    def change(self, model: Model) -> np.ndarray:
        """Return its path under another model, less that under the fit; NaN without a solution."""
        equilibrium = equilibrium_of(self._objective, model)
        return self._path(equilibrium) - self._own if equilibrium.ok else np.nan * self._own

    def _path(self, equilibrium: Equilibrium) -> np.ndarray:
        return np.asarray(_premium(equilibrium, self._data, in_years(self.label)[0]))


@brief_program
def _premium(equilibrium: Equilibrium, data: Panel, years: float) -> Float[Array, " periods"]:
    _, distribution, table, _ = equilibrium.observe(data)
    year = PERIODS_A_YEAR[data.frequency]

    def at(state: Array) -> Array:
        periods = max(round(years * year), 1)
        rates = equilibrium.expected_yields(state, 1 / year, periods - 1, data.frequency)
        return equilibrium.expected_yields(state, years, 0, data.frequency)[0] - rates.mean()

    return jax.vmap(at)(distribution.smooth(table))


def _bounds_and_cliffs(
    fit: "Fit", problems: Problems, estimates: np.ndarray, slack: np.ndarray
) -> list[str]:
    objective, errors = problems.objective, np.sqrt(np.diag(fit.covariance))
    restrained = bounds.restrained(objective, slack)
    at_edge = np.isin(objective.labels, fit.at_bound) & ~restrained
    at_edge |= bounds.at_edge(problems, estimates, slack, errors)
    messages = bounds.describe(objective, slack, at_edge)
    if identified := bounds.identified(objective, estimates, slack):
        figures = (f"{name} = {value:.4g}" for name, value in identified.items())
        messages[0] += f" The data identify {' and '.join(figures)}."
    errors = np.where(restrained | at_edge, np.nan, errors)
    return messages + cliff_warnings(problems, estimates, errors)


def _other_maxima(fit: "Fit", state: SearchState, premium: _Premium) -> list[str]:
    """Return a warning if another search ended about as high, but with a different premium."""
    objective, top = fit.objective_function, _height(state.extra)
    ends = fit.searches.to_numpy()[:, 2:].astype(float)  # The objective, then the estimates.
    converged = fit.searches["outcome"].to_numpy() == "converged"
    rivals = ends[np.where(converged, ends[:, 0] > top - _FEW_LOG_POINTS, ends[:, 0] > top)]
    # Points that are equally high can still differ, along a ridge.
    errors = np.nan_to_num(np.sqrt(np.diag(fit.covariance)))
    seen = [np.append(top, _estimates(objective))]
    for end in rivals[np.argsort(-rivals[:, 0])]:
        close = np.append(_SAME_MAXIMUM, np.maximum(0.01 * errors, 1e-3 * np.abs(end[1:])))
        if any((np.abs(end - other) <= close).all() for other in seen):
            continue
        if len(seen) > _MOST_MAXIMA:
            break
        seen.append(end)
        gap = _mean(np.abs(premium.change(objective.to_model(jax.device_put(end[1:])))))
        if gap > _DIFFERENT:
            return [
                f"Another search ended where the objective is {_compared(end[0] - top)}, and there "
                f"the {premium.label} premium differs by {1e4 * gap:,.0f} bp on average. The data "
                "hardly choose between the two. The fit's searches list both."
            ]
    return []


def _fixed_parameters(
    fit: "Fit", problems: Problems, state: SearchState, premium: _Premium
) -> Iterator[str]:
    """Yield a warning for each fixed parameter that decides the level of the premium.

    Each is moved both ways, and the free parameters are estimated again. A search need not
    converge, because any point that fits about as well is evidence enough.
    """
    objective, top = problems.objective, _height(state.extra)
    idle = fit.model.idle_parameters()
    if not (fixed := [n for n in fit.model.params if n not in fit.free and n not in idle]):
        return
    around = np.asarray(state.point), state.extra.warm_start
    basis = whitening_basis(problems.rough_curvature(*around))

    def refits(name: str, sign: int) -> Iterator[tuple[Model, float]]:
        """Yield refits ever further from the fixed value, while the model fits about as well."""
        alone, start = dataclasses.replace(objective, free=(name,), held=()), around
        for step in _MOVES:
            moved = dataclasses.replace(
                objective, model=_moved(alone, np.asarray(sign * step, float))
            )
            own = problems._replace(objective=moved)
            end = maximise(own, *start, basis, tolerance=_TOLERANCE, max_steps=_MOST_STEPS)
            gain = _height(end.evaluation) - top
            if not (np.isfinite(end.value[0]) and gain > -_FEW_LOG_POINTS):
                return
            yield moved.to_model(jax.device_put(end.evaluation.estimates[0])), gain
            start = end.point, end.evaluation.warm_start

    for name in fixed:
        for model, gain in itertools.chain(refits(name, 1), refits(name, -1)):
            if abs(shift := _mean(premium.change(model))) > _DIFFERENT:
                yield (
                    f"The fixed parameter {name} sets the premium's level. At "
                    f"{_shown(model, name)} in place of {_shown(fit.model, name)}, the mean "
                    f"{premium.label} premium is {1e4 * abs(shift):,.0f} bp "
                    f"{'higher' if shift > 0 else 'lower'}, and the objective is {_compared(gain)}."
                )
                break


@brief_program
def _moved(alone: Objective, step: Any) -> Model:
    return alone.to_model(alone.from_free(alone.to_free(alone.model) + step))


def _estimates(objective: Objective) -> np.ndarray:
    return np.asarray(objective.flatten(objective.model.params))


def _height(evaluation: Any) -> float:
    found = take_rows(evaluation, 0)
    return float(found.log_likelihood + found.log_prior)


def _mean(values: np.ndarray) -> float:
    """Return the mean over the dates that have a value, or zero if none has."""
    known = values[np.isfinite(values)]
    return float(known.mean()) if known.size else 0.0


def _compared(gap: float) -> str:
    return f"{gap:.2f} higher" if gap > 0.005 else f"only {abs(gap):.2f} lower"


def _shown(model: Model, name: str) -> str:
    return ", ".join(f"{value:.4g}" for value in np.ravel(model.params[name]))
