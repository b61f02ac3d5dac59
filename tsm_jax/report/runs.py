"""The record that ``tsm run`` keeps beside its results, and its section of their report."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.inference.components import read_rates
from tsm_jax.inference.result import Fit
from tsm_jax.report.page import Section
from tsm_jax.runtime.store import Format

RUN = Format("run", version=1)

_HEADINGS = {
    "earlier": "Last run",
    "revised_data": "Revised data",
    "new_data": "New data",
    "re_estimation": "Re-estimation",
    "change": "Whole change",
    "later": "This run",
}


def change_fields(change: pd.DataFrame) -> dict[str, Any]:
    """Return the premium's rows of ``Fit.change_since`` as lists, in decimals a year."""
    premium = pd.DataFrame(change.loc["term_premium"])
    rates = [rate.label for rate in read_rates(list(premium.index))]
    figures = {name: premium[name].tolist() for name in _HEADINGS}
    return {"start": change.attrs["start"], "end": change.attrs["end"], "rates": rates, **figures}


def change_table(change: dict[str, Any]) -> tuple[str, pd.DataFrame]:
    """Return a caption and a table in basis points, from ``change_fields``."""
    columns = {heading: change[name] for name, heading in _HEADINGS.items()}
    table = 1e4 * pd.DataFrame(columns, pd.Index(change["rates"], name="Maturity"), dtype=float)
    caption = f"The term premium from {change['start']} to {change['end']}, in basis points"
    return caption, table.round(1).add(0.0)


def change_sections(folder: Path | None, fit: Fit) -> list[Section]:
    """Return the section on what changed, if a run made this fit and had an earlier one."""
    saved = RUN.peek(folder) if folder else {}
    if saved.get("fit") != fit.request or not saved.get("change"):
        return []
    caption, table = change_table(saved["change"])
    note = (
        "Revised data are changes to the dates that the last run already had. New data are the "
        "dates since. Both are valued at the last run's parameters, and re-estimation is the rest."
    )
    return [Section("What changed since the last run", [note], tables={caption: table})]
