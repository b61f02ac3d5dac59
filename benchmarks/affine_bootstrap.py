"""Simulate and refit the three-factor affine model, on 216 months of 7 yields with errors."""

import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import affine
from benchmarks.bootstraps import Replicate, compare, own_coordinates
from benchmarks.timing import Comparison
from tsm_jax.core.bonds import whole_months

_PERIODS = 216


def run() -> Comparison:
    return compare(tsm.Affine.paper(), _PERIODS, _baseline)


def _baseline(fit: tsm.Fit) -> Replicate:
    (start, scaling), generator = own_coordinates(fit), np.random.default_rng(0)
    layout = np.asarray(fit.model.settings["weights"]), whole_months(fit.data.maturities)
    system = affine.matrices(start, *layout)

    def replicate(yields: np.ndarray) -> float:
        affine.simulate(system, _PERIODS, generator)
        return affine.refit(start, scaling, *layout, yields)

    return replicate
