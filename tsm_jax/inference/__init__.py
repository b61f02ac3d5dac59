"""Estimation, written once for every model.

Searches move in *free coordinates*, which map each parameter's range onto the real line. For a
positive parameter that is its logarithm, so one *free unit* is a factor of e. A *warm* solve starts
from the equilibrium at a nearby point, and a *cold* solve starts from scratch. The *slack* of a
soft bound is the distance inside it, which is negative past the bound.
"""

from tsm_jax.inference import direct, matching  # noqa: F401  Each registers an estimator.
