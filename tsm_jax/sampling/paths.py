"""Functions of the solved model over posterior draws, and their bands as tables."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import ndtr

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.panel import Panel
from tsm_jax.errors import EstimationWarning, InputError
from tsm_jax.inference.bands import Bands, bands_around, evaluate_rows
from tsm_jax.inference.result import Fit, tail_probabilities
from tsm_jax.runtime.executor import take_rows

Estimates = Float[np.ndarray, "draws p"]

_BISECTIONS = 50


def draw_states(equilibrium: Equilibrium, data: Panel, key: PRNGKeyArray) -> Array:
    return equilibrium.draw_states(data, key)


@eqx.filter_jit
def loadings(equilibrium: Equilibrium, years: tuple[float, ...], frequency: Frequency) -> Array:
    system = equilibrium.state_space(years, frequency)
    return jnp.column_stack([system.observation_intercept, system.design])


def function_bands(
    function: Callable[[Model], Any], fit: Fit, estimates: Estimates, level: float
) -> Bands:
    """Return bands for ``function``, leaving out with a warning any draw that is not finite."""
    tails = tail_probabilities(level)
    values, finite = evaluate_rows(function, fit.objective_function, estimates)
    usable = np.flatnonzero(finite)
    if len(usable) < 2:
        raise InputError("Bands need two draws at which the function is finite.")
    if failed := len(estimates) - len(usable):
        message = f"The function is not finite at {failed:,} of {len(estimates):,} draws."
        warnings.warn(message, EstimationWarning, stacklevel=3)
    kept = take_rows(values, usable)
    return bands_around(jax.tree.map(lambda leaf: leaf.mean(0), kept), kept, tails, failed)


def band_probabilities(level: float) -> dict[str, float]:
    lower, upper = tail_probabilities(level)
    return {"lower": lower, "median": 0.5, "upper": upper}


def band_table(
    draws: Float[np.ndarray, "draws rows columns"], level: float, index: pd.Index, columns: pd.Index
) -> pd.DataFrame:
    """The ``mean``, ``lower``, ``median`` and ``upper`` values, by (statistic, column)."""
    quantiles = {
        name: np.quantile(draws, p, axis=0) for name, p in band_probabilities(level).items()
    }
    return by_statistic({"mean": draws.mean(0), **quantiles}, index, columns)


def by_statistic(values: Mapping[str, Any], index: pd.Index, columns: pd.Index) -> pd.DataFrame:
    frames = {name: pd.DataFrame(value, index, columns) for name, value in values.items()}
    return pd.concat(frames, axis=1, names=["statistic"])


def mixture_quantile(means: np.ndarray, stds: np.ndarray, probability: float) -> np.ndarray:
    """Return a quantile of equally weighted normal mixtures, with components on the first axis."""
    lower, upper = (means - 10 * stds).min(0), (means + 10 * stds).max(0)
    for _ in range(_BISECTIONS):
        middle = (lower + upper) / 2
        below = ndtr((middle - means) / stds).mean(0) < probability
        lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
    return (lower + upper) / 2
