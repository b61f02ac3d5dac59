"""The preferred-habitat model by eigenvalues and quadrature, fitted by SciPy's L-BFGS."""

import numpy as np
from scipy import optimize

from benchmarks.baselines import kalman

Params = dict[str, float]

FREE = [
    "kappa_r",
    "kappa_beta",
    "beta_bar",
    "sigma_r",
    "sigma_beta",
    "rho",
    "a_alpha",
    "sigma_yield",
]
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(32)
_STEP = 1 / 12
_INVALID = 1e10


def to_free(params: Params) -> np.ndarray:
    maps = {"beta_bar": lambda value: 50 * value, "rho": np.arctanh}
    return np.array([maps.get(name, np.log)(params[name]) for name in FREE])  # type: ignore


def from_free(free: np.ndarray, fixed: Params) -> Params:
    maps = {"beta_bar": lambda value: value / 50, "rho": np.tanh}
    return fixed | {n: maps.get(n, np.exp)(x) for n, x in zip(FREE, free, strict=True)}  # type: ignore


def _growth(rates: np.ndarray, years: np.ndarray) -> np.ndarray:
    """``(1 − exp(−rate τ))/rate``, with maturities on the first axis."""
    return -np.expm1(-np.multiply.outer(years, rates)) / rates


def price(
    params: dict,
    speeds: np.ndarray,
    covariance: np.ndarray,
    mean: np.ndarray,
    maturities: np.ndarray,
    guess: np.ndarray,
) -> tuple | None:
    """The yields' intercepts and slopes, and ``M``, if the last state is the demand factor."""
    grid, identity = (_NODES + 1) * params["max_maturity"] / 2, np.eye(len(mean))
    weights = _WEIGHTS * params["max_maturity"] / 2 * params["a_alpha"]
    weights = weights * np.exp(-params["delta"] * grid)

    def modes(risk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rates, vectors = np.linalg.eig(speeds.T - risk.reshape(speeds.shape))
        return rates, vectors * np.linalg.inv(vectors)[:, 0]

    def gap(risk: np.ndarray) -> np.ndarray:
        rates, vectors = modes(risk)
        exposure = (_growth(rates, grid) @ vectors.T).real
        holdings = np.outer(grid, identity[-1]) - exposure
        return ((weights * holdings.T) @ exposure @ covariance).ravel() - risk

    root = optimize.root(gap, guess, tol=1e-12)
    if not np.abs(root.fun).max() < 1e-9:
        return None
    rates, vectors = modes(root.x)
    years = np.concatenate([grid, maturities])
    growth = _growth(rates, years)
    exposure = (growth @ vectors.T).real
    integral = (((years[:, None] - growth) / rates) @ vectors.T).real
    products = years[:, None, None] - growth[:, :, None] - growth[:, None]
    products = (products + _growth(rates[:, None] + rates, years)) / np.outer(rates, rates)
    convexity = (products * (vectors.T @ covariance @ vectors)).sum((1, 2)).real / 2

    size = len(grid)
    risk = covariance @ (weights * exposure[:size].T)
    drift = np.linalg.solve(
        identity + risk @ integral[:size], speeds @ mean + risk @ convexity[:size]
    )
    intercept = (integral[size:] @ drift - convexity[size:]) / maturities
    return intercept, exposure[size:] / maturities[:, None], root.x


def solve(params: Params, maturities: np.ndarray, guess: np.ndarray) -> tuple | None:
    """The state-space matrices, and ``M``; None if SciPy finds no root."""
    speeds = np.array([params["kappa_r"], params["kappa_beta"]])
    stds = np.array([params["sigma_r"], params["sigma_beta"]])
    covariance = np.outer(stds, stds) * np.array([[1, params["rho"]], [params["rho"], 1]])
    mean = np.array([params["r_bar"], params["beta_bar"]])
    solution = price(params, np.diag(speeds), covariance, mean, maturities, guess)
    if solution is None:
        return None
    intercept, design, risk = solution
    matrices = {
        "obs_intercept": intercept,
        "design": design,
        "obs_cov": params["sigma_yield"] ** 2 * np.eye(len(maturities)),
        "transition": np.diag(1 - speeds * _STEP),
        "state_intercept": speeds * mean * _STEP,
        "state_cov": covariance * _STEP,
    }
    return matrices, risk


def simulate(matrices: dict, periods: int, generator: np.random.Generator) -> np.ndarray:
    persistence, noise = np.diag(matrices["transition"]), matrices["state_cov"]
    mean = matrices["state_intercept"] / (1 - persistence)
    state = generator.multivariate_normal(mean, noise / (1 - np.outer(persistence, persistence)))
    states = generator.multivariate_normal(matrices["state_intercept"], noise, periods)
    for period in range(periods):
        state = states[period] = persistence * state + states[period]
    errors = generator.normal(
        0, matrices["obs_cov"][0, 0] ** 0.5, (periods, len(matrices["design"]))
    )
    return matrices["obs_intercept"] + states @ matrices["design"].T + errors


def refit(
    params: Params,
    risk: np.ndarray,
    scaling: np.ndarray,
    maturities: np.ndarray,
    yields: np.ndarray,
) -> tuple[Params, float]:
    """The maximum nearest to ``params``. ``scaling`` preconditions it; solves are warm-started."""
    state_space, start = kalman.make_filter(yields, 2), to_free(params)

    def loss(position: np.ndarray) -> float:
        nonlocal risk
        solution = solve(from_free(start + scaling @ position, params), maturities, risk)
        if solution is None:
            return _INVALID
        risk = solution[1]
        return -kalman.log_likelihood(state_space, **solution[0])

    options = {"eps": 1e-5, "ftol": 1e-10, "gtol": 1e-3}
    result = optimize.minimize(loss, np.zeros(len(start)), method="L-BFGS-B", options=options)
    return from_free(start + scaling @ result.x, params), -result.fun
