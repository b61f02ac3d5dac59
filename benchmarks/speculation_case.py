"""What the speculation jobs share: Table 1, and 620 months of 5 yields drawn from it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import tsm_jax as tsm
from benchmarks.baselines import speculation
from benchmarks.timing import in_turns, timed

MODEL = tsm.Speculation.paper()
PARAMS = {name: np.asarray(value) for name, value in MODEL.params.items()}

_PERIODS = 620


def sample() -> tsm.Panel:
    return MODEL.simulate(jax.random.key(0), _PERIODS)


def baseline_likelihood(data: tsm.Panel, params: speculation.Params = PARAMS) -> float:
    return speculation.log_likelihood(params, np.array(data.maturities), np.asarray(data.yields))


def race(
    ours: Callable[[], Any], baseline: Callable[[], Any]
) -> tuple[Any, float, Any, float, float]:
    """Our result and time; the baseline's, with BLAS threads or not; and our first run's time."""

    def finished() -> Any:
        return jax.block_until_ready(ours())

    _, first_run = timed(finished)
    (result, seconds), (expected, threaded) = in_turns(finished, baseline, rounds=5, repeats=5)
    with threadpool_limits(1, "blas"):
        alone = timed(baseline, repeats=5)[1]
    return result, seconds, expected, min(threaded, alone), first_run
