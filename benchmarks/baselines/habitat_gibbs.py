"""Metropolis within Gibbs for the habitat model (Kaminska and Zinna 2014, Appendix II).

The states come from statsmodels' compiled simulation smoother. Then each parameter takes a random
walk step given them, since the priors are not conjugate.
"""

import numpy as np
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from benchmarks.baselines import habitat
from benchmarks.baselines.habitat import FREE, Params

# The library's default priors are all normal in the free coordinates, but for a flat one on rho.
_CENTRES = habitat.to_free(
    dict(zip(FREE, [0.2, 0.2, 0.03, 0.015, 0.015, 0, 40, 0.001], strict=True))
)
_SPREADS = np.array([1, 1, 2.5, 1, 1, np.inf, 1.5, 1.5])
_RHO, _NOISE = FREE.index("rho"), FREE.index("sigma_yield")
_ACCEPTANCE = 0.44


def sample(
    start: Params,
    risk: np.ndarray,
    maturities: np.ndarray,
    yields: np.ndarray,
    *,
    warmup: int,
    draws: int,
    seed: int,
) -> np.ndarray:
    """One chain, with a column for each of ``FREE``. Step sizes are tuned in warm-up."""
    generator, free, chain = np.random.default_rng(seed), habitat.to_free(start), []
    matrices, risk = habitat.solve(start, maturities, risk)  # type: ignore[misc]
    system = SimulationSmoother(len(maturities), 2, selection=np.eye(2))
    system.bind(np.ascontiguousarray(yields))
    system.initialize_stationary()
    steps, smoother = np.full(len(FREE), 0.02), None
    for sweep in range(warmup + draws):
        for name, matrix in matrices.items():
            system[name] = matrix
        smoother = smoother or system.simulation_smoother(method="cfa")
        smoother.simulate(generator.standard_normal((2, len(yields))))
        states = smoother.simulated_state.T
        height = _log_prior(free) + _log_density(matrices, states, yields)
        for index, unit in enumerate(np.eye(len(FREE))):
            moved = free + unit * steps[index] * generator.standard_normal()
            params = habitat.from_free(moved, start)
            if index == _NOISE:
                noise = params["sigma_yield"] ** 2 * np.eye(len(maturities))
                solution = matrices | {"obs_cov": noise}, risk
            else:
                solution = habitat.solve(params, maturities, risk)  # type: ignore[assignment]
            new = (
                _log_prior(moved) + _log_density(solution[0], states, yields)
                if solution
                else -np.inf
            )
            if accepted := np.log(generator.random()) < new - height:
                free, height, (matrices, risk) = moved, new, solution
            if sweep < warmup:
                steps[index] *= np.exp((accepted - _ACCEPTANCE) / np.sqrt(1 + sweep))
        params = habitat.from_free(free, start)
        chain.append([params[name] for name in FREE])
    return np.array(chain[warmup:])


def _log_prior(free: np.ndarray) -> float:
    return -(((free - _CENTRES) / _SPREADS) ** 2).sum() / 2 - 2 * np.log(np.cosh(free[_RHO]))


def _log_density(matrices: dict, states: np.ndarray, yields: np.ndarray) -> float:
    """Of the states and the yields, less a constant."""
    persistence, shocks = np.diag(matrices["transition"]), matrices["state_cov"]
    centred = states - matrices["state_intercept"] / (1 - persistence)
    errors = yields - matrices["obs_intercept"] - states @ matrices["design"].T
    variance = matrices["obs_cov"][0, 0]
    return (
        _log_normal(centred[:1], shocks / (1 - np.outer(persistence, persistence)))
        + _log_normal(centred[1:] - persistence * centred[:-1], shocks)
        - ((errors**2).sum() / variance + errors.size * np.log(variance)) / 2
    )


def _log_normal(rows: np.ndarray, covariance: np.ndarray) -> float:
    (a, b), (_, d) = covariance
    (first, cross), (_, second) = rows.T @ rows
    determinant = a * d - b * b
    squares = (d * first - 2 * b * cross + a * second) / determinant
    return -(squares + len(rows) * np.log(determinant)) / 2
