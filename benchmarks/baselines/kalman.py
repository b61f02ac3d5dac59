"""The Gaussian log-likelihood by statsmodels' compiled filter."""

from typing import Any

import numpy as np
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter


def make_filter(observations: np.ndarray, states: int) -> KalmanFilter:
    """A filter for these data, to reuse across parameters, with a stationary start."""
    kalman = KalmanFilter(observations.shape[1], states, selection=np.eye(states))
    kalman.bind(np.ascontiguousarray(observations))
    kalman.initialize_stationary()
    kalman.filter_univariate = True  # The quickest of its methods on these systems.
    return kalman


def log_likelihood(kalman: KalmanFilter, **matrices: Any) -> float:
    """The matrices take the names that statsmodels gives them."""
    for name, matrix in matrices.items():
        kalman[name] = matrix
    return kalman.loglike()
