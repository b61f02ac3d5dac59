"""Whether cutting the hierarchy off at zero could give Barillas and Nimark's speculative term.

Run it with ``python -m experiments.speculation_closure DATA``, where the folder holds
us_zero_monthly.csv. Each row is the paper's Table 1 under one way to solve the model.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import tsm_jax as tsm

_ORDERS = (2, 4, 6, 8, 10, 20, 40)


def figures(model: tsm.Speculation, data: tsm.Panel) -> dict[str, float]:
    """The smoothed 5-year term in two episodes and against the yield, and the term's share."""
    if not (solved := model.solve()).ok:
        return {"converged": 0}
    term = pd.Series(1e4 * np.asarray(solved.decompose(data, [5])["speculative"])[:, 0], data.dates)
    level, shares = 1e4 * data.to_frame()[5.0], solved.describe([1, 5])["speculative_share"]
    return {
        "converged": 1,
        "lowest in 1979-82, bp": term["1979":"1982"].min(),
        "highest in 2011, bp": term["2011":"2011"].max(),
        "slope on the yield": term.cov(level) / level.var(),
        "correlation with the yield": term.corr(level),
        "share of 1y volatility, %": 100 * float(shares[0]),
        "share of 5y volatility, %": 100 * float(shares[1]),
    }


def main(folder: Path) -> None:
    data = tsm.read_yields(folder / "us_zero_monthly.csv", end="2013-01", maturities="1,2,3,4,5")
    paper = tsm.Speculation.paper()
    models = {
        f"zero after order {order}": paper.replace(solver="hierarchy", closure="zero", order=order)
        for order in _ORDERS
    }
    rows = {name: figures(model, data) for name, model in (models | {"every order": paper}).items()}
    print(pd.DataFrame(rows).T.round(2).to_string())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
