"""Parameter values to start from or to simulate."""

from typing import Any

import numpy as np

MATURITIES = (0.5, 1.0, 2.0, 3.0, 5.0, 7.0, 10.0)

_COMPONENTS = np.array(
    [
        [0.41492, 0.41705, 0.41685, 0.39864, 0.35552, 0.32846, 0.29487],
        [-0.50382, -0.38905, -0.13143, 0.0398, 0.30367, 0.42829, 0.54799],
        [0.58202, 0.020977, -0.46533, -0.45393, -0.13289, 0.11459, 0.45544],
    ]
)

# Our estimates on the sample of Joslin, Singleton and Zhu (2011), 1990 to 2007. The paper prints
# only the risk-neutral ones.
ESTIMATES: dict[str, Any] = {
    "eigenvalues": [0.99755, 0.9528, 0.92607],
    "drift": 0.0002071,
    "intercept": [0.0056468, -0.0016348, 0.0003837],
    "transition": [
        [0.98978, -0.027587, -0.55761],
        [-0.00064976, 0.97087, 0.39477],
        [0.0017236, -0.0005804, 0.90268],
    ],
    "shocks": [
        [0.0063828, 0, 0],
        [0.0014585, 0.0019275, 0],
        [-0.00065554, -0.00022034, 0.00058329],
    ],
    "noise": 0.00054313,
    # The nearest orthonormal rows, since rounding leaves the components not quite so.
    "weights": np.matmul(*np.linalg.svd(_COMPONENTS, full_matrices=False)[::2]),
}


def illustrative(factors: int) -> dict[str, Any]:
    """Return plausible values for any number of factors, which are level, slope and so on."""
    years = MATURITIES if factors < len(MATURITIES) else (0.25, 0.5, *range(1, factors + 1))
    weights = np.linalg.qr(np.vander(np.log(years), factors, increasing=True))[0].T
    weights *= np.sign(weights[:, -1:])
    order = np.arange(factors)
    persistence = 0.985 * 0.93**order
    return {
        "eigenvalues": 0.998 * 0.95 ** (order * (order + 1) / 2),
        "drift": 0.00016,
        "intercept": (1 - persistence) * (weights @ (0.045 + 0.005 * np.log(years))),
        "transition": np.diag(persistence),
        "shocks": np.diag(0.007 * 0.35**order),
        "weights": weights,
        "weight_maturities": years,
    }
