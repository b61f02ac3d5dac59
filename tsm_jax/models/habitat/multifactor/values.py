"""The values from which the multifactor habitat model starts."""

from typing import Any

import numpy as np

# Our posterior mode on US Treasury yields of 1 to 10 years, 1993-01 to 2025-09, rounded.
ESTIMATES: dict[str, Any] = {
    "kappa_r": 0.641,
    "sigma_r": 0.0078,
    "kappa_target": 0.283,
    "sigma_target": 0.0212,
    "r_bar": 0.0209,
    "kappa_beta": [0.221],
    "sigma_beta": [0.01],
    "beta_bar": [0.0442],
    "profile_power": [0.0],
    "profile_decay": [0.0],
    "rho": [-0.07, 0.177, 0.612],
    "a_alpha": 267.0,
    "delta": 0.242,
    "max_maturity": 20.0,
    "sigma_yield": 0.00031,
}
ERROR_PERSISTENCE = 0.886

_DECAY_STEP = 0.2


def for_rate_factors(count: int) -> dict[str, Any]:
    """Return illustrative values of the targets' parameters, and None for those not needed."""
    near = {"kappa_near_target": 0.5, "sigma_near_target": 0.015}
    target = {"kappa_target": 0.1, "sigma_target": 0.01}
    return (near if count > 2 else dict.fromkeys(near)) | (
        target if count > 1 else dict.fromkeys(target)
    )


def for_demand_factors(latent: int, tied: int) -> dict[str, Any]:
    """Return illustrative values. Each further latent factor acts at shorter maturities."""
    return {
        "kappa_beta": [*0.2 * np.arange(1, latent + 1), *[0.1] * tied],
        "sigma_beta": [0.01] * (latent + tied),
        "beta_bar": [0.04, *[0.0] * latent][:latent] + [0.0] * tied,
        "profile_power": [0.0] * (latent + tied),
        "profile_decay": [*_DECAY_STEP * np.arange(latent), *[0.0] * tied],
        "series_loading": [-0.1] * tied or None,
        "series_noise": 0.01 if tied else None,
        "series_mean": None,
        "series_std": None,
    }
