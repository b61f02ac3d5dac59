"""How often the check rejects a true model that was estimated on each sample.

Run it with ``python -m experiments.check_size [habitat] [affine]``.
"""

import dataclasses
import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tsm_jax as tsm
from tsm_jax.core import released
from tsm_jax.evaluation import statistics
from tsm_jax.evaluation.check import compare
from tsm_jax.studies.resampling import simulated_tables

# The true model, the preset, and the samples in each check.
DESIGNS: dict[str, Any] = {
    "habitat": (tsm.Habitat.paper(), "paper", 499),
    "affine": (tsm.Affine.paper().with_errors("persistent"), "recommended", 99),
}


def p_values(fit: tsm.Fit, replications: int, samples: int) -> np.ndarray:
    """The check's p-value for each bootstrap sample at its own refit; NaN if that refit failed."""
    refits = tsm.bootstrap(fit, replications).draws.to_numpy()
    tables, found = simulated_tables(fit, 0, np.arange(replications)), np.full(replications, np.nan)
    for index in np.flatnonzero(np.isfinite(refits).all(1)):
        model = fit.objective_function.to_model(jnp.asarray(refits[index]))
        own = dataclasses.replace(fit, model=model, data=fit.data.with_yields(tables[index]))
        solved, key = released.solve(model), jax.random.key(index)
        chosen, observed, _ = statistics.choose_statistics(own, solved)
        simulated = statistics.simulate_statistics(chosen, own, solved, None, key, samples)
        found[index] = compare(observed, simulated)[:, -1].min()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    for name in sys.argv[1:] or DESIGNS:
        truth, preset, samples = DESIGNS[name]
        fit = tsm.fit(truth, truth.simulate(jax.random.key(0), 143), preset=preset)
        found = p_values(fit, 200, samples)
        rejected, failed = (found <= 0.05).sum(), np.isnan(found).sum()
        print(f"{name}: {rejected} of {len(found)} rejected; {failed} not refitted")
