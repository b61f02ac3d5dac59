"""Simulate and refit the long-run risks model, on 168 quarters drawn at the paper's values."""

from functools import partial

import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import long_run_risks
from benchmarks.bootstraps import Replicate, compare, free_scaling
from benchmarks.timing import Comparison
from tsm_jax.models.long_run_risks.measurement import SERIES

_PERIODS = 168


def run() -> Comparison:
    return compare(tsm.LongRunRisks.paper(), _PERIODS, _baseline)


def _baseline(fit: tsm.Fit) -> Replicate:
    params, names, generator = fit.params, list(fit.covariance.index), np.random.default_rng(0)
    scaling = free_scaling(fit, partial(long_run_risks.to_free, names=names))
    twice = {name: np.full(2, value) for name, value in params.items()}
    columns = [*range(5), *(5 + sorted(SERIES).index(name) for name in SERIES)]

    def replicate(table: np.ndarray) -> float:
        long_run_risks.simulate(twice, _PERIODS, generator)
        return long_run_risks.refit(params, names, scaling, table[:, columns])

    return replicate
