"""Linear Gaussian state-space systems. NaN marks a missing observation everywhere."""

from tsm_jax.statespace.filtering import Filtered, kalman_filter
from tsm_jax.statespace.likelihood import log_likelihood
from tsm_jax.statespace.population import (
    Moments,
    Responses,
    impulse_responses,
    moments,
    variance_decomposition,
)
from tsm_jax.statespace.prediction import Forecast, Sample, forecast, simulate
from tsm_jax.statespace.smoothing import Smoothed, kalman_smoother, simulation_smoother
from tsm_jax.statespace.system import StateSpace

__all__ = [
    "Filtered",
    "Forecast",
    "Moments",
    "Responses",
    "Sample",
    "Smoothed",
    "StateSpace",
    "forecast",
    "impulse_responses",
    "kalman_filter",
    "kalman_smoother",
    "log_likelihood",
    "moments",
    "simulate",
    "simulation_smoother",
    "variance_decomposition",
]
