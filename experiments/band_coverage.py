"""How often the 95% bands of the 10-year term premium cover the truth. It supports docs/bands.md.

    python -m experiments.band_coverage DATA_FOLDER [--samples 300] [--designs A,B]

Each sample has 360 months, and is fitted with the recommended preset. The affine designs take the
recommended estimate on US yields of 1993 to 2022, and move its largest root.
"""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import tsm_jax as tsm
from tsm_jax import statespace
from tsm_jax.core.observation_model import Layout
from tsm_jax.evaluation.decomposition_bands import draw_parts

PERIODS, FIVE_YEARS, REFITS = 360, 60, 96
YEARS = (1.0, 2.0, 3.0, 5.0, 7.0, 10.0)
DESIGNS = ("affine-0.977", "affine-0.99", "habitat", "acm")


def true_model(design: str, folder: Path) -> tuple[tsm.Model, tuple[float, ...]]:
    if design == "acm":  # Its input is a smooth fitted curve, so the errors are tiny.
        return tsm.ACM.paper().replace(
            return_noise=1e-6, rate_noise=1e-6
        ), tsm.ACM.default_maturities
    if design == "habitat":
        habitat = tsm.Habitat.paper().with_errors("persistent").replace(error_persistence=0.85)
        return habitat, habitat.default_maturities
    data = tsm.read_yields(folder / "us_zero_monthly.csv", maturities=YEARS, start="1993")
    model: Any = tsm.fit(tsm.Affine.paper(), data, preset="recommended").model
    roots, vectors = np.linalg.eig(model.transition)
    largest, identity = float(design.partition("-")[2]), np.eye(len(roots))
    sizes = np.where(np.isclose(abs(roots), abs(roots).max()), largest, abs(roots).clip(0, largest))
    transition = (vectors * (roots / abs(roots) * sizes) @ np.linalg.inv(vectors)).real
    mean = np.linalg.solve(identity - model.transition, model.intercept)
    return model.replace(transition=transition, intercept=(identity - transition) @ mean), YEARS


def sample(model: tsm.Model, years: tuple[float, ...], seed: int) -> tuple[tsm.Panel, np.ndarray]:
    """Return simulated yields, and the true 10-year premium at each date."""
    key, solved = jax.random.key(seed), model.solve()
    data = model.simulate(key, PERIODS, maturities=years)
    distribution: Any = solved.distribution(layout := Layout.of(data))
    if "error_persistence" in model.params:
        path = statespace.simulate(distribution.enlarged.system, key, PERIODS)
        np.testing.assert_allclose(path.observations, data.yields, atol=1e-12)
        states = path.states[:, : -len(years)]
    else:  # The yields reveal ACM's factors.
        states = solved.smoothed_states(data)
    premia = solved.premium_parts(states, layout)["term_premium"]
    return data, np.asarray(premia)[:, years.index(10.0)]


def scores(fit: tsm.Fit, parameters: object, truth: np.ndarray) -> dict[str, float]:
    drawn = draw_parts(fit, [10], parameters, draws=400, premia=True).parts["term_premium"][..., 0]
    paths = np.vstack([truth, drawn])
    paths = np.column_stack([paths[:, -1] - paths[:, -1 - FIVE_YEARS], paths])
    lower, upper = np.quantile(paths[1:], [0.025, 0.975], axis=0)
    covered, width = 100 * ((lower <= paths[0]) & (paths[0] <= upper)), 100 * (upper - lower)
    return {
        "all dates (%)": covered[1:].mean(),
        "last date (%)": covered[-1],
        "change (%)": covered[0],
        "width (points)": width[1:].mean(),
    }


def replication(model: tsm.Model, years: tuple[float, ...], seed: int, refits: int) -> list[dict]:
    data, truth = sample(model, years, seed)
    fit = tsm.fit(model, data, preset="recommended", starts=2)
    sources: dict[str, Any] = {"default": None, "fixed": "fixed"}
    if refits and fit.model.is_stationary():
        sources["bootstrap"] = tsm.bootstrap(fit, refits, seed=seed)
    return [
        {"bands": name, "converged (%)": 100 * fit.converged, **scores(fit, parameters, truth)}
        for name, parameters in sources.items()
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds us_zero_monthly.csv")
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--designs", default=",".join(DESIGNS))
    parser.add_argument("--bootstraps", type=int, default=100, help="the samples that get one")
    parser.add_argument("--log", type=Path, help="a file for each sample's scores")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", tsm.EstimationWarning)  # No fit is left out, whatever they say.
    for design in options.designs.split(","):
        model, years = true_model(design, options.folder)
        for seed in range(options.samples):
            own = replication(model, years, seed, REFITS * (seed < options.bootstraps))
            rows += [{"design": design} | row for row in own]
            if options.log:
                options.log.write_text(json.dumps(rows, default=float))
    groups = pd.DataFrame(rows).groupby(["design", "bands"], sort=False)
    print(groups.mean().assign(samples=groups.size()).round(2).to_string())


if __name__ == "__main__":
    main()
