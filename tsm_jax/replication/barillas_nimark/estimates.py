"""Table 1: the posterior mode. The other parts work at the paper's, or at ours."""

import pandas as pd

from tsm_jax.data.panel import Panel
from tsm_jax.inference.result import Fit
from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium
from tsm_jax.models.speculation.model import Speculation
from tsm_jax.replication.barillas_nimark import printed
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.data_folder import US_YIELDS
from tsm_jax.replication.parts import Findings
from tsm_jax.replication.workspace import Workspace
from tsm_jax.report.tables import fit_lines

PRINTED = "Table 1"
OURS = "our estimate"


def yields(workspace: Workspace) -> Panel:
    return workspace.yields(US_YIELDS, printed.SAMPLE, printed.MATURITIES)


def solved(workspace: Workspace, at: str) -> SpeculationEquilibrium:
    """The equilibrium at ``PRINTED``, which needs no data, or at ``OURS``."""
    equilibrium = Speculation.paper().solve() if at == PRINTED else _fit(workspace).equilibrium
    equilibrium.require_ok()
    return equilibrium  # type: ignore[return-value]


def table_1(workspace: Workspace) -> Findings:
    fit, paper = _fit(workspace), Speculation.paper()
    summary, intervals = fit.summary(), pd.DataFrame(printed.TABLE_1_INTERVALS).T
    modes = pd.Series(fit.objective_function.flatten(paper.params), summary.index)
    further = {"paper 2.5%": intervals[0], "paper 97.5%": intervals[1]}
    further["our s.e."] = summary["std_error"]
    table = compare(modes, summary["estimate"], **further)
    means = 100 * fit.data.to_frame().mean()[[1.0, 5.0]]
    ours = by_name(dict(zip(printed.SAMPLE_MEANS.index, means, strict=True)))
    return Findings(
        {
            "Table 1: the posterior mode, with rates as decimals": table,
            "Sample means: section 5.1": compare(printed.SAMPLE_MEANS, ours),
        },
        notes=[
            ". ".join(fit_lines(fit)) + ".",
            f"At Table 1 the log-likelihood is {float(paper.log_likelihood(fit.data)):.3f}.",
            "The paper's intervals are as printed, though those of C[2,0] and C[3,1] look "
            "misprinted. Our standard errors are from the Hessian. Indices count from zero.",
        ],
    )


def _fit(workspace: Workspace) -> Fit:
    return workspace.fit("speculation", Speculation.paper(), yields(workspace))
