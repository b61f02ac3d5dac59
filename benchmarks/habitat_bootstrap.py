"""Simulate and refit the habitat model, on 143 months of 8 yields drawn at the paper's values."""

import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import habitat
from benchmarks.bootstraps import Replicate, compare, free_scaling
from benchmarks.timing import Comparison

_PERIODS = 143


def run() -> Comparison:
    return compare(tsm.Habitat.paper(), _PERIODS, _baseline)


def _baseline(fit: tsm.Fit) -> Replicate:
    params, maturities = fit.params, np.array(fit.data.maturities)
    risk = np.ravel(fit.equilibrium.warm_start)
    scaling = free_scaling(fit, habitat.to_free)
    matrices, generator = habitat.solve(params, maturities, risk)[0], np.random.default_rng(0)  # type: ignore

    def replicate(yields: np.ndarray) -> float:
        habitat.simulate(matrices, _PERIODS, generator)
        return habitat.refit(params, risk, scaling, maturities, yields)[1]

    return replicate
