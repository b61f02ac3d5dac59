"""The multifactor habitat model on real yields: the check's verdicts, and a backtest.

Run it with ``python -m experiments.multifactor_habitat DATA_FOLDER``. It supports
docs/multifactor-habitat.md and docs/policy.md, and takes about twenty minutes.
"""

import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import tsm_jax as tsm


class Sample(NamedTuple):
    file: str
    start: str | None = None
    end: str | None = None
    maturities: tuple[int, ...] = (1, 2, 3, 5, 7, 10)
    rate_factors: tuple[int, ...] = (2, 3)

    def read(self, folder: Path) -> tsm.Panel:
        return tsm.read_yields(
            folder / self.file,
            start=self.start,
            end=self.end,
            maturities=self.maturities,
            from_parameters="svensson" in self.file,
        )


SAMPLES = {
    "US 1990-2012": Sample("us_zero_monthly.csv", "1990", "2012", rate_factors=(2,)),
    "US 2000-2022": Sample("us_zero_monthly.csv", "2000", "2022", rate_factors=(2,)),
    "US 1972-1994": Sample("us_zero_monthly.csv", "1972", "1994", rate_factors=(2,)),
    "UK 1993-2015": Sample("uk_zero_monthly.csv", "1993", "2015", rate_factors=(2,)),
    "US Svensson": Sample("us_svensson_month_end.csv", "1993"),
    "TIPS": Sample("us_tips_month_end.csv", maturities=(2, 3, 5, 7, 10, 20)),
    "Canada": Sample("countries/canada.csv"),
    "Euro area": Sample("countries/euro_area.csv"),
    "Germany": Sample("countries/germany.csv"),
    "Japan": Sample("countries/japan_bootstrapped.csv"),
    "Switzerland": Sample("countries/switzerland.csv"),
    "UK, real": Sample("countries/uk_real.csv", maturities=(3, 4, 5, 7, 10)),
}


def row(data: tsm.Panel, rate_factors: int, published: pd.DataFrame | None) -> dict[str, object]:
    fit = tsm.fit(tsm.MultifactorHabitat.paper().replace(rate_factors=rate_factors), data)
    check, premium = fit.check(), fit.premia([10])["term_premium", 10]
    print(check, *fit.warnings, fit.params, sep="\n", file=sys.stderr)
    correlations: dict = {} if published is None else published.corrwith(premium).to_dict()
    return {
        "sample": f"{data.dates[0]} to {data.dates[-1]}",
        "converged": fit.converged and not fit.at_bound,
        "log-likelihood": fit.log_likelihood,
        "errors (bp)": 1e4 * np.sqrt(np.nanmean(fit.residuals() ** 2)),
        "verdict": check.verdict,
        "p": check.p_value,
        "mean premium (%)": 100 * premium.mean(),
        "a_alpha": fit.params["a_alpha"],
        **correlations,
    }


def sensitivity(data: tsm.Panel) -> None:
    """Print how the results depend on ``a_alpha``, if the other parameters are estimated again."""
    sales = tsm.Plan.purchases(-0.08, 7, months=36, start=1)
    for a_alpha in (100.0, 265.0, 1000.0):
        fit = tsm.fit(
            tsm.MultifactorHabitat.paper().replace(a_alpha=a_alpha), data, fixed="a_alpha"
        )
        scaled = tsm.policy(fit.model, sales, scale_to="belton", maturities=[10])
        given = tsm.policy(fit.model, sales, risk_aversion=20, maturities=[10])
        effects = [1e4 * each.effect[month, 0] for each in (scaled, given) for month in (0, 36)]
        premium = 100 * fit.premia([10])["term_premium", 10].mean()
        print(a_alpha, np.round([fit.log_likelihood, premium, *effects], 2).tolist())


def main(folder: Path, names: list[str]) -> None:
    published = tsm.read_series(folder / "us_term_premia_monthly.csv").filter(like="10y")
    for name in names or SAMPLES:
        sample, data = SAMPLES[name], SAMPLES[name].read(folder)
        for count in sample.rate_factors:
            figures = row(data, count, published if name.startswith("US") else None)
            print(f"{name}, {count + 1} factors: {figures}", flush=True)
    if not names:
        data = SAMPLES["US Svensson"].read(folder)
        sensitivity(data)
        backtest = tsm.backtest(tsm.MultifactorHabitat.paper(), data, first="2008-01")
        print(backtest, *backtest.warnings, sep="\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Each fit's own are printed.
    main(Path(sys.argv[1]), sys.argv[2:])
