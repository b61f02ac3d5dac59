"""The form of the model that ``preset="recommended"`` estimates, with its priors and its start."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np

from tsm_jax.priors import Beta, Cholesky, Decreasing, LogNormal, Normal, Prior

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_RATE_FACTORS, _SUPPLY_FACTORS = 3, 2

# Each density vanishes at the ends of its range, where flat ones let the estimate run.
PRIORS: dict[str, Prior] = {
    "delta0": LogNormal(0.05, 1.0),
    "f": Decreasing(upper=0.999, median=0.99, step=1.2, std=1.0),
    "C": Cholesky(median=0.01, log_std=0.7, std=0.01),
    "q": LogNormal(0.05, 0.7),
    "mu": LogNormal(0.5, 1.5),
    "lam": LogNormal(0.97, 0.05),
    "sigma_v": LogNormal(0.0004, 1.5),
    "supply_f": Beta(8, 2),
    "supply_C": Normal(0, 0.01),
    "supply_shocks": Cholesky(median=0.01, log_std=0.7, std=0.01),
    "supply_q": LogNormal(0.5, 1.0),
    "supply_decay": Decreasing(upper=0.999, median=0.9, step=0.7, std=1.0),
    "sigma_v_power": Normal(0, 0.15),
}
_OPTIONS: list[dict[str, Any]] = [
    {"basis": 5},
    {"solver_tolerance": 1e-7},
    # About the mean, since 1981, in the US Survey of Professional Forecasters.
    {"dispersion_horizon": 12, "dispersion_mean": 0.005},
]


def form(model: "Speculation") -> Any:
    """Return the model in that form, keeping any supply factors and options that were chosen."""
    if model.supply_f is None:
        kept = slice(_RATE_FACTORS)
        f, C, q = map(np.asarray, (model.f, model.C, model.q))
        model = model.replace(f=f[kept], C=C[kept, kept], q=q[kept])
        model = model.with_supply_factors(_SUPPLY_FACTORS)
    defaults = {field.name: field.default for field in dataclasses.fields(model)}
    changes: dict[str, Any] = {"priors": "weak"}
    for group in _OPTIONS:
        if all(getattr(model, name) == defaults[name] for name in group):
            changes |= group
    return model.replace(changes, **({"sigma_v_power": 0.0} if model.sigma_v_power is None else {}))


def supply_factors(count: int, rate_factors: int) -> dict[str, Any]:
    """Return starting values for supply factors, whose signals are too noisy to matter."""
    return {
        "supply_f": np.full(count, 0.9),
        "supply_C": np.zeros((count, rate_factors)),
        "supply_shocks": 0.005 * np.eye(count),
        "supply_q": np.full(count, 0.5),
        "supply_decay": 0.93 ** (1 + 3 * np.arange(count)),
    }


def start(rate_factors: int) -> dict[str, Any]:
    """Return values near the priors' centres, at which a shock moves the short rate gradually."""
    return {
        "f": 0.5 ** (4 ** np.arange(rate_factors) / 55),
        "C": 0.009 * np.eye(rate_factors) - 0.007 * np.eye(rate_factors, k=-1),
        "q": np.full(rate_factors, 0.04),
        "mu": 0.15,
        "lam": 0.99,
        "sigma_v": 0.0003,
    }
