"""The parts of past yields: Figures 2 and 3, and the term premium."""

import jax
import numpy as np
import pandas as pd

from tsm_jax.data.maturities import to_label
from tsm_jax.inference import components
from tsm_jax.replication.anchored import ANCHORED
from tsm_jax.replication.barillas_nimark import estimates, printed
from tsm_jax.replication.comparison import compare
from tsm_jax.replication.term_premia import compare_premia, read_published
from tsm_jax.replication.workspace import Workspace

_SHOWN = (1.0, 5.0)
_DRAWS = 200


def smoothed_parts(workspace: Workspace, at: str) -> pd.DataFrame:
    """Return the fitted 1- and 5-year yields and their three parts (equation 3.13) at each date."""
    data = estimates.yields(workspace)
    return components.decompose(estimates.solved(workspace, at), data, _SHOWN, False)


def decomposition(workspace: Workspace, at: str) -> None:
    data, parts = estimates.yields(workspace), 100 * smoothed_parts(workspace, at)
    draws = estimates.solved(workspace, at).draw_decomposition(
        data, jax.random.key(0), _DRAWS, _SHOWN
    )
    for place, years in enumerate(_SHOWN):
        panels = {"observed yield": 100 * data.to_frame()[[years]]}
        for name, paths in draws.items():
            lower, upper = 100 * np.quantile(np.asarray(paths)[..., place], [0.025, 0.975], axis=0)
            panel = parts[name][[years]].assign(lower=lower, upper=upper)
            panels[name.replace("_", " ")] = panel
        caption = f"Figure {place + 2} at {at}: the {to_label(years)} yield and its parts"
        workspace.draw(caption, panels)
    term = 100 * parts["speculative", 5.0]
    extremes = term.loc["1979":"1982"].min(), term.loc["2011":"2011"].max()
    ours = pd.Series(extremes, printed.EPISODES.index)
    workspace.tables[f"Episodes at {at}: section 5.2"] = compare(printed.EPISODES, ours)
    workspace.note(
        "Lines are expectations given the whole sample. The 95% bands allow for the states, "
        "and take the parameters as given. The risk premium includes the supply shock."
    )


def term_premia(workspace: Workspace) -> None:
    estimates.yields(workspace)
    published, ours = read_published(workspace, printed.SAMPLE, (5.0,)), {}
    for at in (estimates.PRINTED, estimates.OURS, ANCHORED):
        parts = smoothed_parts(workspace, at)
        ours[at] = pd.DataFrame(parts["risk_premium"] + parts["speculative"])
    definition = (
        "Our premium is the yield less the average trader's expectation of short rates: the risk "
        "premium plus the speculative term. The model's longest bond has 5 years."
    )
    compare_premia(workspace, published, ours, definition)
