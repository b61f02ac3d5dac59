"""Compile what a job's later steps need on another core, while its search is compiled and run."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from tsm_jax.evaluation import decomposition_bands, statistics
from tsm_jax.inference.estimation import before_search
from tsm_jax.inference.persistence_bias import state_dynamics
from tsm_jax.inference.result import Fit
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.report import charts, paths
from tsm_jax.runtime.cores import count_cores
from tsm_jax.runtime.devices import on_accelerator, on_this_device
from tsm_jax.studies.resampling import simulated_tables


@contextlib.contextmanager
def rehearsing(*, bootstraps: bool) -> Iterator[None]:
    """Within this, a fit's starting values are put through a little of each later step.

    Their results and failures are dropped: the step itself reports any that the estimate has too.
    An accelerator's programs depend on the size of their batch, so nothing is rehearsed there.
    """

    def begin(start: Fit) -> None:
        # The job takes its steps from the other end, so the two meet in the middle.
        for step in (_bands, _states, *[_samples] * bootstraps, _check):
            background.submit(on_this_device(step), start)

    background = ThreadPoolExecutor(1)
    token = before_search.set(None if on_accelerator() or count_cores() < 2 else begin)
    try:
        yield
    finally:
        before_search.reset(token)
        background.shutdown(cancel_futures=True)


def _bands(start: Fit) -> None:
    years = charts.nearest_ten_years(start.data.maturities)
    decomposition_bands.compile_default_bands(start, years, paths.PREMIUM_DRAWS)


def _states(start: Fit) -> None:
    state_dynamics(start.equilibrium, start.data, start.objective_function.gaps)
    start.equilibrium.smoothed_states(start.data)


def _samples(start: Fit) -> None:
    simulated_tables(start, 0, np.zeros(1, int))


def _check(start: Fit) -> None:
    chosen = statistics.choose_statistics(start, start.equilibrium)[0]
    statistics.simulate_statistics(chosen, start, start.equilibrium, None, seeded_key(0), 1)
