"""Where the ``hierarchy`` solver converges, and how accurate the orders from ``limit`` are.

Run ``python -m experiments.speculation_hierarchy``. It needs no data.
"""

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

import tsm_jax as tsm

PAPER = tsm.Speculation.paper()
# A point that fits the Liu-Wu US yields, with signals about as precise as Table 1's.
FITTED = PAPER.replace(
    delta0=0.008356,
    f=[0.99548, 0.97766, 0.93099, 0.01859],
    C=[
        [0.00641, 0, 0, 0],
        [-0.00912, 0.00829, 0, 0],
        [0.00415, -0.00552, 0.00577, 0],
        [0.00125, -0.00867, -0.00472, 0.00082],
    ],
    q=[0.01214, 0.01545, 0.00219, 0.00154],
    mu=1.14278,
    lam=0.934734,
    sigma_v=0.000339362,
)
# The posterior mode on the same yields, rounded. Mean supply has no effect on expectations.
MODE = PAPER.replace(
    f=[0.9826, 0.9665, 0.9376, 0.8795],
    C=[
        [0.0298, 0, 0, 0],
        [-0.0737, 0.0258, 0, 0],
        [0.0696, -0.0422, 0.0158, 0],
        [-0.0272, 0.0171, -0.02, 0.0036],
    ],
    q=[0.59, 2.97, 1.39, 0.74],
    sigma_v=2.5e-4,
)

_SUPPLY_SHOCKS = (86, 70, 50, 30, 10, 3, 1)  # Basis points, with the rest of Table 1.
_ORDERS = (4, 8, 20, 40)
_FINE_BASIS = 16


@eqx.filter_jit
def _speculative_std(model: tsm.Speculation) -> Array:
    """Return that of the 5-year yield, or NaN if the solver fails."""
    return model.solve().speculative_std([5])[0]


def convergence() -> pd.DataFrame:
    """Return the percent error in ``_speculative_std`` against ``limit``, or NaN on failure."""
    points = {f"{bp} bp": PAPER.replace(sigma_v=bp / 1e4) for bp in _SUPPLY_SHOCKS}
    points |= {"fitted": FITTED, "mode": MODE}

    def row(**options: str | int) -> np.ndarray:
        return np.array([_speculative_std(model.replace(options)) for model in points.values()])

    exact = row(basis=_FINE_BASIS)
    if np.isnan(exact).any():
        raise tsm.SolveError("The solver 'limit' failed, so there is nothing to compare with.")
    errors = {
        (closure, order): abs(row(solver="hierarchy", closure=closure, order=order) / exact - 1)
        for closure in ("zero", "last", "chebyshev")
        for order in _ORDERS
    }
    return 100 * pd.DataFrame(errors, list(points)).T.rename_axis(["closure", "order"])


def accuracy() -> pd.DataFrame:
    """Return the largest errors in orders from ``limit``, as standard deviations in basis points.

    The truncation's is that of ``law_of_motion``. The basis's is the change on doubling it, over
    the first 600 months of the responses. For scale, the size is that of the largest gap between a
    factor and an expectation of it.
    """
    rows, highest = {}, (1, *_ORDERS)
    for name, model in {"Table 1": PAPER, "fitted": FITTED, "mode": MODE}.items():
        default, fine = (each.solve() for each in (model, model.replace(basis=_FINE_BASIS)))
        rough, exact = (
            each.hierarchy(max(highest)).responses(600).to_numpy().reshape(-1, max(highest) + 1, 4)
            for each in (default, fine)
        )
        for label, gaps in {"size": exact - exact[:, :1], "basis": rough - exact}.items():
            rows[name, label] = [np.linalg.norm(gaps[:, : k + 1], axis=0).max() for k in highest]
        for label, solved in {"truncation": default, "truncation, doubled basis": fine}.items():
            rows[name, label] = [solved.hierarchy(k).law_of_motion().error.max() for k in highest]
    return 1e4 * pd.DataFrame(rows, list(highest)).T.rename_axis(columns="highest order")


def main() -> None:
    print("Largest error in the orders from 'limit' (basis points):")
    print(accuracy().to_string(float_format="{:.3g}".format), flush=True)
    print("Error of 'hierarchy' in the volatility of the 5-year speculative term (percent):")
    print(convergence().to_string(float_format="{:.2g}".format, na_rep="fails"))


if __name__ == "__main__":
    main()
