"""Forecasts given future yields, states or shocks.

The future is linear in the last state, the shocks and the measurement errors. One pass backwards
writes each condition in those terms. One pass forwards then gives its covariance with every
variable, so the joint covariance of the whole path is never formed.
"""

import numbers
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.inputs import WithInputs
from tsm_jax.core.paths import warn_of_series
from tsm_jax.core.pricing_errors import PersistentErrors
from tsm_jax.data.cell_names import listed
from tsm_jax.data.maturities import Maturities, from_label, in_years, to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.evaluation.forecasts import UNKNOWNS, intervals
from tsm_jax.evaluation.linear_form import MAX_HORIZON, Variables
from tsm_jax.evaluation.parameter_draws import parameter_draws
from tsm_jax.inference.bands import includes, over_equilibria, tail_probabilities
from tsm_jax.runtime.execution import warn_of
from tsm_jax.runtime.program_cache import cached_filter_jit
from tsm_jax.statespace import StateSpace

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_MOST_CONDITIONS = 500
_FAR = 4.0  # Standard deviations.
_DEPENDENT = 1e-10  # The least eigenvalue of the conditions' correlation matrix.


class _Condition(NamedTuple):
    name: Any  # Years for a yield, and otherwise a state's name.
    ahead: int
    value: float
    is_shock: bool


def scenario(
    fit: "Fit",
    horizon: int,
    given: Mapping | None,
    shocks: Mapping | None,
    maturities: Maturities | None,
    order: Any,
    level: float,
    parameters: Any,
) -> pd.DataFrame:
    """Return the table of ``Fit.scenario``."""
    require_count("horizon", horizon, 1, MAX_HORIZON)
    tail_probabilities(level)
    shown = Variables.of(
        fit, in_years(fit.data.maturities if maturities is None else maturities), order
    )
    conditions = [
        *_conditions(given, shown.states, horizon, is_shock=False),
        *_conditions(shocks, shown.states, horizon, is_shock=True),
    ]
    require_count("The number of conditions (given, shocks)", len(conditions), 1, _MOST_CONDITIONS)
    also = (each.name for each in conditions if each.name not in shown.states)
    variables = shown._replace(years=tuple(dict.fromkeys([*shown.years, *also])))
    system, *arrays, left_out = _future(fit.equilibrium, fit.data, variables, int(horizon))
    warn_of_series(left_out)
    if not all(np.isfinite(array).all() for array in arrays):
        raise InputError("The state at the last date is not known. End the sample on another date.")
    baseline, mean, std, distance, own = _conditioned(system, variables, conditions, *arrays)

    def at_draw(solved: Equilibrium, _: None) -> tuple[np.ndarray, ...]:
        system, *arrays, _ = jax.device_get(_future(solved, fit.data, variables, int(horizon)))
        return _conditioned(system, variables, conditions, *arrays)[1:3]

    rows, source, doubts = parameter_draws(fit, parameters)
    drawn = over_equilibria(at_draw, fit.objective_function, rows) if source else None
    parts = intervals((mean, std), drawn, level)
    dates = pd.period_range(fit.data.dates[-1] + 1, periods=horizon, name="date")
    frames = {
        name: pd.DataFrame(part, dates, variables.labels)[shown.labels]
        for name, part in (parts | {"baseline": baseline}).items()
    }
    table = pd.concat(frames, axis=1, names=["statistic", "variable"])
    table.attrs.update(ordering=shown.ordering, states=shown.states, distance=distance)
    table.attrs["warnings"] = (*_far_fetched(conditions, own, distance), *doubts)
    table.attrs["includes"] = includes(source or None, UNKNOWNS)
    warn_of(table.attrs["warnings"], stacklevel=5)
    return table


def _far_fetched(conditions: list[_Condition], own: np.ndarray, joint: float) -> tuple[str, ...]:
    """Warn of conditions that the model all but rules out, each alone or else taken together."""
    far = [
        f"{name if isinstance(name, str) else to_label(name)}@{ahead}={value:g} is {away:,.1f} "
        "standard deviations"
        for (name, ahead, value, _), away in zip(conditions, own, strict=True)
        if away > _FAR
    ]
    advice = "The model says little about such a future."
    if far:
        return (
            f"The condition {listed(far, ', ')} from the baseline. {advice} "
            "Check the units: rates are decimals, so 1% is 0.01.",
        )
    if special.chdtrc(len(conditions), joint**2) < special.chdtrc(1, _FAR**2):
        return (
            f"Together, the conditions are {joint:,.1f} standard deviations from the baseline. "
            f"{advice}",
        )
    return ()


def _conditions(
    given: Mapping | None, states: tuple[str, ...], horizon: int, *, is_shock: bool
) -> list[_Condition]:
    usage = "A condition maps (name, periods ahead) to a number, as in {('10y', 12): 0.05}."
    if not isinstance(given, Mapping | None):
        raise InputError(usage)
    conditions = []
    for key, value in (given or {}).items():
        number = isinstance(value, numbers.Real) and np.isfinite(float(value))
        if not (isinstance(key, tuple) and len(key) == 2 and number):
            raise InputError(f"{usage} This is {key!r}: {value!r}.")
        name, ahead = key
        require_count(f"The periods ahead of {name}, within the horizon,", ahead, 1, horizon)
        if name not in states:
            if is_shock:
                raise unknown_name("shock", name, states)
            if isinstance(name, str) and from_label(name) is None:
                raise unknown_name("state or yield", name, [*states, "a maturity such as 10y"])
            if abs(value) > 0.5:
                raise InputError(f"The yield {name} is given as {value:g}. 5% is 0.05.")
            (name,) = in_years([name])
        conditions.append(_Condition(name, int(ahead), float(value), is_shock))
    return conditions


@cached_filter_jit
def _future(equilibrium: Equilibrium, data: Panel, variables: Variables, horizon: int) -> tuple:
    observed = equilibrium.observe(data, variables.years)
    system, whole = variables.system(equilibrium, observed), observed.distribution
    whole = whole.enlarged if isinstance(whole, PersistentErrors) else whole
    if isinstance(whole, WithInputs):
        raise InputError("Scenarios cannot allow for a model's inputs. Use forecast.")
    mean, covariance = (each[-1] for each in whole.filter(observed.table))
    scales = equilibrium.shock_scales(observed, horizon)
    scales = jnp.ones((horizon, system.state_shocks.shape[1])).at[:, : scales.shape[1]].set(scales)
    return system, variables.directions(system), scales, mean, covariance, observed.left_out


def _conditioned(
    system: StateSpace, variables: Variables, conditions: list[_Condition], *arrays: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
    """Return the means without and with the conditions, and the conditional standard deviations.

    The last results are the conditions' Mahalanobis distance from the unconditional forecast, and
    each one's own distance in standard deviations.
    """
    directions, scales, mean, covariance = map(np.asarray, arrays)
    transition, design, noise = map(
        np.asarray, (system.transition, system.design, system.noise_std)
    )
    impact = design @ np.asarray(system.state_shocks) + np.asarray(system.observation_shocks)
    pushes, horizon, count = np.asarray(system.state_shocks), len(scales), len(conditions)
    places: dict[Any, int] = {name: place for place, name in enumerate(variables.years)}
    places |= {name: 3 * len(places) + place for place, name in enumerate(variables.states)}

    def picked(ahead: int) -> tuple[np.ndarray, np.ndarray]:
        """Each condition's weight on the variables and on the shocks of one period."""
        on_variables, on_shocks = np.zeros((count, len(design))), np.zeros((count, len(directions)))
        for row, (name, when, _, is_shock) in enumerate(conditions):
            if when == ahead and is_shock:
                on_shocks[row] = directions[:, variables.shocks.index(name)]
            elif when == ahead:
                on_variables[row, places[name]] = 1
        return on_variables, on_shocks

    on_state, weights, joint = np.zeros((count, len(mean))), {}, np.zeros((count, count))
    for step in reversed(range(horizon)):
        chosen, own = picked(step + 1)
        weights[step] = own + (on_state @ pushes + chosen @ impact) * scales[step]
        joint += weights[step] @ weights[step].T + (chosen * noise**2) @ chosen.T
        on_state = (on_state + chosen @ design) @ transition
    cross = covariance @ on_state.T
    joint += on_state @ cross
    whiten = _whitening(joint)

    surprise, lagged = np.array([each.value for each in conditions]), design @ transition
    means, variances, slopes = [], [], []
    for step in range(horizon):
        chosen, moved, hit = picked(step + 1)[0], pushes * scales[step], impact * scales[step]
        variance = (lagged @ covariance * lagged).sum(1) + (hit**2).sum(1) + noise**2
        slope = (lagged @ cross + hit @ weights[step].T + (chosen * noise**2).T) @ whiten
        mean = np.asarray(system.state_intercept) + transition @ mean
        covariance = transition @ covariance @ transition.T + moved @ moved.T
        cross = transition @ cross + moved @ weights[step].T
        means.append(np.asarray(system.observation_intercept) + design @ mean)
        variances.append(variance - (slope**2).sum(1))
        slopes.append(slope)
        surprise -= chosen @ means[-1]
    baseline, white = np.array(means), surprise @ whiten
    std = np.sqrt(np.maximum(variances, 0))
    own = np.abs(surprise) / np.sqrt(np.diag(joint))
    return baseline, baseline + np.array(slopes) @ white, std, float(np.linalg.norm(white)), own


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """Return a matrix ``W`` for which ``W W'`` is the inverse of the conditions' covariance."""
    std = np.sqrt(np.diag(covariance))
    if std.all():
        values, vectors = np.linalg.eigh(covariance / np.outer(std, std))
        if values[0] > _DEPENDENT:
            return vectors / np.sqrt(values) / std[:, None]
    raise InputError(
        "These conditions cannot be set separately: one repeats another, follows from the others, "
        "or concerns something that never moves. Leave that one out."
    )
