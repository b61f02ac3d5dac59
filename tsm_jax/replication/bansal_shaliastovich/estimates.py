"""Table 4: maximum likelihood, with standard errors from the parametric bootstrap."""

import pandas as pd

from tsm_jax.inference.result import Fit
from tsm_jax.models.long_run_risks.model import LongRunRisks
from tsm_jax.replication.anchored import beside_the_paper
from tsm_jax.replication.bansal_shaliastovich import population, printed, samples
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.parts import Findings
from tsm_jax.replication.workspace import Workspace
from tsm_jax.report.tables import fit_lines

LIKELIHOODS = {"inversion": "inversion", "kalman": "the Kalman filter"}

_REPLICATIONS = 500


def fitted(workspace: Workspace, likelihood: str) -> Fit:
    model = LongRunRisks.paper().replace(likelihood=likelihood)
    return workspace.fit(likelihood, model, samples.survey(workspace))


def anchored_fit(workspace: Workspace) -> Fit:
    return workspace.fit("anchored", LongRunRisks.paper(), samples.survey(workspace), "anchored")


def anchored(workspace: Workspace) -> Findings:
    return beside_the_paper(anchored_fit(workspace), LongRunRisks.paper())


def table_4(workspace: Workspace, likelihood: str) -> Findings:
    fit, names = fitted(workspace, likelihood), printed.TABLE_4_ERRORS.index
    refits = workspace.bootstrap(likelihood, fit, _REPLICATIONS)
    paper, ours = (
        by_name({name: model.params[name] for name in names}, "parameter")
        for model in (LongRunRisks.paper(), fit.model)
    )
    errors = {"paper s.e.": printed.TABLE_4_ERRORS, "our s.e.": pd.Series(refits.std_error)}
    bonds, method = population.bond_moments(fit.model), LIKELIHOODS[likelihood]  # type: ignore[arg-type]
    return Findings(
        {
            f"Table 4 by {method}: quarterly decimals": compare(paper, ours, **errors),
            f"Table 6 by {method}: the model at our estimate": compare(
                printed.TABLE_6_MODEL, bonds
            ),
        },
        notes=[
            ". ".join(fit_lines(fit)) + ".",
            "The paper's likelihood is the inversion; the Kalman filter puts an error on every "
            "yield. The calibrated parameters keep the paper's values. Standard errors are from "
            f"{refits.replications} bootstrap refits, of which {refits.failed} failed.",
        ],
    )
