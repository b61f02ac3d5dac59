"""Scores of forecasts against their outcomes, and against the random walk."""

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from tsm_jax.inference.bands import tail_probabilities

ByOrigin = Float[np.ndarray, " origins"]

SCORES = (
    "forecasts",
    "rmse",
    "random_walk_rmse",
    "ratio",
    "bias",
    "dm_statistic",
    "dm_p_value",
    "log_score",
    "coverage",
)


def score(errors: ByOrigin, std: ByOrigin, changes: ByOrigin, horizon: int, level: float) -> list:
    """Return ``SCORES``, over the origins at which both forecasts' errors are known.

    ``errors`` are outcomes less the model's forecasts, and ``changes`` the random walk's errors.
    """
    width = special.ndtri(tail_probabilities(level)[1])
    known = np.isfinite(errors) & np.isfinite(changes)
    if not known.any():
        return [0, *[np.nan] * (len(SCORES) - 1)]
    test = diebold_mariano(errors**2 - changes**2, horizon)
    errors, std, changes = errors[known], std[known], changes[known]
    rmse, benchmark = np.sqrt(np.mean(errors**2)), np.sqrt(np.mean(changes**2))
    log_score = -np.mean(np.log(2 * np.pi * std**2) + (errors / std) ** 2) / 2
    ratio = rmse / benchmark if benchmark else np.nan
    coverage = np.mean(np.abs(errors) <= width * std)
    return [known.sum(), rmse, benchmark, ratio, errors.mean(), *test, log_score, coverage]


def diebold_mariano(differences: ByOrigin, horizon: int) -> tuple[float, float]:
    """Return the statistic and two-sided p-value for equal mean loss (Diebold and Mariano 1995).

    Loss differences are autocorrelated even one period ahead. So the variance of ``n`` of them is
    the mean square of their first ``ν = 0.4 n^(2/3)`` cosine transforms, and the statistic is
    Student's t with ``ν`` degrees of freedom (Lazarus, Lewis, Stock and Watson 2018). Missing
    differences are skipped. Both results are NaN if the differences are constant, or if there are
    fewer than four or no more than ``2 × horizon``.
    """
    known = differences[np.isfinite(differences)]
    if (count := len(known)) <= max(3, 2 * horizon) or not np.ptp(known):
        return np.nan, np.nan
    # Overlapping forecasts average out faster cycles, which would then understate the variance.
    terms = min(int(0.4 * np.cbrt(count**2)), count // horizon)
    transforms = fft.dct(known, norm="ortho")
    statistic = transforms[0] / np.sqrt(np.mean(transforms[1 : terms + 1] ** 2))
    return float(statistic), float(2 * special.stdtr(terms, -abs(statistic)))
