"""Table 1: the real yields, and their principal components."""

import numpy as np
import pandas as pd

from tsm_jax import analysis
from tsm_jax.data.panel import Panel
from tsm_jax.replication.comparison import by_entry, compare
from tsm_jax.replication.data_folder import US_TIPS, US_TIPS_MONTHLY, Sample
from tsm_jax.replication.kaminska_zinna import printed
from tsm_jax.replication.workspace import Workspace


def real_yields(workspace: Workspace, sample: Sample = printed.SAMPLE) -> Panel:
    sources = workspace.data.sources
    file = US_TIPS_MONTHLY if US_TIPS not in sources and US_TIPS_MONTHLY in sources else US_TIPS
    return workspace.yields(file, sample, printed.MATURITIES)


def table_1(workspace: Workspace) -> None:
    percent = 100 * real_yields(workspace).to_frame().set_axis(printed.LABELS, axis=1)
    complete = real_yields(workspace, printed.COMPLETE_SAMPLE)
    workspace.tables["Table 1, top: real yields"] = compare(
        printed.TABLE_1_STATISTICS, _statistics(percent)
    )
    workspace.tables["Table 1, bottom: principal components, from 2004"] = compare(
        printed.TABLE_1_COMPONENTS, _components(complete)
    )
    workspace.draw("Figure 5, top: real yields", percent)
    workspace.note(
        "The paper's figures are those of month ends. Monthly averages are less extreme. A "
        "component's sign is arbitrary, so each has the paper's."
    )


def _statistics(percent: pd.DataFrame) -> "pd.Series[float]":
    centred = percent - percent.mean()
    rows = {
        "mean (%)": percent.mean(),
        "std (%)": percent.std(),
        "autocorrelation (%)": 100 * (centred * centred.shift()).sum() / (centred**2).sum(),
        "max (%)": percent.max(),
        "min (%)": percent.min(),
    }
    return by_entry(rows, printed.LABELS, ["statistic", "maturity"])


def _components(data: Panel) -> "pd.Series[float]":
    found, rows = analysis.principal_components(data, 4), {}
    for index, loading in enumerate(np.asarray(found.loadings).T):
        name = f"PC{index + 1}"
        theirs = printed.TABLE_1_COMPONENTS.xs(name).to_numpy()[1:]
        rows[name] = [100 * float(found.share[index]), *np.sign(loading @ theirs) * loading]
    return by_entry(rows, printed.COMPONENT_ENTRIES, ["component", "entry"])
