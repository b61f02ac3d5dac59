"""The three-factor habitat model by eigenvalues and quadrature, fitted by SciPy's L-BFGS.

Its persistent errors are states of statsmodels' filter.
"""

import contextlib
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from benchmarks.baselines import habitat, kalman

Params = dict[str, np.ndarray]

_STEP = 1 / 12
_INVALID = 1e10


def solve(params: Params, maturities: np.ndarray, guess: np.ndarray) -> tuple | None:
    """The matrices of the enlarged state-space system, and ``M``; None if there is no root."""
    (kappa_beta,), (sigma_beta,), (beta_bar,) = (
        params[name] for name in ("kappa_beta", "sigma_beta", "beta_bar")
    )
    drift = np.diag([params["kappa_r"], params["kappa_target"], kappa_beta])
    drift[0, 1] = -params["kappa_r"]
    first, second, partial = params["rho"]
    third = first * second + partial * np.sqrt((1 - first**2) * (1 - second**2))
    correlation = np.array([[1, first, second], [first, 1, third], [second, third, 1]])
    stds = np.array([params["sigma_r"], params["sigma_target"], sigma_beta])
    covariance = np.outer(stds, stds) * correlation
    mean = np.array([params["r_bar"], params["r_bar"], beta_bar])
    solution = None
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):  # A long step.
        solution = habitat.price(params, drift, covariance, mean, maturities, guess)
    if solution is None:
        return None
    intercept, design, risk = solution

    transition, identity = linalg.expm(-_STEP * drift), np.eye(len(maturities))
    stationary = linalg.solve_continuous_lyapunov(drift, covariance)
    persistence = params["error_persistence"]
    matrices = {
        "obs_intercept": intercept,
        "design": np.hstack([design, identity]),
        "transition": linalg.block_diag(transition, persistence * identity),
        "state_intercept": np.pad(mean - transition @ mean, (0, len(maturities))),
        "state_cov": linalg.block_diag(
            stationary - transition @ stationary @ transition.T,
            (1 - persistence**2) * params["sigma_yield"] ** 2 * identity,
        ),
    }
    return matrices, risk


def simulate(matrices: dict, periods: int, generator: np.random.Generator) -> np.ndarray:
    transition, intercept, noise = (
        matrices[name] for name in ("transition", "state_intercept", "state_cov")
    )
    mean = np.linalg.solve(np.eye(len(noise)) - transition, intercept)
    state = generator.multivariate_normal(mean, linalg.solve_discrete_lyapunov(transition, noise))
    states = generator.multivariate_normal(intercept, noise, periods)
    for period in range(periods):
        state = states[period] = transition @ state + states[period]
    return matrices["obs_intercept"] + states @ matrices["design"].T


def refit(
    params_at: Callable[[np.ndarray], Params],
    log_prior: Callable[[Params], float],
    size: int,
    risk: np.ndarray,
    maturities: np.ndarray,
    yields: np.ndarray,
) -> float:
    """The log posterior at the mode nearest to ``params_at(0)``. Solves are warm-started."""
    state_space = kalman.make_filter(yields, 3 + len(maturities))

    def loss(position: np.ndarray) -> float:
        nonlocal risk
        solution = solve(params := params_at(position), maturities, risk)
        if solution is None:
            return _INVALID
        risk = solution[1]
        return -kalman.log_likelihood(state_space, **solution[0]) - log_prior(params)

    options = {"eps": 1e-5, "ftol": 1e-10, "gtol": 1e-3}
    return -optimize.minimize(loss, np.zeros(size), method="L-BFGS-B", options=options).fun
