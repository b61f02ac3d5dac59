"""Our term premia beside those of Adrian, Crump and Moench (2013) and Kim and Wright (2005)."""

from collections.abc import Mapping

import pandas as pd

from tsm_jax.data.maturities import to_label
from tsm_jax.replication.data_folder import TERM_PREMIA, Sample
from tsm_jax.replication.parts import UnavailableError
from tsm_jax.replication.workspace import Workspace

_PUBLISHERS = {"acm": "ACM", "kim_wright": "Kim-Wright"}
_FEWEST_DATES = 12


def read_published(workspace: Workspace, sample: Sample, years: tuple[float, ...]) -> pd.DataFrame:
    """Return the published monthly premia in percent, with columns by maturity and source."""
    table = workspace.data.series(TERM_PREMIA, sample)
    workspace.warnings += workspace.data.sources[TERM_PREMIA].notices
    columns = {
        (maturity, source): f"{prefix}_{to_label(maturity)}"
        for maturity in years
        for prefix, source in _PUBLISHERS.items()
    }
    if not (found := {key: table[name] for key, name in columns.items() if name in table}):
        raise UnavailableError(f"It needs one of {', '.join(columns.values())} in {TERM_PREMIA}.")
    return pd.DataFrame(found)


def compare_premia(
    workspace: Workspace, published: pd.DataFrame, ours: Mapping[str, pd.DataFrame], definition: str
) -> None:
    """Compare our premia with the published ones.

    ``ours`` has a table for each set of parameters, in decimals a year, with maturities as columns.
    """
    rows, panels = {}, {}
    for maturity in published.columns.unique(0):
        label, theirs = to_label(float(maturity)), pd.DataFrame(published[maturity])
        paths = pd.DataFrame({name: 100 * table[maturity] for name, table in ours.items()})
        panels[label] = paths.add_prefix("at ").join(theirs)
        for source in _PUBLISHERS.values():
            for name, path in paths.items():
                pair = path.to_frame("ours").assign(published=theirs.get(source)).dropna()
                if len(pair) >= _FEWEST_DATES:
                    rows[label, source, name] = _agreement(pair["published"], pair["ours"])
                else:
                    workspace.leave_out(
                        f"The {label} {source} premium: {TERM_PREMIA} has too little."
                    )
    if not rows:
        raise UnavailableError(f"It needs {_FEWEST_DATES} dates of the sample in {TERM_PREMIA}.")
    table = pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows)))
    table = table.rename_axis(["maturity", "source", "ours at"])
    workspace.tables["Term premia: over common dates"] = table
    workspace.draw("Term premia over time", panels, columns=1)
    workspace.note(
        f"{definition} The published premia, of Adrian, Crump and Moench (ACM) and of Kim and "
        "Wright, are nominal. They are other models' estimates, not the truth.",
        f"Data: {TERM_PREMIA}.",
    )


def _agreement(published: pd.Series, ours: pd.Series) -> dict[str, float]:
    return {
        "published mean (%)": published.mean(),
        "our mean (%)": ours.mean(),
        "difference (%)": ours.mean() - published.mean(),
        "published std (%)": published.std(),
        "our std (%)": ours.std(),
        "correlation": ours.corr(published),
        "dates": len(ours),
    }
