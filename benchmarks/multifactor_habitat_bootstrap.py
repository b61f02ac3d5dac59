"""Simulate and refit the three-factor habitat model, on 276 months of 6 yields.

The errors persist, and each estimate is the posterior mode, as they are by default.
"""

import math
from typing import Any

import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import multifactor_habitat
from benchmarks.bootstraps import Replicate, compare, own_coordinates
from benchmarks.timing import Comparison
from tsm_jax.priors import LogNormal, Normal

_PERIODS = 276


def run() -> Comparison:
    return compare(tsm.MultifactorHabitat.paper(), _PERIODS, _baseline)


def _baseline(fit: tsm.Fit) -> Replicate:
    params = {name: np.asarray(value) for name, value in fit.params.items()}
    (estimates, root), sizes = own_coordinates(fit), [params[name].size for name in fit.free]
    kinds = np.repeat([type(fit.priors[name]).__name__ for name in fit.free], sizes)
    positive, bounded = kinds == "LogNormal", kinds == "Correlation"
    start, slopes = estimates.copy(), np.ones_like(estimates)
    start[positive], slopes[positive] = np.log(estimates[positive]), estimates[positive]
    start[bounded], slopes[bounded] = np.arctanh(estimates[bounded]), 1 - estimates[bounded] ** 2

    def params_at(position: np.ndarray) -> dict[str, np.ndarray]:
        values = start + root @ position / slopes
        values[positive], values[bounded] = np.exp(values[positive]), np.tanh(values[bounded])
        parts = zip(fit.free, np.split(values, np.cumsum(sizes)[:-1]), strict=True)
        return params | {name: part.reshape(params[name].shape) for name, part in parts}

    def log_prior(values: dict[str, np.ndarray]) -> float:
        return sum(_log_density(p, x) for n, p in fit.priors.items() for x in values[n].flat)

    maturities, risk = np.array(fit.data.maturities), np.ravel(fit.equilibrium.warm_start)
    matrices = multifactor_habitat.solve(params, maturities, risk)[0]  # type: ignore[index]
    generator = np.random.default_rng(0)

    def replicate(yields: np.ndarray) -> float:
        multifactor_habitat.simulate(matrices, _PERIODS, generator)
        return multifactor_habitat.refit(params_at, log_prior, len(start), risk, maturities, yields)

    return replicate


def _log_density(prior: Any, value: float) -> float:
    """Written out, because ``scipy.stats`` would take much of the baseline's time."""
    if isinstance(prior, LogNormal):
        normal = Normal(math.log(prior.median), prior.log_std)
        return _log_density(normal, math.log(value)) - math.log(value)
    if isinstance(prior, Normal):
        return -(((value - prior.mean) / prior.std) ** 2 + math.log(math.tau * prior.std**2)) / 2
    constant = math.lgamma(prior.a + 0.5) - math.lgamma(prior.a) - math.log(math.pi) / 2
    return constant + (prior.a - 1) * math.log1p(-(value**2))
