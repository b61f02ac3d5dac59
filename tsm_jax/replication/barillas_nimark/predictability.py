"""Table II: how well the smoothed speculative term predicts excess returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tsm_jax import analysis
from tsm_jax.data.panel import Panel
from tsm_jax.replication.barillas_nimark import history, printed
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.data_folder import US_ACTIVITY, US_YIELDS
from tsm_jax.replication.parts import UnavailableError
from tsm_jax.replication.workspace import Workspace

_ACTIVITY, _SURVEY = "cfnai", "michigan_inflation"


def table_2(workspace: Workspace, at: str) -> None:
    data = workspace.yields(US_YIELDS, printed.TABLE_2_SAMPLE, printed.MATURITIES)
    terms = history.smoothed_parts(workspace, at)["speculative"].reindex(data.dates)
    groups = {"Spec1": terms[[1.0]].to_numpy(), "Spec5": terms[[5.0]].to_numpy()}
    further = {}
    try:
        macro = workspace.series(US_ACTIVITY, printed.TABLE_2_SAMPLE, [_ACTIVITY], [_SURVEY])
    except UnavailableError as error:
        workspace.leave_out(f"The rows of Table II with Macro. {error}")
    else:
        groups["Macro"] = macro.reindex(data.dates).to_numpy()
        if _SURVEY not in macro:
            workspace.leave_out(
                "The Michigan survey of expected inflation, so Macro in our Table II is the "
                f"activity index alone. It needs {_SURVEY} in {US_ACTIVITY}."
            )
            lacking = printed.TABLE_2.index.str.contains("Macro")
            further["note"] = np.where(lacking, "ours lacks the Michigan survey", "")
    table = compare(printed.TABLE_2, adjusted_r2(data, groups), **further)
    workspace.tables[f"Table II at {at}: adjusted R²"] = table
    workspace.note(
        "The outcome is the mean one-year excess return on bonds of 2 to 5 years, bought and sold "
        "within the sample. The speculative terms are smoothed over the whole estimation sample, "
        "so they contain later yields, and these are not forecasts."
    )


def adjusted_r2(data: Panel, groups: Mapping[str, np.ndarray]) -> "pd.Series[float]":
    """Each row of Table II whose predictors are principal components or among ``groups``."""
    scores = np.asarray(analysis.principal_components(data, 5).scores)
    groups = {"PC123": scores[:, :3], "PC12345": scores, **groups}
    returns, fits = np.mean(analysis.excess_returns(data, [2, 3, 4, 5]), axis=1), {}
    for row in printed.TABLE_2.index:
        if set(names := row.split(" + ")) <= groups.keys():
            line = analysis.regress(returns, np.hstack([groups[name] for name in names]))
            dates, slopes = int(line.observations), int(np.isfinite(line.slope).sum())
            fits[row] = 1 - (1 - float(line.r2)) * (dates - 1) / (dates - slopes - 1)
    return by_name(fits, "predictors")
