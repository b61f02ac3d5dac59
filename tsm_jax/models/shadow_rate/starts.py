"""Starting values from regressions that ignore the bound."""

import itertools
from typing import Any

import numpy as np

from tsm_jax.core.bonds import averaging, whole_months
from tsm_jax.core.factors import filled, stationary_start
from tsm_jax.data.calendar import PERIODS_A_YEAR
from tsm_jax.data.panel import Panel

_FIRST = (0.999, 0.997, 0.993, 0.985)
_SECOND = (0.975, 0.96, 0.94, 0.91, 0.86)
_LEVELS = (0.0, 0.15)  # The range of the shadow rate's risk-neutral mean.


def data_starts(data: Panel) -> list[dict[str, Any]]:
    """Return parameter values for each pair of eigenvalues on a grid, the best fit first.

    Each date's rates are regressed on the loadings of the three factors, and the factors so found
    give the dynamics.
    """
    months, rates = whole_months(data.maturities), filled(data)
    ahead, seen = np.arange(months.max() + 1), ~np.isnan(rates).any(1)
    weights = np.eye(len(ahead))[months]
    if data.kind == "zero":
        ahead, weights = ahead[:-1], averaging(data.maturities)
    starts = []
    for first, second in itertools.product(_FIRST, _SECOND):
        loadings = (
            weights @ np.array([first**ahead, second**ahead, ahead * second ** (ahead - 1.0)]).T
        )
        projection = np.linalg.pinv(loadings)
        unexplained = np.eye(len(months)) - loadings @ projection
        effect = unexplained.sum(1)
        level = np.clip(effect @ rates[seen].mean(0) / (effect @ effect), *_LEVELS)
        errors = (rates[seen] - level) @ unexplained
        noise = np.sqrt((errors**2).sum(1).mean() / (len(months) - 3))
        dynamics = stationary_start(
            (rates - level) @ projection.T, 12 // PERIODS_A_YEAR[data.frequency]
        )
        starts.append({"eigenvalues": [first, second], "level": level, "noise": noise} | dynamics)
    return sorted(starts, key=lambda start: start["noise"])
