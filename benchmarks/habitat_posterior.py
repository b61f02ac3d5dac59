"""The habitat posterior on 143 months of 8 yields: time over the smallest bulk ESS."""

import warnings

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import habitat, habitat_gibbs
from benchmarks.timing import Comparison, timed
from tsm_jax.numerics.batching import count_cores
from tsm_jax.sampling.diagnostics import diagnose

_PERIODS, _CHAINS = 143, 4
_BASELINE_WARMUP, _BASELINE_DRAWS = 200, 2000


def run() -> Comparison:
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    model, key = tsm.Habitat.paper(), jax.random.key(1)
    data = model.simulate(jax.random.key(0), _PERIODS)
    fit, first_fit = timed(lambda: tsm.fit(model, data))
    _, first_run = timed(lambda: tsm.sample(fit, key=key, warmup=0, draws=10, progress=False))
    posterior, seconds = timed(lambda: tsm.sample(fit, key=key, chains=_CHAINS, progress=False))
    draws = posterior.draws[habitat.FREE].to_numpy().reshape(_CHAINS, -1, len(habitat.FREE))

    # The baseline's chains start at our last draws, which spares them the search for the posterior.
    starts = [dict(zip(habitat.FREE, row, strict=True)) for row in draws[:, -1]]
    risks = [np.ravel(fit.model.replace(start).solve().risk_matrix) for start in starts]
    chains, baseline = timed(
        lambda: [
            habitat_gibbs.sample(
                fit.params | start,
                risk,
                np.array(data.maturities),
                np.asarray(data.yields),
                warmup=_BASELINE_WARMUP,
                draws=_BASELINE_DRAWS,
                seed=seed,
            )
            for seed, (start, risk) in enumerate(zip(starts, risks, strict=True))
        ]
    )
    ours, theirs = diagnose(draws), diagnose(np.array(chains))
    gaps = np.abs(draws.mean((0, 1)) - np.mean(chains, (0, 1)))
    return Comparison(
        "effective draw",
        seconds / ours["ess_bulk"].min(),
        baseline / theirs["ess_bulk"].min() / count_cores(),  # As if it used every core perfectly.
        first_fit + first_run,
        float((gaps / np.hypot(ours["nse"], theirs["nse"])).max()),  # In standard errors.
        4.0,
    )
