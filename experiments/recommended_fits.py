"""The check's verdicts on the recommended affine model, with and without persistent errors.

Run it with ``python -m experiments.recommended_fits DATA_FOLDER``. It supports docs/checking.md.
"""

import sys
import warnings
from pathlib import Path

import pandas as pd

import tsm_jax as tsm

YEARS = (1, 2, 3, 5, 7, 10)
# Each file, its first date, and its maturities. The UK's real curve has none under 30 months.
SAMPLES = {
    "US": ("us_svensson_month_end.csv", "1993", YEARS),
    "UK": ("uk_zero_monthly.csv", "1993", YEARS),
    "Canada": ("countries/canada.csv", None, YEARS),
    "Euro area": ("countries/euro_area.csv", None, YEARS),
    "Germany": ("countries/germany.csv", None, YEARS),
    "Japan": ("countries/japan_bootstrapped.csv", None, YEARS),
    "Switzerland": ("countries/switzerland.csv", None, YEARS),
    "UK, real": ("countries/uk_real.csv", None, (3, 4, 5, 7, 10)),
}


def row(data: tsm.Panel) -> dict[str, object]:
    fit = tsm.fit(tsm.Affine.paper(), data, preset="recommended")
    naive = tsm.fit(tsm.Affine.paper(), data, preset="recommended", errors="independent")
    check, bands = fit.check(), 100 * fit.decompose_bands([10]).iloc[-1].xs("term_premium", level=1)
    print(check, *fit.warnings, sep="\n", file=sys.stderr)
    return {
        "sample": f"{data.dates[0]} to {data.dates[-1]}",
        "persistence": fit.params["error_persistence"],
        "verdict": check.verdict,
        "p": check.p_value,
        "p if independent": naive.check().p_value,
        "last premium (%)": 100 * fit.premia([10])["term_premium", 10].iloc[-1],
        "lower": bands.iloc[0],
        "upper": bands.iloc[2],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Each fit's own are printed.
    rows = {
        name: row(
            tsm.read_yields(
                Path(sys.argv[1]) / file,
                start=start,
                maturities=years,
                from_parameters="svensson" in file,
            )
        )
        for name, (file, start, years) in SAMPLES.items()
    }
    print(pd.DataFrame(rows).T.infer_objects().round(3).to_string())
