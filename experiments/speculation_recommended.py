"""The recommended speculation model on real yields, and its speculative term with a band.

Run it with ``python -m experiments.speculation_recommended DATA OUT``. The first folder holds
us_zero_monthly.csv, uk_zero_monthly.csv and us_term_premia_monthly.csv, and in ``publishers`` the
survey's files on bill rates. The second keeps the fits and the posterior, which takes longest.
"""

import sys
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import pandas as pd

import tsm_jax as tsm

FIRST, WITH_MEANS = "us-1961-2013", "us-1961-2013-with-mean-forecasts"
SAMPLES = FIRST, WITH_MEANS, "us-1990-2022", "uk"

_YEARS = (1.0, 2.0, 3.0, 4.0, 5.0)
_FINER_BASIS = 10


def fitted(name: str, folder: Path, out: Path) -> tsm.Fit:
    if (out / name / "fit.json").is_file():
        return tsm.Fit.load(out / name)
    model: tsm.Model = tsm.Speculation.paper()
    starts, files = None, ["Dispersion_TBILL"] * (name != "uk")
    if name == WITH_MEANS:
        model, starts = fitted(FIRST, folder, out).model, 1
        files += ["mean_tbill_level", "mean_bill10_level"]
    start, end = {"uk": (None, None), "us-1990-2022": ("1990", "2022")}.get(name, (None, "2013-01"))
    file = folder / f"{name[:2]}_zero_monthly.csv"
    data = tsm.read_yields(file, maturities=_YEARS, start=start, end=end)
    surveys = [s for each in files for s in tsm.read_surveys(folder / f"publishers/{each}.xlsx")]
    place = out / name
    return tsm.fit(model, data, preset="recommended", surveys=surveys, starts=starts, out=place)


def figures(fit: tsm.Fit, folder: Path) -> pd.Series:
    """Rates are in basis points."""
    solved: Any = fit.equilibrium
    sample = fit.data.to_frame()
    moments, premium = solved.moments(_YEARS), fit.premia([5])["term_premium", 5.0]
    published = tsm.read_series(folder / "us_term_premia_monthly.csv")
    centres = fit.anchor_summary()["centre"].filter(like="dispersion")
    rates = {
        "largest gap in mean yields": abs(moments.mean - sample.mean().to_numpy()).max(),
        "5y std": moments.std[-1],
        "5y std in the sample": sample[5.0].std(),
        "dispersion at 1 month": solved.forecast_dispersion(1),
        "dispersion at 12 months": solved.forecast_dispersion(12),
        "dispersion as surveyed": solved.forecast_dispersion(10, "3m", 3),
        "dispersion in the survey": centres.mean(),
        "5y speculative std": solved.speculative_std([5])[0],
        "5y premium, mean": premium.mean(),
        "5y premium, std": premium.std(),
        "sigma_v": fit.params["sigma_v"],
    }
    others: dict[Any, Any] = {"converged": fit.converged, "bounds": len(fit.at_bound)}
    others |= published.filter(like="_5y").corrwith(premium).add_prefix("correlation with ").items()
    scaled = {name: 1e4 * float(value) for name, value in rates.items()}
    return pd.Series({"log-likelihood": fit.log_likelihood} | others | scaled)


def basis_errors(fit: tsm.Fit) -> dict[str, object]:
    """What a finer basis changes: the log-likelihood, and two figures in proportion."""
    finer = fit.model.replace(basis=_FINER_BASIS, solver_tolerance=1e-10)
    ours: Any = fit.equilibrium
    better: Any = finer.solve()
    return {
        "log-likelihood": float(finer.log_likelihood(fit.data)) - fit.log_likelihood,
        "dispersion": better.forecast_dispersion(12) / ours.forecast_dispersion(12) - 1,
        "speculative std": better.speculative_std([1, 5]) / ours.speculative_std([1, 5]) - 1,
    }


def speculative_term(posterior: tsm.Posterior) -> list[object]:
    """Credible bands: of its size, and of its values in the paper's two episodes, in bp."""

    def sizes(model: Any) -> dict[str, jnp.ndarray]:
        described = model.solve().describe([1, 5])
        return {
            "std, bp": 1e4 * described["speculative_std"],
            "share, %": 100 * described["speculative_share"],
        }

    parts: Any = 1e4 * posterior.decompose([5], draws=400)
    term = parts.xs("speculative", axis=1, level="component").droplevel(-1, axis=1)
    dates = term["median"]["1979":"1982"].idxmin(), term["median"]["2011":"2011"].idxmax()
    return [posterior.bands(sizes, draws=400), term.loc[list(dates)]]


def main(folder: Path, out: Path) -> None:
    fits = {name: fitted(name, folder, out) for name in SAMPLES}
    print(pd.DataFrame({name: figures(fit, folder) for name, fit in fits.items()}).to_string())
    print(basis_errors(fits[FIRST]))
    posterior = tsm.sample(fits[FIRST], sampler="surrogate", seed=2, out=out / "posterior")
    print(*speculative_term(posterior), sep="\n")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
