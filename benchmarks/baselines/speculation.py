"""Appendix B of Barillas and Nimark (2016) by plain iteration on dense matrices."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from benchmarks.baselines import kalman

Params = dict[str, np.ndarray]

_MONTHS = 60
_TOLERANCE = 1e-10
_MAX_STEPS = 2000


class Hierarchy(NamedTuple):
    """``X' = M X + N e`` and ``y = B X + R e``; ``P`` is a trader's error covariance."""

    M: np.ndarray
    N: np.ndarray
    B: np.ndarray
    R: np.ndarray
    P: np.ndarray


def solve(params: Params, order: int = 40) -> Hierarchy:
    """From full information. Orders above the last equal it."""
    factors = len(params["f"])
    size, months = factors * (order + 1), np.arange(1, _MONTHS + 1)[:, None]
    M = np.zeros((size, size))
    M[:, :factors] = np.tile(np.diag(params["f"]), (order + 1, 1))
    N = np.tile(np.pad(params["C"], ((0, 0), (0, _MONTHS - 1))), (order + 1, 1))
    R = params["sigma_v"] * np.pad(np.eye(_MONTHS - 1), ((1, 0), (factors, 0)))
    P, rates = np.zeros((size, size)), np.zeros((_MONTHS, size))
    rates[0, :factors] = 1
    own_noise = np.diag(np.pad(params["q"] ** 2, (0, _MONTHS)))

    def raise_order(matrix: np.ndarray) -> np.ndarray:
        raised = np.zeros_like(matrix)
        raised[:, factors:] = matrix[:, :-factors]
        raised[:, -factors:] += matrix[:, -factors:]
        return raised

    for _ in range(_MAX_STEPS):
        pricing = raise_order(M)
        for month in range(1, _MONTHS):
            rates[month] = rates[month - 1] @ pricing
        B = rates.cumsum(0) / months
        lagged, impact = np.vstack([M[:factors], B @ M]), np.vstack([N[:factors], B @ N + R])
        spread = P @ lagged.T
        variance = linalg.cho_factor(lagged @ spread + impact @ impact.T + own_noise)
        covariance = M @ spread + N @ impact.T
        gain = linalg.cho_solve(variance, covariance.T).T
        learnt = gain @ lagged
        error = M @ P @ M.T + N @ N.T - gain @ covariance.T
        following = (
            np.vstack([M[:factors], (raise_order(M - learnt) + learnt)[:-factors]]),
            np.vstack([N[:factors], (gain @ impact)[:-factors]]),
            (error + error.T) / 2,
        )
        pairs = zip(following, (M, N, P), strict=True)
        if all(np.abs(new - old).max() <= _TOLERANCE * np.abs(new).max() for new, old in pairs):
            return Hierarchy(M, N, B, R, P)
        M, N, P = following
    raise RuntimeError("The baseline's hierarchy did not converge.")


def log_likelihood(params: Params, maturities: np.ndarray, yields: np.ndarray) -> float:
    """The observed yields' supply shocks join the state, since they also move it."""
    M, N, B, R, P = solve(params)
    rows, months = np.round(12 * maturities).astype(int) - 1, np.arange(1, _MONTHS + 1)
    ahead, impact = B @ M, B @ N + R
    risk = (ahead @ P @ ahead.T + impact @ impact.T)[:-1, :-1]
    risk *= np.outer(months[:-1], months[:-1]) / 144
    premia = risk @ (params["mu"] * params["lam"] ** months[1:]) - np.diag(risk) / 2
    means = params["delta0"] + 12 * np.append(0, premia).cumsum() / months
    shocks = np.vstack([N, R[rows]])
    return kalman.log_likelihood(
        kalman.make_filter(yields, len(shocks)),
        transition=np.pad(M, (0, len(rows))),
        state_cov=shocks @ shocks.T,
        design=np.hstack([B[rows], np.eye(len(rows))]),
        obs_intercept=means[rows],
    )
