"""Impulse responses and variance shares, with labels and bands."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy import special

from tsm_jax import statespace
from tsm_jax.core.model import Model
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.evaluation.linear_form import MAX_HORIZON, Variables
from tsm_jax.evaluation.parameter_draws import FIXED, parameter_draws
from tsm_jax.inference.bands import DrawnParameters, evaluate_rows, tail_probabilities
from tsm_jax.runtime.execution import warn_of

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_STEP = 1e-3  # The step of the delta method's finite differences, in standard errors.
_OTHER_SOURCES = ("other_shocks", "measurement_error")


def responses(
    fit: "Fit",
    horizon: int,
    maturities: Maturities | None,
    order: Any,
    level: float,
    parameters: Any,
    *,
    shares: bool,
) -> pd.DataFrame:
    """Return the table of ``Fit.responses``, or with ``shares`` that of ``Fit.variance_shares``."""
    require_count("horizon", horizon, 1, MAX_HORIZON)
    years = fit.data.maturities if maturities is None else in_years(maturities)
    variables = Variables.of(fit, years, order)

    def values(model: Model) -> Array:
        equilibrium = model.solve()
        observed = equilibrium.observe(fit.data, years)
        system = variables.system(equilibrium, observed)
        own = equilibrium.linear_system(observed).state_shocks.shape[1]
        every = statespace.impulse_responses(system, int(horizon) - shares).observations
        named = every @ variables.directions(system)
        result = _shares(every, named, own, system.noise_std) if shares else named
        return jnp.where(equilibrium.ok & model.is_valid(), result.mT, jnp.nan)

    estimate, lower, upper, includes, doubts = _with_bands(fit, values, level, parameters)
    statistics = np.stack([estimate, lower, upper], axis=1)
    sources = [*variables.shocks, *(_OTHER_SOURCES if shares else ())]
    if shares:  # A variable that never moves has no shares.
        moves = estimate.sum(1)[:, None, None] > 0
        statistics = np.where(moves, statistics.clip(0, 1), np.nan)
    columns = pd.MultiIndex.from_product(
        [["estimate", "lower", "upper"], sources, variables.labels],
        names=["statistic", "shock", "variable"],
    )
    index = pd.RangeIndex(int(shares), horizon + 1, name="horizon")
    table = pd.DataFrame(statistics.reshape(len(index), -1), index, columns)
    table.attrs.update(ordering=variables.ordering, includes=includes, states=variables.states)
    table.attrs["warnings"] = doubts
    warn_of(table.attrs["warnings"], stacklevel=5)
    return table


def _shares(every: Array, named: Array, own: int, noise_std: Array) -> Array:
    """The shocks after the first ``own`` are those of persistent errors."""
    explained, variances = jnp.cumsum(named**2, 0), jnp.cumsum(every**2, 0)
    total, noise = variances[..., :own].sum(2), variances[..., own:].sum(2) + noise_std[None] ** 2
    variances = jnp.dstack([explained, jnp.maximum(total - explained.sum(2), 0), noise])
    whole = (total + noise)[..., None]
    return jnp.where(whole == 0, 0, variances / whole)


def _with_bands(
    fit: "Fit", function: Callable[[Model], Array], level: float, parameters: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str, tuple[str, ...]]:
    """Return the function's value at the estimate, its band's ends, a note and any warnings."""
    tails, title = tail_probabilities(level), f"Pointwise {100 * level:g}% bands"
    if isinstance(parameters, str) and parameters == "delta":
        (estimate, std_error, held), width = _delta_method(fit, function), special.ndtri(tails[1])
        note = f"{title} for the estimates, by the delta method."
        if held:
            note += f" They hold fixed {', '.join(held)}, for want of standard errors."
        ends = estimate - width * std_error, estimate + width * std_error
        return estimate, *ends, note, (note,) * bool(held)
    if isinstance(parameters, DrawnParameters):
        kind = type(parameters).__name__.lower()
        if not fit.has_the_estimates_of(parameters.fit):
            raise InputError(f"This {kind} is of another fit.")
        bands = parameters.bands(function, level)
        note = f"{title} from the {kind}, of which {bands.failed:,} draws failed and are left out."
        if kind == "posterior":
            note += " The estimate is the posterior mean."
        return np.asarray(bands.estimate), bands.lower, bands.upper, note, ()
    rows, source, doubts = parameter_draws(fit, parameters)
    rows = np.vstack([parameter_draws(fit, FIXED).rows, rows])
    values, finite = evaluate_rows(function, fit.objective_function, rows)
    if not finite.all():
        raise SolveError(f"The responses are not finite at {(~finite).sum():,} sets of parameters.")
    lower, upper = np.quantile(values[1:], tails, axis=0)
    note = (
        f"{title} for the parameters ({source})." if source else "The estimates are taken as exact."
    )
    return values[0], lower, upper, note, doubts


def _delta_method(
    fit: "Fit", function: Callable[[Model], Array]
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    objective, covariance = fit.objective_function, fit.covariance.to_numpy()
    known = np.isfinite(np.diag(covariance))
    centre, std = np.asarray(objective.flatten(fit.model.params)), np.diag(covariance)[known] ** 0.5
    steps = (_STEP * np.eye(len(centre)))[known] * std[:, None]
    values, finite = evaluate_rows(
        function, objective, np.vstack([centre, centre + steps, centre - steps])
    )
    if not finite.all():
        raise SolveError(
            "The model has no finite responses at or just beside the estimate, so the delta method "
            "fails. Give a bootstrap or a posterior for the bands."
        )
    slopes = np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)
    correlation = covariance[np.ix_(known, known)] / np.outer(std, std)
    variance = np.einsum("i...,ij,j...->...", slopes, correlation, slopes)
    std_error = np.sqrt(np.maximum(variance, 0)) if known.any() else np.nan * values[0]
    return values[0], std_error, list(fit.covariance.index[~known])
