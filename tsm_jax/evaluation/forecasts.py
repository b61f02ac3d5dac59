"""Forecast intervals that allow for the parameters, as mixtures of normal distributions."""

import statistics
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import require_count
from tsm_jax.evaluation.parameter_draws import parameter_draws
from tsm_jax.inference.bands import (
    MAX_HORIZON,
    includes,
    mixture_quantile,
    over_equilibria,
    tail_probabilities,
)
from tsm_jax.runtime.execution import warn_of
from tsm_jax.runtime.program_cache import cached_filter_jit

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

UNKNOWNS = "future shocks, measurement error, the last state"


def forecast(
    fit: "Fit", horizon: int, maturities: Maturities | None, level: float, parameters: Any
) -> pd.DataFrame:
    """Return the table of ``Fit.forecast``."""
    require_count("horizon", horizon, 1, MAX_HORIZON)
    tail_probabilities(level)
    data, horizon = fit.require_yields(), int(horizon)
    years = data.maturities if maturities is None else in_years(maturities)
    own = fit.equilibrium.forecast_yields(data, horizon, years)
    rows, source, doubts = parameter_draws(fit, parameters)
    drawn = None
    if source:
        drawn = over_equilibria(
            lambda solved, _: _ahead(solved, data, horizon, years), fit.objective_function, rows
        )
    dates = pd.period_range(data.dates[-1] + 1, periods=horizon, name="date")
    frames = {n: pd.DataFrame(v, dates, years) for n, v in intervals(own, drawn, level).items()}
    table = pd.concat(frames, axis=1, names=["statistic", "maturity"])
    table.attrs.update(kind=data.kind, includes=includes(source or None, UNKNOWNS), warnings=doubts)
    warn_of(doubts, stacklevel=5)
    return table


def intervals(own: Any, drawn: Any, level: float) -> dict[str, np.ndarray]:
    """Return ``mean``, ``std``, ``lower`` and ``upper``, from means and standard deviations.

    ``own`` has those at the estimate, and ``drawn`` those of each draw, if there are any. The mean
    is always the estimate's, and ``std`` is the root mean square of its error.
    """
    (mean, std), tails = map(np.asarray, own), tail_probabilities(level)
    if drawn is None:
        lower, upper = (mean + statistics.NormalDist().inv_cdf(tail) * std for tail in tails)
    else:
        means, stds = drawn
        std = np.sqrt(((means - mean) ** 2 + stds**2).mean(0))
        # Something that a scenario fixes has no spread.
        lower, upper = (mixture_quantile(means, np.maximum(stds, 1e-15), tail) for tail in tails)
    return {"mean": mean, "std": std, "lower": lower, "upper": upper}


@cached_filter_jit
def _ahead(solved: Equilibrium, data: Panel, horizon: int, years: tuple[float, ...]) -> tuple:
    return solved.forecast_yields(data, horizon, years)
