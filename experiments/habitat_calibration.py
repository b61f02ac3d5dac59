"""Simulation-based calibration of NUTS on the habitat model (Talts et al. 2018).

If parameters come from the prior and data from the model, the rank of each true value among its
posterior draws is uniform. The log-likelihood's rank also shows errors that margins hide.
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd
from scipy import stats

import tsm_jax as tsm
from tsm_jax.priors import LogNormal, Normal

PRIORS: dict[str, LogNormal | Normal] = {
    "kappa_r": LogNormal(0.23, 0.4),
    "kappa_beta": LogNormal(0.2, 0.4),
    "beta_bar": Normal(0.024, 0.01),
    "sigma_r": LogNormal(0.02, 0.3),
    "sigma_beta": LogNormal(0.007, 0.3),
    "rho": Normal(0.2, 0.2),
    "a_alpha": LogNormal(40, 0.5),
    "sigma_yield": LogNormal(0.0008, 0.3),
}
_PERIODS = 60
_WARMUP, _DRAWS, _THINNING = 60, 98, 2


def draw_model(random: np.random.Generator) -> tsm.Habitat:
    """From the priors, given an equilibrium: the posterior is zero without one."""
    while True:
        values = {
            name: random.normal(prior.mean, prior.std)
            if isinstance(prior, Normal)
            else prior.median * random.lognormal(0, prior.log_std)
            for name, prior in PRIORS.items()
        }
        if abs(values["rho"]) < 1 and (model := tsm.Habitat.paper().replace(values)).solve().ok:
            return model


def replicate(seed: int) -> dict[str, float]:
    """The true values' ranks, spread over (0, 1), and the count of divergences."""
    random, keys = np.random.default_rng(seed), jax.random.split(jax.random.key(seed))
    truth = draw_model(random)
    data = truth.simulate(keys[0], _PERIODS)
    with warnings.catch_warnings(action="ignore", category=tsm.EstimationWarning):
        fit = tsm.fit(tsm.Habitat.paper(), data, priors=PRIORS, starts=1, tolerance=0.01)
        posterior = tsm.sample(
            fit, key=keys[1], chains=1, warmup=_WARMUP, draws=_DRAWS, progress=False
        )
    draws = posterior.draws.assign(log_likelihood=posterior._trace.log_likelihood[0])[::_THINNING]
    true = truth.params | {"log_likelihood": truth.log_likelihood(data)}
    ranks = {
        name: ((draws[name] < float(true[name])).sum() + random.uniform()) / (len(draws) + 1)
        for name in draws.columns
    }
    return ranks | {"divergences": posterior.divergences}


def uniformity(ranks: pd.DataFrame) -> pd.DataFrame:
    """The Kolmogorov-Smirnov p-value of each column, and the coverage of its 80% interval."""
    p_values = ranks.apply(lambda column: stats.kstest(column, "uniform").pvalue)
    return pd.DataFrame({"p_value": p_values, "coverage_80": ((ranks - 0.5).abs() < 0.4).mean()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("replications", type=int, nargs="?", default=100)
    results = pd.DataFrame(map(replicate, range(parser.parse_args().replications)))
    print(uniformity(results.drop(columns="divergences")).round(3))
    print(f"{(results['divergences'] > 0).sum()} of {len(results)} runs had a divergence.")


if __name__ == "__main__":
    main()
