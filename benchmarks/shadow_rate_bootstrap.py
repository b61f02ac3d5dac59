"""Simulate and refit the shadow-rate model, on 288 months of 7 forward rates."""

import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import shadow_rate
from benchmarks.bootstraps import Replicate, compare, own_coordinates
from benchmarks.timing import Comparison
from tsm_jax.core.bonds import whole_months

_PERIODS = 288


def run() -> Comparison:
    return compare(tsm.ShadowRate.paper(), _PERIODS, _baseline)


def _baseline(fit: tsm.Fit) -> Replicate:
    (start, scaling), generator = own_coordinates(fit), np.random.default_rng(0)
    months = whole_months(fit.data.maturities)
    system = shadow_rate.systems(start[None], months)

    def replicate(forwards: np.ndarray) -> float:
        shadow_rate.simulate(system, _PERIODS, generator)
        return shadow_rate.refit(start, scaling, months, forwards)

    return replicate
