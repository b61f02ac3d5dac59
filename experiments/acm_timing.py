"""Time ACM's bootstrap beside pyacm's estimator, on the New York Fed's input.

Run it with ``python -m experiments.acm_timing DATA``, after ``pip install pyacm``. The folder holds
us_svensson_month_end.csv and ``publishers/FEDFUNDS.csv``.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
from pyacm import NominalACM  # type: ignore[import-not-found]

import tsm_jax as tsm
from benchmarks.timing import timed
from tsm_jax.runtime.cores import count_cores

_REPLICATIONS = 1000


def main(folder: Path) -> None:
    files = folder / "us_svensson_month_end.csv", folder / "publishers" / "FEDFUNDS.csv"
    data = tsm.read_acm_yields(*files, end="2025-06")
    fit = tsm.fit(tsm.ACM.paper(), data)
    tsm.bootstrap(fit, 16)  # This compiles.
    _, ours = timed(lambda: tsm.bootstrap(fit, _REPLICATIONS), 2)

    dates = data.dates.to_timestamp(how="end").normalize()
    curve = pd.DataFrame(np.asarray(data.yields), dates, range(1, 121)).asfreq("ME")
    returns = [6, *range(12, 121, 12)]
    peer, theirs = timed(lambda: NominalACM(curve, n_factors=5, selected_maturities=returns), 10)
    gap = np.abs(peer.tp[120].to_numpy() - fit.premia([10])["term_premium", 10].to_numpy()).max()
    print(f"Ours: {1e3 * ours / _REPLICATIONS:.2f} ms a replication, on {count_cores()} cores")
    print(f"pyacm: {1e3 * theirs:.0f} ms to estimate, on one core")
    print(f"The 10-year premia differ by at most {1e4 * gap:.2g} bp")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
