"""Figures 5, 6 and 8: pricing errors, the two factors, and the parts of long yields."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.inference import components
from tsm_jax.models.habitat.model import Habitat
from tsm_jax.replication.anchored import ANCHORED
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.kaminska_zinna import estimates, printed
from tsm_jax.replication.kaminska_zinna.estimates import BAND_DRAWS, ONE_DEVIATION
from tsm_jax.replication.kaminska_zinna.yields import real_yields
from tsm_jax.replication.term_premia import compare_premia, read_published
from tsm_jax.replication.workspace import Workspace
from tsm_jax.report.charts import BASIS_POINTS
from tsm_jax.statespace import kalman_smoother

PRINTED = "Table 2"
OURS = "our posterior"

_LONG = (5.0, 10.0)
_PARTS = ["fitted", "expected_short_rate", "term_premium"]


class Smoothed(NamedTuple):
    """Paths estimated from the whole sample, in decimals a year."""

    states: pd.DataFrame  # By (statistic, state).
    parts: pd.DataFrame  # Means, by (component, maturity).


def paths(workspace: Workspace, at: str) -> None:
    states, parts = (100 * table for table in _smoothed(workspace, at))
    errors = 100 * (100 * real_yields(workspace).to_frame() - parts["fitted"])
    short_rate, beta = (estimates.band(states, name) for name in ("short_rate", "demand"))
    ours = {
        "largest pricing error (bp)": errors.abs().max().max(),
        "highest short rate (%)": short_rate["mean"].max(),
        "lowest short rate (%)": short_rate["mean"].min(),
        "correlation of the 10y premium with beta": beta["mean"].corr(parts["term_premium", 10.0]),
    }
    long = {
        f"{years:g}y": pd.DataFrame({n.replace("_", " "): parts[n, years] for n in _PARTS})
        for years in _LONG
    }
    factors = {"short rate": short_rate, "demand, which is minus beta": -beta}
    workspace.tables[f"Paths at {at}: section VI.A"] = compare(printed.PATHS, by_name(ours))
    errors = errors.set_axis(printed.LABELS, axis=1)
    workspace.draw(f"Figure 5, bottom, at {at}: observed less fitted yields", errors, BASIS_POINTS)
    workspace.draw(f"Figure 6 at {at}: the factors, with 68% bands", factors, "percent")
    workspace.draw(f"Figure 8 at {at}: the parts of long yields", long)
    workspace.note(
        "The paper gives these numbers approximately, in its text. It names the demand factor "
        "in its correlation of about 70%, but says that the premium falls as demand rises, so "
        "we take that to be the correlation with beta."
    )


def term_premia(workspace: Workspace) -> None:
    real_yields(workspace)
    published = read_published(workspace, printed.SAMPLE, _LONG)
    ours = {at: _smoothed(workspace, at).parts["term_premium"] for at in (PRINTED, OURS)}
    ours[ANCHORED] = estimates.anchored_fit(workspace).decompose()["term_premium"]
    definition = "Our premia are real, and exclude convexity, as in the paper's Figure 8."
    compare_premia(workspace, published, ours, definition)  # type: ignore[arg-type]


def _smoothed(workspace: Workspace, at: str) -> Smoothed:
    if at == OURS:
        drawn = estimates.posterior(workspace)
        parts = pd.DataFrame(drawn.decompose(draws=BAND_DRAWS)["mean"])
        return Smoothed(drawn.states(ONE_DEVIATION, draws=BAND_DRAWS), parts)
    data, equilibrium = real_yields(workspace), Habitat.paper().solve()
    smoothed = kalman_smoother(equilibrium.state_space(data.maturities), data.yields)
    mean = pd.DataFrame(np.asarray(smoothed.mean), data.dates, equilibrium.names_of_states(2))
    std = np.sqrt(np.diagonal(smoothed.covariance, axis1=1, axis2=2))
    states = pd.concat({"mean": mean, "lower": mean - std, "upper": mean + std}, axis=1)
    return Smoothed(states, components.decompose(equilibrium, data, None, False))
