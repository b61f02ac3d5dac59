"""Figure 3: the 5-year bond's risk premium and term premium over time."""

import numpy as np
import pandas as pd

from tsm_jax import analysis
from tsm_jax.models.long_run_risks.equilibrium import LongRunRisksEquilibrium
from tsm_jax.models.long_run_risks.model import LongRunRisks
from tsm_jax.replication.anchored import ANCHORED
from tsm_jax.replication.bansal_shaliastovich import estimates, printed, samples
from tsm_jax.replication.comparison import compare
from tsm_jax.replication.term_premia import compare_premia, read_published
from tsm_jax.replication.workspace import Workspace

PRINTED = "Table 4"
OURS: dict[str, str] = {"our inversion estimate": "inversion", "our Kalman estimate": "kalman"}

_LONG = (5.0, 10.0)
_MONTHS = ("1968-10", "2010-09")  # Those of the survey sample.


def figure_3(workspace: Workspace, at: tuple[str, ...]) -> None:
    yields = samples.us_yields(workspace)
    in_data = pd.Series(np.asarray(analysis.cochrane_piazzesi(yields).fitted[-1]), yields.dates)
    survey = np.asarray(analysis.survey_uncertainty(samples.survey(workspace)).variances)
    measured = pd.DataFrame(survey, yields.dates, ["growth", "inflation"])
    for name in at:
        equilibrium, states = _states(workspace, name)
        returns = equilibrium.expected_excess_returns(states.to_numpy(), [5])
        risk = pd.DataFrame(np.asarray(returns), states.index, ["model"])
        growth, inflation = states["growth_variance"], states["inflation_variance"]
        correlations = [
            risk["model"].corr(in_data),
            growth.corr(measured["growth"]),
            (growth - inflation).corr(measured["growth"] - measured["inflation"]),
        ]
        ours = pd.Series(correlations, printed.CORRELATIONS.index)
        panels = {
            "5y risk premium": 100 * risk.assign(**{"single factor": in_data}),
            "5y term premium": 100 * _term_premia(equilibrium, states)[[5.0]],
        }
        workspace.tables[f"Correlations at {name}"] = compare(printed.CORRELATIONS, ours)
        workspace.draw(f"Figure 3 at {name}", panels)
    workspace.note("The risk premium is the expected one-year excess log return.")


def term_premia(workspace: Workspace) -> None:
    samples.survey(workspace)
    published = samples.in_month(read_published(workspace, _MONTHS, _LONG), 2)
    ours = {at: _term_premia(*_states(workspace, at)) for at in (PRINTED, *OURS, ANCHORED)}
    definition = (
        "Our premium is the model's nominal yield less the mean expected 3-month yield. No yield "
        "beyond 5 years enters the estimates. The dates are each quarter's second month."
    )
    compare_premia(workspace, published, ours, definition)


def _states(workspace: Workspace, at: str) -> tuple[LongRunRisksEquilibrium, pd.DataFrame]:
    """Return the states at each date. At Table 4's values they come from the paper's inversion."""
    if at != PRINTED:
        fit = estimates.fitted(workspace, OURS.get(at, at))
        return fit.equilibrium, fit.states()  # type: ignore[return-value]
    model = LongRunRisks.paper().replace(likelihood="inversion")
    data, equilibrium = model.observations(samples.survey(workspace)), model.solve()
    workspace.warnings += [f"At Table 4: {text}" for text in model.data_warnings(data)]
    states = np.asarray(equilibrium.smoothed_states(data))
    return equilibrium, pd.DataFrame(states, data.dates, equilibrium.names_of_states(4))


def _term_premia(equilibrium: LongRunRisksEquilibrium, states: pd.DataFrame) -> pd.DataFrame:
    premia = equilibrium.term_premia(states.to_numpy(), _LONG)
    return pd.DataFrame(np.asarray(premia), states.index, _LONG)
