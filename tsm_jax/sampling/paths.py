"""Functions of the solved model over posterior draws, and their bands as tables."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.data.calendar import Frequency
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.runtime.program_cache import cached_filter_jit


@cached_filter_jit
def loadings(equilibrium: Equilibrium, years: tuple[float, ...], frequency: Frequency) -> Array:
    system = equilibrium.state_space(years, frequency)
    return jnp.column_stack([system.observation_intercept, system.design])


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
