"""Appendix A of Bansal and Shaliastovich (2012) and a Kalman filter, fitted by SciPy's L-BFGS.

Every function takes many parameter sets at once, so a gradient costs one pass over the sample.
Observations are the yields of 1 to 5 years, then expected growth, inflation and their variances.
"""

import numpy as np
from scipy import optimize, special

Params = dict[str, np.ndarray]

_LINEAR, _PERSISTENCES, _SHARES = ("rho_cpi",), ("rho_c", "rho_pi"), ("nu_c", "nu_pi")
_ERRORS = ["sigma_growth", None, "sigma_growth_variance", "sigma_inflation_variance"]
_FLOOR = 5e-8
_STEP = 1e-5
_INVALID = 1e10


def to_free(params: Params, names: list[str]) -> np.ndarray:
    maps = dict.fromkeys(_PERSISTENCES, np.arctanh) | dict.fromkeys(_SHARES, special.logit)
    return np.array([params[n] if n in _LINEAR else maps.get(n, np.log)(params[n]) for n in names])


def from_free(free: np.ndarray, fixed: Params, names: list[str]) -> Params:
    """``free`` has a row a parameter set."""
    maps = dict.fromkeys(_PERSISTENCES, np.tanh) | dict.fromkeys(_SHARES, special.expit)
    pairs = zip(names, free.T, strict=True)
    moved = {n: x if n in _LINEAR else maps.get(n, np.exp)(x) for n, x in pairs}
    return {name: np.full(len(free), value) for name, value in fixed.items()} | moved


def _stack(params: Params, *names: str) -> np.ndarray:
    return np.stack([params[name] for name in names], axis=1)


def solve(p: Params) -> dict[str, np.ndarray]:
    """The state space of the state less its mean; NaN where ``κ₁`` is not found."""
    own = _stack(p, "rho_c", "rho_pi", "nu_c", "nu_pi")
    variances = _stack(p, "sigma_xc", "sigma_xpi", "sigma_wc", "sigma_wpi") ** 2
    aversion, inverse_psi = 1 - p["gamma"], 1 / p["psi"]
    transition = own[:, :, None] * np.eye(4)
    transition[:, 0, 1] = p["rho_cpi"]

    def wealth(kappa: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loadings = 1 / (1 - kappa[:, None] * own)
        loadings[:, 1] *= kappa * p["rho_cpi"] * loadings[:, 0]
        loadings[:, 2:] *= (aversion * kappa**2)[:, None] * loadings[:, :2] ** 2 / 2
        risk = p["sigma_c"] ** 2 + kappa**2 * (loadings**2 * variances).sum(1)
        return loadings, aversion * risk / 2

    def gap(decay: np.ndarray) -> np.ndarray:
        growth = p["mu_c"] + wealth(np.exp(-decay))[1]
        return decay + np.log(p["delta"]) + (1 - inverse_psi) * growth

    decay = optimize.newton(gap, np.full(len(own), 0.05), tol=1e-13, disp=False)
    kappa = np.where(np.abs(gap(decay)) < 1e-10, np.exp(-decay), np.nan)
    loadings, adjustment = wealth(kappa)
    early = p["gamma"] - inverse_psi
    prices_of_risk = (early * kappa)[:, None] * loadings
    drift = early[:, None] * (1 - kappa[:, None] * own) * loadings
    drift[:, 0], drift[:, 1] = -inverse_psi, -1
    certain = np.log(p["delta"]) - inverse_psi * p["mu_c"] + early * adjustment - p["mu_pi"]
    certain += ((p["gamma"] * p["sigma_c"]) ** 2 + p["sigma_pi"] ** 2) / 2

    level, slopes, means, rows = np.zeros(len(own)), np.zeros_like(own), [], []
    for quarter in range(1, 21):
        convexity = (prices_of_risk + slopes) ** 2 / 2
        level = level - certain - (convexity * variances).sum(1)
        slopes = (slopes[:, None] @ transition)[:, 0] - drift
        slopes[:, 2:] -= convexity[:, :2]
        if quarter % 4 == 0:
            means.append(4 * level / quarter)
            rows.append(4 * slopes / quarter)
    measured = np.broadcast_to(np.diag([4.0, 4, 1, 1]), transition.shape)
    errors = [p["sigma_yield"]] * 5 + [p[name] if name else 0 * level for name in _ERRORS]
    lyapunov = np.eye(16) - np.einsum("sij,skl->sikjl", transition, transition).reshape(-1, 16, 16)
    stationary = np.linalg.solve(lyapunov, (variances[:, :, None] * np.eye(4)).reshape(-1, 16, 1))
    return {
        "transition": transition,
        "variances": variances,
        "stationary": stationary.reshape(-1, 4, 4),
        "means": np.column_stack([*means, 0 * level, 0 * level, variances[:, :2]]),
        "design": np.concatenate([np.stack(rows, axis=1), measured], axis=1),
        "errors": np.column_stack(errors),
    }


def log_likelihood(params: Params, observations: np.ndarray) -> np.ndarray:
    """A shock's variance is ``E max(σ², floor)`` under the filtered distribution of ``σ²``."""
    system = solve(params)
    transition, design, variances = system["transition"], system["design"], system["variances"]
    noise = system["errors"][:, :, None] ** 2 * np.eye(design.shape[1])
    mean, covariance = np.zeros((len(design), 4, 1)), system["stationary"]
    shocks, total, states = variances.copy(), np.zeros(len(design)), np.arange(4)
    for centred in (observations[:, None] - system["means"])[..., None]:
        surprise, cross = centred - design @ mean, design @ covariance
        variance = cross @ design.mT + noise
        solved = np.linalg.solve(variance, np.concatenate([surprise, cross], axis=2))
        total += np.linalg.slogdet(variance)[1] + (surprise.mT @ solved[:, :, :1])[:, 0, 0]
        changes = cross.mT @ solved
        mean, covariance = mean + changes[:, :, :1], covariance - changes[:, :, 1:]
        std = np.sqrt(covariance[:, states[2:], states[2:]] + (1e-3 * _FLOOR) ** 2)
        height = (variances[:, :2] + mean[:, 2:, 0] - _FLOOR) / std
        density = np.exp(-(height**2) / 2) / np.sqrt(2 * np.pi)
        shocks[:, :2] = _FLOOR + std * (density + height * special.ndtr(height))
        mean, covariance = transition @ mean, transition @ covariance @ transition.mT
        covariance = (covariance + covariance.mT) / 2
        covariance[:, states, states] += shocks
    return -(total + observations.size * np.log(2 * np.pi)) / 2


def simulate(params: Params, periods: int, generator: np.random.Generator) -> np.ndarray:
    """From the first parameter set."""
    system = {name: values[0] for name, values in solve(params).items()}
    state = np.linalg.cholesky(system["stationary"]) @ generator.standard_normal(4)
    states, variances = generator.standard_normal((periods, 4)), system["variances"].copy()
    for period in range(periods):
        variances[:2] = np.maximum(system["variances"][:2] + state[2:], _FLOOR)
        state = states[period] = system["transition"] @ state + np.sqrt(variances) * states[period]
    errors = system["errors"] * generator.standard_normal((periods, len(system["errors"])))
    return system["means"] + states @ system["design"].T + errors


def refit(params: Params, names: list[str], scaling: np.ndarray, observations: np.ndarray) -> float:
    """The maximum nearest to ``params``. ``scaling`` preconditions the search."""
    start, probes = to_free(params, names), _STEP * np.eye(len(names) + 1, len(names), -1)

    def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
        points = from_free(start + (position + probes) @ scaling.T, params, names)
        with np.errstate(all="ignore"):
            values = -log_likelihood(points, observations)
        if not np.isfinite(values).all():
            return _INVALID, np.zeros(len(names))
        return values[0], (values[1:] - values[0]) / _STEP

    options = {"ftol": 1e-10, "gtol": 1e-3}
    return -optimize.minimize(loss, 0 * start, jac=True, method="L-BFGS-B", options=options).fun
