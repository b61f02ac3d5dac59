"""What ``tsm replicate`` asks of the library, and what it reports."""

from pathlib import Path

import pandas as pd
from rich.console import Group, RenderableType
from rich.text import Text

from tsm_jax.cli.flags import ReplicateFlags
from tsm_jax.cli.output import Output
from tsm_jax.replication.output import PAGE
from tsm_jax.replication.result import Replication
from tsm_jax.replication.run import find_paper, run
from tsm_jax.report.tables import labelled_table


def replicate(flags: ReplicateFlags) -> Output:
    paper = find_paper(flags.paper)
    folder = flags.out or Path("results") / paper.name
    result = run(paper, flags.data, folder, flags.only or [], flags.overwrite, progress=True)
    parts, failures = result.parts.items(), result.failures
    warnings = [f"{name}: {text}" for name, part in parts for text in part.warnings]
    fields = {
        "paper": result.paper,
        "parts": {name: part.outcome for name, part in parts},
        "tables": {name: _records(table) for name, table in result.tables.items()},
        "figures": list(result.figures),
        "left_out": result.left_out,
        "failures": failures,
        "warnings": warnings,
        "out": str(folder),
        "page": str(folder / PAGE),
    }
    failure = " ".join(f"The part {name} failed. {reason}" for name, reason in failures.items())
    return Output(fields, _report(result, folder / PAGE), warnings, failure or None)


def _records(table: pd.DataFrame) -> list[dict]:
    return table.reset_index().to_dict("records")


def _report(result: Replication, page: Path) -> Group:
    shown: list[RenderableType] = [Text(f"Replication of {result.citation}\n")]
    for part in result.parts.values():
        for caption, table in part.findings.tables.items():
            shown += [Text(caption), labelled_table(table)]
    shown += [Text("Left out"), *(Text(f"- {text}") for text in result.left_out)]
    closing = f"Wrote {page}, which has the figures, and notes on how each number was made."
    return Group(*shown, labelled_table(result.summary()), Text(closing))
