"""Impulse responses and variance shares, with labels and bands."""

from collections.abc import Callable
from typing import Any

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
from tsm_jax.inference.bands import evaluate_rows
from tsm_jax.inference.result import Fit, tail_probabilities
from tsm_jax.runtime.execution import warn_of
from tsm_jax.runtime.store import fingerprint
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.result import Bootstrap

_STEP = 1e-3  # The step of the delta method's finite differences, in standard errors.
_NO_ERRORS = "for want of standard errors."
_OTHER_SOURCES = ("other_shocks", "measurement_error")


def responses(
    fit: Fit,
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
        system = variables.system(equilibrium, equilibrium.observe(fit.data, years))
        every = statespace.impulse_responses(system, int(horizon) - shares).observations
        named = every @ variables.directions(system)
        result = _shares(every, named, system.noise_std) if shares else named
        return jnp.where(equilibrium.ok & model.is_valid(), result.mT, jnp.nan)

    estimate, lower, upper, includes = _with_bands(fit, values, level, parameters)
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
    table.attrs["warnings"] = (includes,) if includes.endswith(_NO_ERRORS) else ()
    warn_of(table.attrs["warnings"], stacklevel=5)
    return table


def _shares(every: Array, named: Array, noise_std: Array) -> Array:
    explained, total = jnp.cumsum(named**2, 0), jnp.cumsum((every**2).sum(2), 0)
    noise = jnp.broadcast_to(noise_std**2, total.shape)
    variances = jnp.dstack([explained, jnp.maximum(total - explained.sum(2), 0), noise])
    whole = (total + noise)[..., None]
    return jnp.where(whole == 0, 0, variances / whole)


def _with_bands(
    fit: Fit, function: Callable[[Model], Array], level: float, parameters: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """Return the function's value at the estimate, its band's ends, and a note on the band."""
    width, title = special.ndtri(tail_probabilities(level)[1]), f"Pointwise {100 * level:g}% bands"
    if parameters is None:
        estimate, std_error, held = _delta_method(fit, function)
        note = f"{title} for the estimates, by the delta method."
        if held:
            note += f" They hold fixed {', '.join(held)}, {_NO_ERRORS}"
        return estimate, estimate - width * std_error, estimate + width * std_error, note
    if not isinstance(parameters, Bootstrap | Posterior):
        raise InputError(f"parameters must be a Bootstrap or a Posterior, not {parameters!r}.")
    kind, models = type(parameters).__name__.lower(), (fit.model, parameters.fit.model)
    if len({fingerprint(model.params, model.options) for model in models}) > 1:
        raise InputError(f"This {kind} is of another fit.")
    bands = parameters.bands(function, level)
    note = f"{title} from the {kind}, of which {bands.failed:,} draws failed and are left out."
    if isinstance(parameters, Posterior):
        note += " The estimate is the posterior mean."
    return np.asarray(bands.estimate), bands.lower, bands.upper, note


def _delta_method(
    fit: Fit, function: Callable[[Model], Array]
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
