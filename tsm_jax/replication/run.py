"""Run the parts of a paper's replication."""

import os
import re
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path

import tsm_jax
from tsm_jax.errors import EstimationWarning, InputError, SolveError, unknown_name
from tsm_jax.replication import bansal_shaliastovich, barillas_nimark, kaminska_zinna, output
from tsm_jax.replication.data_folder import DataFolder
from tsm_jax.replication.parts import Paper, Part, UnavailableError
from tsm_jax.replication.result import Findings, PartResult, Replication
from tsm_jax.replication.workspace import Workspace
from tsm_jax.runtime.devices import on_device
from tsm_jax.runtime.store import fingerprint

Place = str | os.PathLike[str]

PAPERS = (barillas_nimark.PAPER, kaminska_zinna.PAPER, bansal_shaliastovich.PAPER)


def replicate(
    paper: str,
    data: Place | None = None,
    *,
    out: Place | None = None,
    only: Iterable[str] | str = (),
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
) -> Replication:
    """Return a paper's tables and figures, regenerated and set beside its printed numbers.

    The papers are Kaminska and Zinna (2014), Bansal and Shaliastovich (2012), and Barillas and
    Nimark (2016).

    Args:
        paper: The paper's authors, such as ``"kaminska-zinna"``, or its model, such as
            ``"habitat"``.
        data: The folder of tables that ``tsm data download`` builds. A part whose data are not
            there is left out, and is listed in the result's ``left_out``.
        out: A folder in which to write an HTML page, the tables as CSV and LaTeX, and the
            estimates. A later run on the same data reuses those estimates.
        only: The names of the parts to run, such as ``"table-6"``. The default is all of them.
        overwrite: Whether to replace a different replication in ``out``.
        device: ``"cpu"`` or ``"gpu"``. The default is the CPU, which is quicker at this.
        progress: Whether to name each part on stderr as it starts.

    Warns:
        EstimationWarning: For each part that fails. The other parts still run.

    Examples:
        This part needs no data.

        ```python
        import tsm_jax as tsm

        replication = tsm.replicate("bansal-shaliastovich", only="table-8")
        for name, table in replication.tables.items():
            print(name, table.head(), sep="\\n")
        ```
    """
    with on_device(device):
        result = run(find_paper(paper), data, out, only, overwrite, progress)
    for name, reason in result.failures.items():
        warnings.warn(f"The part {name} failed. {reason}", EstimationWarning, stacklevel=2)
    return result


def find_paper(name: str) -> Paper:
    """Return the paper named by its authors, either author or its model, in any spelling case."""
    words = [word for word in re.findall(r"[a-z]+", str(name).lower()) if word != "and"]
    for paper in PAPERS:
        if "-".join(words) in (paper.name, paper.model, *paper.name.split("-")):
            return paper
    raise unknown_name("paper", name, [n for paper in PAPERS for n in (paper.name, paper.model)])


def run(
    paper: Paper,
    data: Place | None,
    out: Place | None,
    only: Iterable[str] | str,
    overwrite: bool,
    progress: bool,
) -> Replication:
    """Do the work of ``replicate``, but leave failures in the result without warning of them."""
    names = _chosen(paper, only)
    tables = DataFolder(None if data is None else Path(data), paper.files)
    checksums = {file: source.checksum for file, source in tables.sources.items()}
    request = fingerprint(tsm_jax.__version__, paper.name, names, checksums)
    if folder := None if out is None else Path(out):
        output.require_free(folder, request, overwrite=overwrite)
    estimates = folder and folder / output.ESTIMATES
    workspace = Workspace(tables, estimates, overwrite=overwrite, progress=progress)
    parts = {}
    for place, name in enumerate(names, 1):
        if progress:
            print(f"Part {place} of {len(names)}: {name}", file=sys.stderr, flush=True)
        parts[name] = _run_part(paper.parts[name], workspace)
    result = Replication(paper.name, paper.citation, parts, _left_out(paper, parts), checksums)
    if folder:
        output.write(result, folder, request, overwrite=overwrite)
    return result


def _chosen(paper: Paper, only: Iterable[str] | str) -> list[str]:
    texts = [only] if isinstance(only, str) else only
    names = [name.strip() for text in texts for name in str(text).split(",")]
    for name in names:
        if name not in paper.parts:
            raise unknown_name("part", name, paper.parts)
    return [name for name in paper.parts if name in names or not names]


def _run_part(part: Part, workspace: Workspace) -> PartResult:
    workspace.begin(part.title)
    try:
        part.run(workspace)
    except UnavailableError as error:
        return PartResult(part.title, "left out", reason=str(error))
    except (InputError, SolveError) as error:
        return PartResult(part.title, "failed", reason=str(error))
    found = workspace.findings()
    cautions = tuple(dict.fromkeys([*workspace.warnings, *_unexplained_blanks(found)]))
    return PartResult(part.title, "done, with warnings" if cautions else "done", found, cautions)


def _unexplained_blanks(found: Findings) -> list[str]:
    return [
        f"{caption.partition(':')[0]}: {count} of our numbers are undefined on these data."
        for caption, table in found.tables.items()
        if "ours" in table and (count := table["ours"].isna().sum()) and not found.left_out
    ]


def _left_out(paper: Paper, parts: dict[str, PartResult]) -> tuple[str, ...]:
    texts = list(paper.left_out)
    for part in parts.values():
        if part.reason:
            failure = "It failed. " if part.outcome == "failed" else ""
            texts.append(f"{part.title}. {failure}{part.reason}")
        texts += part.findings.left_out
    if skipped := [name for name in paper.parts if name not in parts]:
        texts.append(f"These parts were not asked for: {', '.join(skipped)}.")
    return tuple(dict.fromkeys(texts))
