"""The habitat posterior on 143 months of 8 yields: time over the smallest bulk ESS."""

import warnings

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import habitat, habitat_gibbs
from benchmarks.timing import Comparison, timed
from tsm_jax.runtime.cores import count_cores
from tsm_jax.sampling.diagnostics import diagnose

_PERIODS, _CHAINS = 143, 4
_BASELINE_WARMUP, _BASELINE_DRAWS = 200, 2000
_RIDGE = ("kappa_r", "a_alpha")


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
    return compare(draws, seconds, np.array(chains), baseline, first_fit + first_run)


def compare(
    ours: np.ndarray, seconds: float, theirs: np.ndarray, baseline: float, first_run: float
) -> Comparison:
    """Draws are by chain, draw and parameter. The difference is in standard errors.

    The baseline's chains do not cross the ridge, so their means and errors say where they began.
    We compare the other parameters given the place on it: their residuals from our own regression.
    """
    ridge = [habitat.FREE.index(name) for name in _RIDGE]
    others = [index for index in range(len(habitat.FREE)) if index not in ridge]

    def place(draws: np.ndarray) -> np.ndarray:
        x, y = np.moveaxis(np.log(draws[..., ridge]), -1, 0)
        return np.stack([np.ones_like(x), x, y, x * x, x * y, y * y], axis=-1)

    slopes = np.linalg.lstsq(np.concatenate(place(ours)), np.concatenate(ours[..., others]))[0]
    first, second = (draws[..., others] - place(draws) @ slopes for draws in (ours, theirs))
    errors = np.hypot(diagnose(first)["nse"], diagnose(second)["nse"])
    our_ess, their_ess = (float(diagnose(draws)["ess_bulk"].min()) for draws in (ours, theirs))
    return Comparison(
        "unit of ESS",
        seconds / our_ess,
        baseline / their_ess / count_cores(),  # As if it used every core perfectly.
        first_run,
        float((np.abs(first.mean((0, 1)) - second.mean((0, 1))) / errors).max()),
        4.0,
    )
