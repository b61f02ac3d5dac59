"""Bands for the parts of a yield."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.inference.result import Fit, seeded_key, side_by_side, tail_probabilities


def decomposition_bands(
    fit: Fit, maturities: Maturities | None, level: float, draws: int, seed: int, parameters: Any
) -> pd.DataFrame:
    """Return the table of ``Fit.decompose_bands``."""
    lower, upper = tail_probabilities(level)
    years = fit.data.maturities if maturities is None else in_years(maturities)
    parts = fit.equilibrium.draw_decomposition(fit.data, seeded_key(seed), draws, years)

    def quantile(probability: float) -> pd.DataFrame:
        values = {name: np.quantile(part, probability, axis=0) for name, part in parts.items()}
        return side_by_side(values, "component", fit.data.dates, years)

    frames = {"lower": quantile(lower), "median": quantile(0.5), "upper": quantile(upper)}
    return pd.concat(frames, axis=1, names=["statistic"])
