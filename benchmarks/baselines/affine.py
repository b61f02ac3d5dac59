"""The affine model with diagonal risk-neutral dynamics, on statsmodels' filter."""

import numpy as np
from scipy import linalg, optimize

from benchmarks.baselines import kalman

_INVALID = 1e10
_LOWER = np.tril_indices(3)


def matrices(vector: np.ndarray, weights: np.ndarray, months: np.ndarray) -> dict[str, np.ndarray]:
    """The system at the 23 parameters, which are in the order of a fit's covariance."""
    eigenvalues, drift, intercept, transition, lower, noise = np.split(vector, [3, 4, 7, 16, 22])
    shocks = np.zeros((3, 3))
    shocks[_LOWER] = lower
    exposures = (1 - eigenvalues ** np.arange(months.max() + 1)[:, None]) / (1 - eigenvalues)
    latent = exposures[months] / months[:, None]
    rotation = np.linalg.inv(weights @ latent)
    forwards = exposures[:, 0] * drift - ((exposures @ (rotation @ shocks)) ** 2).sum(1) / 24
    level, design = forwards.cumsum()[months - 1] / months, latent @ rotation
    return {
        "obs_intercept": level - design @ (weights @ level),
        "design": design,
        "obs_cov": noise**2 * np.eye(len(months)),
        "transition": transition.reshape(3, 3),
        "state_intercept": intercept,
        "state_cov": shocks @ shocks.T,
    }


def simulate_states(system: dict, periods: int, generator: np.random.Generator) -> np.ndarray:
    transition, intercept, noise = (
        system[n] for n in ("transition", "state_intercept", "state_cov")
    )
    mean = np.linalg.solve(np.eye(3) - transition, intercept)
    state = generator.multivariate_normal(mean, linalg.solve_discrete_lyapunov(transition, noise))
    states = generator.multivariate_normal(intercept, noise, periods)
    for period in range(periods):
        state = states[period] = transition @ state + states[period]
    return states


def simulate(system: dict, periods: int, generator: np.random.Generator) -> np.ndarray:
    errors = generator.normal(0, system["obs_cov"][0, 0] ** 0.5, (periods, len(system["design"])))
    states = simulate_states(system, periods, generator)
    return system["obs_intercept"] + states @ system["design"].T + errors


def refit(
    start: np.ndarray,
    scaling: np.ndarray,
    weights: np.ndarray,
    months: np.ndarray,
    yields: np.ndarray,
) -> float:
    """The log-likelihood at the maximum nearest to ``start``. ``scaling`` preconditions it."""
    state_space = kalman.make_filter(yields, 3)

    def loss(position: np.ndarray) -> float:
        system = matrices(start + scaling @ position, weights, months)
        if np.abs(np.linalg.eigvals(system["transition"])).max() >= 1:
            return _INVALID
        return -kalman.log_likelihood(state_space, **system)

    options = {"eps": 1e-5, "gtol": 1e-3}
    return -optimize.minimize(loss, np.zeros(len(start)), method="BFGS", options=options).fun
