"""Simulate and refit the habitat model, on 143 months of 8 yields drawn at the paper's values."""

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import habitat
from benchmarks.timing import Comparison, timed
from tsm_jax.inference.estimation import Estimation
from tsm_jax.numerics.batching import count_cores
from tsm_jax.studies.resampling import run_bootstrap, simulated_tables

_PERIODS, _REPLICATIONS, _BASELINE_REPLICATIONS = 143, 400, 8


def run() -> Comparison:
    model = tsm.Habitat.paper()
    data = model.simulate(jax.random.key(0), _PERIODS)
    fit, first_fit = timed(Estimation.of(model, data).run)
    _, first_bootstrap = timed(lambda: run_bootstrap(fit, 16, seed=0, progress=False))
    result, seconds = timed(lambda: run_bootstrap(fit, _REPLICATIONS, seed=0, progress=False))

    # The baseline also starts from the fit, preconditioned by its Hessian, on the same samples.
    params, maturities = fit.params, np.array(data.maturities)
    risk = np.asarray(fit.equilibrium.risk_matrix).ravel()
    start = habitat.to_free(params)
    slopes = np.array(
        [habitat.from_free(start + 1e-6, params)[n] - params[n] for n in habitat.FREE]
    )
    scaling = np.linalg.cholesky(fit.covariance.to_numpy()) * 1e-6 / slopes[:, None]
    draws = result.draws.dropna().head(_BASELINE_REPLICATIONS)
    samples = simulated_tables(fit, 0, draws.index.to_numpy())
    matrices, generator = habitat.solve(params, maturities, risk)[0], np.random.default_rng(0)  # type: ignore

    def replicate(yields: np.ndarray) -> float:
        habitat.simulate(matrices, _PERIODS, generator)
        return habitat.refit(params, risk, scaling, maturities, yields)[1]

    expected, baseline = timed(lambda: [replicate(yields) for yields in samples])
    reached = [
        float(fit.model.replace(row.to_dict()).log_likelihood(data.with_yields(yields)))
        for (_, row), yields in zip(draws.iterrows(), samples, strict=True)
    ]
    return Comparison(
        "replication",
        seconds / _REPLICATIONS,
        baseline / len(samples) / count_cores(),  # As if it used every core perfectly.
        first_fit + first_bootstrap,
        # Only a shortfall counts: SciPy's search sometimes stops early.
        max(0.0, *(np.array(expected) - reached)),
        0.01,
    )
