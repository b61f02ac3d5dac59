"""Table 6's regressions on long-run risks samples, against drawing their normals in NumPy."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.timing import Comparison, timed
from tsm_jax.runtime.cores import count_cores

_PERIODS, _REPLICATIONS = 168, 100_000
_NORMALS = 4 + _PERIODS * (4 + 5)  # A sample's first state, four shocks and five yields' errors.
_SAMPLES_A_CALL = 100


def run() -> Comparison:
    model = tsm.LongRunRisks.paper()

    def study(replications: int) -> tsm.MonteCarlo:
        result = tsm.monte_carlo(model, "regressions", replications, periods=_PERIODS)
        result.summary()
        return result

    _, first_run = timed(lambda: study(2))
    result, seconds = timed(lambda: study(_REPLICATIONS))
    _, baseline = timed(_draw_normals)
    last = _REPLICATIONS - 1
    sample = model.simulate(jax.random.fold_in(jax.random.key(0), last), _PERIODS)
    difference = np.abs(result.draws.to_numpy()[last] - _table_6(np.asarray(sample.yields))).max()
    each = seconds / _REPLICATIONS, baseline / _REPLICATIONS
    return Comparison("sample", *each, first_run + seconds, difference, 1e-8, _REPLICATIONS)


def _draw_normals() -> None:
    """On every core, as ours is."""

    def draw(seed: int) -> None:
        np.random.default_rng(seed).standard_normal((_SAMPLES_A_CALL, _NORMALS))

    with ThreadPoolExecutor(count_cores()) as threads:
        list(threads.map(draw, range(_REPLICATIONS // _SAMPLES_A_CALL)))


def _table_6(yields: np.ndarray) -> np.ndarray:
    """From quarterly yields at one to five years."""
    years = np.arange(1, 6)
    now, later = yields[:-4], yields[4:]
    returns = (years * now)[:, 1:] - (years * later)[:, :-1] - now[:, :1]
    rates = np.column_stack([np.ones(len(now)), now])
    factor = rates @ np.linalg.lstsq(rates, returns.mean(1))[0]
    expectations = [
        np.polyfit((now[:, n] - now[:, 0]) / n, later[:, n - 1] - now[:, n], 1)[0]
        for n in years[:-1]
    ]
    slopes, fits = np.polyfit(factor, returns, 1)[0], np.corrcoef(factor, returns.T)[0, 1:] ** 2
    return np.concatenate([yields.mean(0), yields.std(0, ddof=1), expectations, slopes, fits])
