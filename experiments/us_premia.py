"""All six models' US term premia beside the published ones, and the shadow rate with its bands.

    python -m experiments.us_premia DATA_FOLDER OUT_FOLDER

The first folder holds us_zero_monthly.csv, us_macro_quarterly.csv, us_svensson_month_end.csv,
us_term_premia_monthly.csv, published/wu_xia_shadow_rate.csv and, in ``publishers``, FEDFUNDS.csv
and the Survey of Professional Forecasters' bills. The second gets the figures of
docs/us-premia.md, and a folder for each fit. A fit that is already there is used as it is.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import pandas as pd

import tsm_jax as tsm
from tsm_jax.report.plots import lines_figure, to_png

_RECENT: dict[str, Any] = {"start": "1990-01", "end": "2022-12"}
_MATURITIES = "3m,6m,1y,2y,3y,5y,7y,10y"
_SHORT_ONLY = ("long-run-risks", "speculation")  # These are fitted to five years.
_STRUCTURAL = ("habitat", *_SHORT_ONLY)
_COMMON_END = {5: "2010-09", 10: "2022-12"}
_PUBLISHED = {"acm": "New York Fed", "kim_wright": "Kim-Wright"}
_PERCENT = "percent a year"


def recipes(folder: Path) -> dict[str, Callable[[], tsm.Fit]]:
    zeros, curve = folder / "us_zero_monthly.csv", folder / "us_svensson_month_end.csv"
    recent = tsm.read_yields(zeros, maturities=_MATURITIES, **_RECENT)
    long = tsm.read_yields(zeros, maturities=range(1, 6), start="1961-06", end="2013-01")
    macro = tsm.read_yields(folder / "us_macro_quarterly.csv", start="1968Q4", end="2010Q3")
    every_month = tsm.read_acm_yields(curve, folder / "publishers" / "FEDFUNDS.csv", end="2025-06")
    shadow = tsm.ShadowRate.paper()
    pairs = tsm.read_yields(curve, maturities=shadow.source_maturities, **_RECENT)
    bills = (folder / "publishers" / f"mean_{name}_level.xlsx" for name in ("tbill", "bill10"))
    surveys = [survey for file in bills for survey in tsm.read_surveys(file)]
    return {
        "habitat": lambda: tsm.fit(tsm.Habitat.paper(), recent, preset="anchored"),
        "long-run-risks": lambda: tsm.fit(tsm.LongRunRisks.paper(), macro, preset="anchored"),
        "speculation": lambda: tsm.fit(tsm.Speculation.paper(), long, preset="anchored"),
        "affine": lambda: tsm.fit(tsm.Affine.paper(), recent),
        "affine-with-surveys": lambda: tsm.fit(tsm.Affine.paper(), recent, surveys=surveys),
        "acm": lambda: tsm.fit(tsm.ACM.paper(), every_month),
        "shadow-rate": lambda: tsm.fit(shadow, pairs),
    }


def saved(recipe: Callable[[], tsm.Fit], folder: Path) -> tsm.Fit:
    if not (folder / "fit.json").exists():
        recipe().save(folder)
    return tsm.Fit.load(folder)


def premia(fits: dict[str, tsm.Fit], folder: Path, years: int) -> pd.DataFrame:
    """In percent, by month from 1990. The premium is the yield less the expected short rate."""
    series = tsm.read_series(folder / "us_term_premia_monthly.csv", **_RECENT)
    paths = {name: series[f"{code}_{years}y"] for code, name in _PUBLISHED.items()}
    for name, fit in fits.items():
        if years <= 5 or name not in _SHORT_ONLY:
            parts = 100 * fit.premia([years]).droplevel(1, axis=1)
            parts.index = pd.PeriodIndex(parts.index).asfreq("M", "E")
            paths[name] = parts["fitted"] - parts["expected_short_rate"]
    return pd.DataFrame(paths).loc[series.index]


def against_published(paths: pd.DataFrame) -> pd.DataFrame:
    columns = {"mean": paths.mean(), "std": paths.std()}
    for name in _PUBLISHED.values():
        columns[f"correlation with {name}"] = paths.corrwith(paths[name])
        columns[f"rmse from {name}"] = (paths.sub(paths[name], axis=0) ** 2).mean() ** 0.5
    return pd.DataFrame(columns)


def shadow_rate(fit: tsm.Fit, folder: Path, out: Path) -> pd.DataFrame:
    """In percent: its posterior median and 95% band, and two filtered paths."""
    posterior = tsm.sample(fit, key=jax.random.key(0), draws=500, out=out)
    print(posterior.summary()[["rhat", "ess_bulk"]].agg(["min", "max"]), *posterior.warnings)
    bands = 100 * posterior.states(draws=500).xs("shadow_rate", axis=1, level="state")
    published = pd.read_csv(folder / "published" / "wu_xia_shadow_rate.csv", dtype={"month": str})
    months = pd.to_datetime(published["month"], format="%Y%m").dt.to_period("M")
    theirs = published["shadow_rate"].set_axis(pd.PeriodIndex(months))
    ours = 100 * fit.states(filtered=True)["shadow_rate"]
    table = pd.DataFrame(bands[["median", "lower", "upper"]])
    table = table.assign(**{"filtered, at the estimate": ours, "Wu-Xia, filtered": theirs})
    return table.rename(columns={"median": "smoothed, median"})


def main(folder: Path, out: Path) -> None:
    fits = {name: saved(recipe, out / name) for name, recipe in recipes(folder).items()}
    for name, fit in fits.items():
        print(name, repr(fit), fit.data.description, *fit.warnings, sep="\n  ")
    paths = {years: premia(fits, folder, years) for years in _COMMON_END}
    for years, end in _COMMON_END.items():
        print(
            f"{years} years, to {end}",
            against_published(paths[years][:end]).round(2).to_string(),
            sep="\n",
        )

    lines = paths[5].interpolate(limit=2, limit_area="inside")  # One model is quarterly.
    others = [name for name in fits if name not in _STRUCTURAL]
    panels = {
        "The 5-year premium in the structural models": lines[[*_PUBLISHED.values(), *_STRUCTURAL]],
        "The 5-year premium in the reference models": lines[[*_PUBLISHED.values(), *others]],
    }
    (out / "us-premia.png").write_bytes(to_png(lines_figure(panels, _PERCENT, columns=1)))

    shadow = shadow_rate(fits["shadow-rate"], folder, out / "shadow-rate")
    print(
        shadow.loc[["2007-06", "2009-06", "2011-12", "2014-05", "2018-12", "2021-06"]]
        .round(2)
        .to_string()
    )
    panel = {"The shadow rate, with its 95% band": shadow["2005-01":]}
    (out / "shadow-rate.png").write_bytes(to_png(lines_figure(panel, _PERCENT, columns=1)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tsm.DataWarning)
    warnings.simplefilter("ignore", tsm.EstimationWarning)  # They are printed with each fit.
    main(*map(Path, sys.argv[1:3]))
