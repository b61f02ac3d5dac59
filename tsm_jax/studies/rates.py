"""Simulated p-values, rates of rejection and coverage, with Monte Carlo standard errors.

By the warp-speed method (Giacomini, Politis and White 2013) each sample gives one bootstrap draw.
Pooled, these stand in for the bootstrap distribution of every sample.
"""

from collections.abc import Callable

import numpy as np

from tsm_jax.studies.summaries import Draws, mean_with_error

_RESAMPLES = 200


def p_value(observed: float, draws: Draws) -> tuple[float, float]:
    """Return ``(1 + #{draws ≥ observed}) / (1 + B)`` over ``B`` finite draws, and its error."""
    count = int(np.isfinite(draws).sum())
    share = (1 + int((draws >= observed).sum())) / (1 + count) if count else np.nan
    return share, float(np.sqrt(share * (1 - share) / max(count, 1)))


def rejections(statistics: Draws, critical: Draws | float, size: float) -> dict[str, float]:
    """Return the share above a critical value, or above the quantile ``1 − size`` of draws."""
    if np.ndim(critical):
        count, *rate = _rate(lambda s, null: s > np.quantile(null, 1 - size), statistics, critical)
        usable = np.asarray(critical)[np.isfinite(statistics + critical)]
        critical = np.quantile(usable, 1 - size) if count else np.nan
    else:
        known = statistics[np.isfinite(statistics)]
        count, *rate = len(known), *mean_with_error(1.0 * (known > critical))
    return {"count": count, "critical": float(critical), "rate": rate[0], "rate_mcse": rate[1]}


def coverage(
    errors: Draws, second_errors: Draws, tails: tuple[float, float], method: str
) -> dict[str, float]:
    """Return the share of intervals that hold the truth.

    With ``q`` the quantiles of the bootstrap's errors, a percentile interval is ``estimate + q``,
    and a basic one is ``estimate − q``.
    """

    def covers(errors: Draws, second: Draws) -> np.ndarray:
        lower, upper = np.quantile(second, tails)
        needed = errors if method == "basic" else -errors
        return (lower <= needed) & (needed <= upper)

    figures = _rate(covers, errors, second_errors)
    return dict(zip(("count", "coverage", "coverage_mcse"), figures, strict=True))


def _rate(event: Callable[..., np.ndarray], *columns: Draws | float) -> tuple[int, float, float]:
    """The count, the rate and its error. Resampling the pairs includes the quantiles' errors."""
    pairs = np.array(columns)
    pairs = pairs.compress(np.isfinite(pairs).all(0), axis=1)
    if (count := pairs.shape[1]) < 2:
        return count, np.nan, np.nan
    random = np.random.default_rng(0)
    again = [event(*pairs[:, random.integers(count, size=count)]).mean() for _ in range(_RESAMPLES)]
    return count, event(*pairs).mean(), np.std(again, ddof=1)
