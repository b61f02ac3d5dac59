"""Table 1, the posterior mode. The other parts use either the paper's mode or ours."""

import numpy as np
import pandas as pd

from tsm_jax.core.moments import moment_named, population_moments, sample_moments
from tsm_jax.data.panel import Panel
from tsm_jax.inference.result import Fit
from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium
from tsm_jax.models.speculation.model import Speculation
from tsm_jax.replication.anchored import ANCHORED, beside_the_paper
from tsm_jax.replication.barillas_nimark import printed
from tsm_jax.replication.comparison import compare
from tsm_jax.replication.data_folder import US_YIELDS
from tsm_jax.replication.workspace import Workspace

PRINTED = "Table 1"
OURS = "our estimate"


def yields(workspace: Workspace) -> Panel:
    return workspace.yields(US_YIELDS, printed.SAMPLE, printed.MATURITIES)


def solved(workspace: Workspace, at: str) -> SpeculationEquilibrium:
    """The equilibrium at ``PRINTED``, which needs no data, ``OURS`` or ``ANCHORED``."""
    equilibrium = Speculation.paper().solve() if at == PRINTED else _fit(workspace, at).equilibrium
    equilibrium.require_ok()
    return equilibrium  # type: ignore[return-value]


def table_1(workspace: Workspace) -> None:
    fit, paper = _fit(workspace), Speculation.paper()
    summary, intervals = fit.summary(), pd.DataFrame(printed.TABLE_1_INTERVALS).T
    modes = pd.Series(fit.objective_function.flatten(paper.params), summary.index)
    further = {"paper 2.5%": intervals[0], "paper 97.5%": intervals[1]}
    further["our s.e."] = summary["std_error"]
    table = compare(modes, summary["estimate"], **further)
    means = 100 * fit.data.to_frame().mean()[[1.0, 5.0]]
    ours = means.set_axis(printed.SAMPLE_MEANS.index)
    workspace.tables["Table 1: the posterior mode, with rates as decimals"] = table
    workspace.tables["Sample means: section 5.1"] = compare(printed.SAMPLE_MEANS, ours)
    workspace.note_method(fit)
    workspace.note(f"At Table 1 the log-likelihood is {float(paper.log_likelihood(fit.data)):.3f}.")
    workspace.note(
        "The paper's intervals are as printed, though those of C[2,0] and C[3,1] look "
        "misprinted. Our standard errors are from the Hessian. Indices count from zero."
    )


def anchored(workspace: Workspace) -> None:
    beside_the_paper(workspace, _fit(workspace, ANCHORED), Speculation.paper())


def not_a_mode(workspace: Workspace) -> None:
    """Evidence that Table 1 does not maximise this model's posterior on yields like the paper's."""
    data, changes = yields(workspace), [moment_named(f"change_std({n}y)") for n in (1, 5)]
    columns = {"data": [*1e4 * np.asarray(sample_moments(changes, data)), np.nan]}
    for at in (PRINTED, OURS):
        equilibrium = solved(workspace, at)
        implied = 1e4 * np.asarray(population_moments(changes, equilibrium, "monthly"))
        columns[f"at {at}"] = [*implied, float(equilibrium.model.log_likelihood(data))]
    rows = [*(f"std of monthly changes, {n}y (bp)" for n in (1, 5)), "log-likelihood"]
    table = pd.DataFrame(columns, rows).rename_axis("quantity")
    workspace.tables["Table 1 is not a mode"] = table
    workspace.note(
        "At the mode of this posterior the model would match the size of monthly changes, "
        "which the likelihood measures precisely, and no other point would be much more likely."
    )


def _fit(workspace: Workspace, at: str = OURS) -> Fit:
    if at == ANCHORED:
        return workspace.fit("anchored", Speculation.paper(), yields(workspace), "anchored")
    return workspace.fit("speculation", Speculation.paper(), yields(workspace))
