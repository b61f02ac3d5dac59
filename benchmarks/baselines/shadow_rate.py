"""Wu and Xia's extended Kalman filter in NumPy, for all finite differences in one pass."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from benchmarks.baselines.affine import simulate_states

_BOUND = 0.0025
_FIRST_COVARIANCE = np.diag([0.01, 0.01, 0.01 / 144])
_STEP = 1e-5
_LOWER = np.tril_indices(3)


class Systems(NamedTuple):
    """Each has a row for each vector of parameters."""

    intercept: np.ndarray
    transition: np.ndarray
    state_noise: np.ndarray
    level: np.ndarray
    slopes: np.ndarray
    std: np.ndarray
    noise: np.ndarray

    def rates(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The forward rates at these column vectors, and their slopes in the shadow rates."""
        z = (self.level + self.slopes @ states - _BOUND) / self.std
        probability, density = special.ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        return _BOUND + self.std * (z * probability + density), probability


def systems(vectors: np.ndarray, months: np.ndarray) -> Systems:
    """Each row has the 22 parameters, in the order of a fit's covariance."""
    first, second, level, intercept, transition, lower, noise = np.hsplit(
        vectors, [1, 2, 3, 6, 15, 21]
    )
    shocks, ahead = np.zeros((len(vectors), 3, 3)), np.arange(months.max() + 1.0)
    shocks[:, *_LOWER] = lower
    slopes = np.stack([first**ahead, second**ahead, ahead * second ** (ahead - 1)], -1)
    exposures = slopes @ shocks
    convexity = (exposures.cumsum(1)[:, months - 1] ** 2).sum(-1) / 24
    return Systems(
        intercept[..., None],
        transition.reshape(-1, 3, 3),
        shocks @ shocks.mT,
        (level - convexity)[..., None],
        slopes[:, months],
        np.sqrt((exposures**2).sum(-1).cumsum(1)[:, months - 1, None]),
        noise[..., None] ** 2,
    )


def log_likelihoods(system: Systems, forwards: np.ndarray) -> np.ndarray:
    """The update is in information form, so each date solves with a matrix of three rows."""
    count, identity = len(system.noise), np.eye(3)
    mean, covariance = np.zeros((count, 3, 1)), _FIRST_COVARIANCE
    total = forwards.size * np.log(2 * np.pi * system.noise[:, 0, 0])
    for observed in forwards[..., None]:
        expected, probability = system.rates(mean)
        design, error = probability * system.slopes, observed - expected
        weighted = design.mT / system.noise
        spread, signal = identity + covariance @ (weighted @ design), weighted @ error
        covariance = np.linalg.solve(spread, covariance)
        change = covariance @ signal
        total += np.log(np.linalg.det(spread))
        total += (error.mT @ (error - design @ change) / system.noise)[:, 0, 0]
        mean = system.intercept + system.transition @ (mean + change)
        covariance = system.transition @ covariance @ system.transition.mT + system.state_noise
    return -total / 2


def simulate(system: Systems, periods: int, generator: np.random.Generator) -> np.ndarray:
    dynamics = {
        "transition": system.transition[0],
        "state_intercept": system.intercept[0, :, 0],
        "state_cov": system.state_noise[0],
    }
    rates = system.rates(simulate_states(dynamics, periods, generator)[..., None])[0][..., 0]
    return generator.normal(rates, system.noise[0] ** 0.5)


def refit(
    start: np.ndarray, scaling: np.ndarray, months: np.ndarray, forwards: np.ndarray
) -> float:
    """The log-likelihood at the maximum nearest to ``start``. ``scaling`` preconditions it."""
    moves = _STEP * np.eye(len(start) + 1, len(start), -1)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        values = log_likelihoods(systems(start + (position + moves) @ scaling.T, months), forwards)
        return -values[0], (values[0] - values[1:]) / _STEP

    zeros, options = np.zeros(len(start)), {"gtol": 1e-3}
    return -optimize.minimize(loss, zeros, jac=True, method="BFGS", options=options).fun
