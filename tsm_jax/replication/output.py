"""A replication as one HTML page, with its tables as CSV and LaTeX."""

from pathlib import Path

from tsm_jax.errors import InputError
from tsm_jax.replication.result import PartResult, Replication
from tsm_jax.report import page
from tsm_jax.report.page import Page, Section, Verdict
from tsm_jax.runtime.files import OVERWRITE_HINT, require_writable_folder

PAGE = "replication.html"
TABLES = "tables"
ESTIMATES = "estimates"

_HOW_TO_READ = (
    "A difference is our number less the paper's. Nothing is tuned toward the paper. A blank under "
    '"ours" is a number that we could not compute, and "Left out" says why.'
)


def require_free(folder: Path, request: str, *, overwrite: bool) -> None:
    """Refuse a folder that holds anything but the output of this very request."""
    for place in (folder, folder / TABLES, folder / ESTIMATES):
        require_writable_folder(place)
    path = folder / PAGE
    if overwrite or (page.is_report(path) and request.encode() in path.read_bytes()):
        return
    if path.exists() or any((folder / TABLES).glob("*")):
        raise InputError(f"{folder} already holds a different replication. {OVERWRITE_HINT}")


def write(result: Replication, folder: Path, request: str, *, overwrite: bool) -> None:
    """Write the page of a replication in ``folder``, and its tables in a folder within that.

    Args:
        result: the replication.
        folder: where its output goes.
        request: the digest of the version, the parts and the data, which the page records.
        overwrite: whether to replace tables that have other content.
    """
    failures = [f"{name} FAILED. {reason}" for name, reason in result.failures.items()]
    sections = [
        Section("Summary", [_HOW_TO_READ], failures, {"Parts": result.summary()}),
        *([Section("Left out", items=result.left_out)] if result.left_out else []),
        *(_section(part) for part in result.parts.values() if part.outcome != "left out"),
    ]
    written = {"parts", *result.tables}
    if stale := sorted({path.stem for path in (folder / TABLES).glob("*.csv")} - written):
        notice = f"These tables are left from an earlier run: {', '.join(stale)}."
        sections.append(Section("Other files", warnings=[notice]))
    sources = [f"{file} has SHA-256 {checksum}." for file, checksum in result.checksums.items()]
    note = f"The digest of the version, the parts and the data is {request}."
    sections.append(Section("Sources", [note], items=sources, folded=True))
    facts = {"Source": ", ".join(result.checksums) or "The paper's printed numbers, and no data"}
    whole = Page(f"Replication of {result.citation}", facts, _verdict(result), sections)
    page.write_page(whole, folder / PAGE, overwrite=True)
    page.write_tables(sections, folder / TABLES, overwrite=overwrite)


def _verdict(result: Replication) -> Verdict:
    """It says only what ran, and not how near the numbers come, so it is never green."""
    outcomes = [part.outcome for part in result.parts.values()]
    done = sum(outcome.startswith("done") for outcome in outcomes)
    labels = {"failed": "Failed", "done, with warnings": "With warnings", "left out": "Left out"}
    lines = [
        f"{label}: {outcomes.count(kind)}." for kind, label in labels.items() if kind in outcomes
    ]
    lines.append("That a part ran does not mean that it matches the paper: its table shows both.")
    title = f"{done} of the {len(outcomes)} parts that were asked for ran to the end."
    return Verdict("bad" if result.failures else "caution", title, lines)


def _section(part: PartResult) -> Section:
    found, failure = part.findings, [f"FAILED. {part.reason}"] if part.reason else []
    notes = [*found.notes, *(f"Left out: {text}" for text in found.left_out)]
    charts = {caption: figure.chart for caption, figure in found.figures.items()}
    return Section(part.title, notes, [*failure, *part.warnings], found.tables, charts)
