"""Table 4: maximum likelihood, with standard errors from the parametric bootstrap."""

import pandas as pd

from tsm_jax.inference.result import Fit
from tsm_jax.models.long_run_risks.model import LongRunRisks
from tsm_jax.replication.anchored import ANCHORED, beside_the_paper
from tsm_jax.replication.bansal_shaliastovich import population, printed, samples
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.workspace import Workspace

LIKELIHOODS = {"inversion": "inversion", "kalman": "the Kalman filter"}

_REPLICATIONS = 500


def fitted(workspace: Workspace, at: str) -> Fit:
    """Our estimate by one of the ``LIKELIHOODS``, or the ``ANCHORED`` one."""
    model, data = LongRunRisks.paper(), samples.survey(workspace)
    if at == ANCHORED:
        return workspace.fit("anchored", model, data, "anchored")
    return workspace.fit(at, model.replace(likelihood=at), data)


def anchored(workspace: Workspace) -> None:
    beside_the_paper(workspace, fitted(workspace, ANCHORED), LongRunRisks.paper())


def table_4(workspace: Workspace, likelihood: str) -> None:
    fit, names = fitted(workspace, likelihood), printed.TABLE_4_ERRORS.index
    refits = workspace.bootstrap(likelihood, fit, _REPLICATIONS)
    paper, ours = (
        by_name({name: model.params[name] for name in names}, "parameter")
        for model in (LongRunRisks.paper(), fit.model)
    )
    errors = {"paper s.e.": printed.TABLE_4_ERRORS, "our s.e.": pd.Series(refits.std_error)}
    bonds, method = population.bond_moments(fit.model), LIKELIHOODS[likelihood]  # type: ignore[arg-type]
    workspace.tables[f"Table 4 by {method}: quarterly decimals"] = compare(paper, ours, **errors)
    workspace.tables[f"Table 6 by {method}: the model at our estimate"] = compare(
        printed.TABLE_6_MODEL, bonds
    )
    workspace.note_method(fit)
    workspace.note(
        "The paper's likelihood is the inversion; the Kalman filter puts an error on every "
        "yield. The calibrated parameters keep the paper's values. Standard errors are from "
        f"{refits.replications} bootstrap refits, of which {refits.failed} failed."
    )
