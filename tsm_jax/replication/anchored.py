"""Our estimate under the anchored preset, beside the paper's."""

import pandas as pd

from tsm_jax.core.model import Model
from tsm_jax.inference.result import Fit
from tsm_jax.replication.comparison import compare
from tsm_jax.replication.workspace import Workspace

ANCHORED = "our anchored estimate"


def beside_the_paper(workspace: Workspace, fit: Fit, paper: Model) -> None:
    """Record the free parameters, and how far the model is from each anchor."""
    ours = fit.summary().query("~fixed")
    theirs = pd.Series(fit.objective_function.flatten(paper.params), ours.index)
    estimates = compare(theirs, ours["estimate"], **{"our s.e.": ours["std_error"]})
    workspace.tables["Anchored estimate: the posterior mode, with rates as decimals"] = estimates
    workspace.tables["Anchors: in decimals"] = fit.anchor_summary().drop(columns="from_sample")
    workspace.note_method(fit)
    workspace.note(
        "This is not the paper's method. Anchors are priors that keep the model's means and "
        "volatilities near the sample's. None is centred on a figure from the paper."
    )
