"""Bias and coverage of the long-run risks model's two likelihoods, at 168 quarters.

Run with ``python -m experiments.long_run_risks_likelihoods [REPLICATIONS [WORLD]]``. Samples come
from Table 4, in the world that each likelihood assumes. Each is fitted both ways, from the truth.
"""

import sys
import warnings

import jax
import numpy as np
import pandas as pd

import tsm_jax as tsm

LIKELIHOODS = ("kalman", "inversion")
QUARTERS = 168
STRUCTURAL = (
    *("gamma", "psi", "rho_c", "rho_cpi", "sigma_xc", "rho_pi", "sigma_xpi"),
    *("nu_c", "nu_pi", "sigma_wc", "sigma_wpi"),
)


def errors(world: str, likelihood: str, replications: int) -> pd.DataFrame:
    """Each converged fit's errors and sandwich standard errors, relative to the truth."""
    truth = tsm.LongRunRisks.paper().replace(likelihood=world)
    start, rows = truth.replace(likelihood=likelihood), {}
    actual = pd.Series({name: float(truth.params[name]) for name in STRUCTURAL})
    for index in range(replications):
        try:
            fit = tsm.fit(start, truth.simulate(jax.random.key(index), QUARTERS), starts=1)
        except tsm.SolveError:
            continue
        if fit.converged:
            estimates = pd.Series(fit.params)[actual.index]
            spread = np.sqrt(pd.Series(np.diag(fit.robust_covariance), fit.covariance.index))
            parts = {"error": estimates / actual - 1, "spread": spread[actual.index] / actual.abs()}
            rows[index] = pd.concat(parts)
    return pd.DataFrame(rows).T


def summary(table: pd.DataFrame) -> pd.DataFrame:
    """In percent. An interval without a standard error counts as a miss."""
    error = table["error"]
    columns = {
        "bias": error.mean(),
        "median bias": error.median(),
        "median |error|": error.abs().median(),
        "95% coverage": (error.abs() <= 1.96 * table["spread"]).mean(),
    }
    return 100 * pd.DataFrame(columns)


def main(replications: int, worlds: list[str]) -> None:
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    for world in worlds or LIKELIHOODS:
        for likelihood in LIKELIHOODS:
            table = errors(world, likelihood, replications)
            failed = replications - len(table)
            print(f"\nSamples as {world} assumes, fitted by {likelihood}: {failed} failed")
            print(summary(table).to_string(float_format="%.1f"), flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 200, sys.argv[2:])
