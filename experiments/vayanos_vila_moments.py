"""Match the six moments of Vayanos and Vila (2021), and measure the size of the J test.

Run it with ``python -m experiments.vayanos_vila_moments``.
"""

import warnings
from typing import Any

import pandas as pd

import tsm_jax as tsm

MOMENTS = {
    "std(1y)": 0.0262,
    "annual_change_std(1y)": 0.0127,
    "std(1y..30y)": 0.0220,
    "annual_change_std(1y..30y)": 0.00796,
    "annual_change_correlation(1y..30y)": 0.504,
    "annual_change_first_component_share(1y..30y)": 0.765,
}
FREE = ("kappa_r", "sigma_r", "kappa_beta", "a_theta", "a_alpha")
CHOICES: dict[str, Any] = {"free": FREE, "fixed": ("beta_bar", "sigma_beta", "rho", "sigma_yield")}

_MONTHS = 400  # The length of the sample matters only to the weights and standard errors.
_REPLICATIONS = 200


def match(weights: str) -> tsm.Fit:
    """From a start that is a quarter off Table I in every free parameter."""
    table = tsm.Habitat.vayanos_vila()
    start = table.replace({n: table.params[n] * 1.25 ** (-1) ** i for i, n in enumerate(FREE)})
    targets = tsm.Targets(MOMENTS, weights, periods=_MONTHS)
    return tsm.fit(start, None, moments=targets, starts=4, **CHOICES)


def size_of_the_j_test() -> pd.DataFrame:
    study = tsm.monte_carlo(
        tsm.Habitat.vayanos_vila(),
        tsm.Refit(moments=tsm.Targets(list(MOMENTS), "optimal"), **CHOICES),
        _REPLICATIONS,
        periods=_MONTHS,
        maturities=range(1, 31),
    )
    print(study.failures)
    return study.summary().filter(like="j_", axis=0)[["count", "mean", "mean_mcse"]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.EstimationWarning)
    fits = {weights: match(weights) for weights in ("relative", "diagonal", "optimal")}
    columns = {"Table I": tsm.Habitat.vayanos_vila().params} | {
        w: f.params for w, f in fits.items()
    }
    print(pd.DataFrame({name: {n: float(p[n]) for n in FREE} for name, p in columns.items()}))
    print(size_of_the_j_test())
