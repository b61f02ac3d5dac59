"""The habitat posterior on 143 months of 8 yields: time over the smallest bulk ESS."""

import sys
import warnings

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import habitat_metropolis
from benchmarks.baselines.habitat import FREE
from benchmarks.timing import Comparison, timed
from tsm_jax.runtime.cores import count_cores
from tsm_jax.sampling.diagnostics import diagnose

_PERIODS, _CHAINS = 143, 4
_BASELINE_WARMUP, _BASELINE_BLOCK, _BASELINE_MOST = 1000, 2000, 20_000  # Steps of each chain.
_SMALLEST_ESS = 100


def run() -> Comparison:
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    model, key = tsm.Habitat.paper(), jax.random.key(1)
    data = model.simulate(jax.random.key(0), _PERIODS)
    fit, first_fit = timed(lambda: tsm.fit(model, data))
    _, first_run = timed(lambda: tsm.sample(fit, key=key, warmup=0, draws=10, progress=False))
    posterior, seconds = timed(lambda: tsm.sample(fit, key=key, chains=_CHAINS, progress=False))
    draws = posterior.draws[FREE].to_numpy().reshape(_CHAINS, -1, len(FREE))

    chains = habitat_metropolis.Chains(
        fit.params,
        fit.covariance.loc[FREE, FREE].to_numpy(),
        np.ravel(fit.model.solve().risk_matrix),
        np.array(data.maturities),
        np.asarray(data.yields),
        chains=_CHAINS,
        seed=0,
    )
    # The baseline's warm-up is not timed, since a run with our ESS would make it negligible.
    chains.warm_up(_BASELINE_WARMUP)
    theirs, baseline = timed(lambda: chains.draw(2 * _BASELINE_BLOCK))
    # A long stay in the tail of small a_alpha can halve the ESS, so no fixed length is reliable.
    while not _smallest_ess(theirs) > _SMALLEST_ESS and theirs.shape[1] < _BASELINE_MOST:
        more, longer = timed(lambda: chains.draw(_BASELINE_BLOCK))
        theirs, baseline = np.concatenate([theirs, more], axis=1), baseline + longer
    print(f"The baseline's smallest bulk ESS is {_smallest_ess(theirs):.0f}", file=sys.stderr)
    return compare(draws, seconds, theirs, baseline, first_fit + first_run + seconds)


def compare(
    ours: np.ndarray, seconds: float, theirs: np.ndarray, baseline: float, first_run: float
) -> Comparison:
    """Return the times per effective draw, and the largest gap in Monte Carlo standard errors.

    Draws are by chain, draw and parameter. The gaps are in each parameter's mean, and in the share
    of its draws between our quartiles, which measures the spread.
    """
    our_ess, their_ess = _smallest_ess(ours), _smallest_ess(theirs)
    if not (our_ess > _SMALLEST_ESS and their_ess > _SMALLEST_ESS):
        raise RuntimeError(
            f"The smallest bulk ESS is {our_ess:.0f} for us and {their_ess:.0f} for the baseline. "
            f"A comparison needs both above {_SMALLEST_ESS}, so take more draws."
        )
    lower, upper = np.quantile(ours, [0.25, 0.75], axis=(0, 1))
    first, second = (np.dstack([each, (lower < each) & (each < upper)]) for each in (ours, theirs))
    errors = np.hypot(diagnose(first)["nse"], diagnose(second)["nse"])
    return Comparison(
        "unit of ESS",
        seconds / our_ess,
        baseline / their_ess / count_cores(),  # As if it used every core perfectly.
        first_run,
        float((np.abs(first.mean((0, 1)) - second.mean((0, 1))) / errors).max()),
        4.0,
        our_ess,
    )


def _smallest_ess(draws: np.ndarray) -> float:
    return float(diagnose(draws)["ess_bulk"].min())
