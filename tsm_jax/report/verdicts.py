"""Whether a fit can be relied on, in words for a reader who has not seen the code."""

import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from tsm_jax.evaluation.check import Check
from tsm_jax.evaluation.statistics import PRICING_ERRORS
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import MODELS
from tsm_jax.report import tables, wording
from tsm_jax.report.page import Section, Verdict

CONCERNS = "What needs care"

_MOST_NAMED = 6
_NARROW = "The premium is more uncertain than it looks here: the estimates are taken as exact."


def judge(
    fit: Fit, check: Check | None, warnings: Sequence[str], folder: Path | None, *, narrow: bool
) -> tuple[Verdict, list[Section]]:
    """Return the verdict on a fit, and a section with its reasons if there are any.

    The box is green only if the fit converged at no bound, passed its check, and has no warning.

    Args:
        fit: the fit.
        check: the check that was saved beside it. A report runs none, since that can take a minute.
        warnings: those of the other results on the page.
        folder: where the fit is saved, for the command that makes a check.
        narrow: whether the page shows premia whose bands take the parameters as known.
    """
    stale = check is not None and check.fit_request != fit.request
    check = None if stale else check
    missed = [] if check is None else _misses(check)
    cautions = list(dict.fromkeys([*fit.warnings, *(check.fragile if check else ()), *warnings]))
    tone, title, lines, command = _of_check(check, len(missed))
    flags = []
    if fit.at_bound:
        more = len(fit.at_bound) - _MOST_NAMED
        names = ", ".join(fit.at_bound[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")
        flags.append(f"A bound, and not the data, sets the estimate of {names}.")
    if cautions:
        flags.append(f"See “{CONCERNS}” below for {wording.counted(len(cautions), 'warning')}.")
    if flags and tone == "good":
        tone, title = "caution", "Use with caution: the model passes its check, but with warnings."
    if not fit.converged:
        lines = ["The numbers on this page are where the search stopped, not estimates.", title]
        tone, title = "bad", "Do not use these numbers: the estimation did not converge."
    lines = [*lines, *flags, *([_NARROW] if narrow else [])]
    if check is None and fit.has_yields:
        lines += ["The saved check is of an earlier fit."] if stale else []
        lines.append("For a verdict, run this and then write the report again:")
        command = _command(folder, type(fit.model) not in MODELS.values(), stale)
    preface = "The check finds that the model misses these features of the data."
    notes = [*check.advice, preface] if check and missed else []
    reasons = [Section(CONCERNS, notes, cautions, items=missed)] if missed or cautions else []
    return Verdict(tone, title, lines, command), reasons


def check_section(check: Check) -> Section:
    """Return the section that sets each statistic of the data beside its simulated values."""
    how = (
        "The median and the 2.5% and 97.5% points are those of the simulated samples. The adjusted "
        "p-value allows for the number of statistics, and rejects the model at 0.05 or below."
    )
    return Section(
        "Diagnostics: the check",
        [check.message, *tables.check_notes(check), how],
        tables={"The data against simulated samples": wording.with_statistics(_statistics(check))},
        files={"Check": tables.check_table(check)},
        folded=True,
    )


def _of_check(check: Check | None, missed: int) -> Verdict:
    if check is None:
        return Verdict("caution", "This fit has not been checked.")
    count = len(check.summary())
    alike = f"The data look like samples simulated from the model, in all {count} statistics."
    unlike = (
        f"The data do not look like samples simulated from the model: it misses {missed} of "
        f"{count} statistics. This bears on {' and '.join(check.bears_on)}."
    )
    return {
        "ok": Verdict("good", "The model passes its check.", [alike, "Nothing fragile was found."]),
        "caution": Verdict(
            "caution",
            "Use with caution: the model passes its check, but the estimate is fragile.",
            [alike],
        ),
        "rejected": Verdict("bad", "The check rejects this model.", [unlike]),
    }[check.verdict]


def _command(folder: Path | None, own_model: bool, stale: bool) -> str:
    if folder is None:
        return 'fit.save("fit"); fit.check().save("fit"); tsm.write_report("fit")'
    if own_model:  # The command line cannot load it.
        return f"fit.check().save({str(folder)!r}{', overwrite=True' if stale else ''})"
    return f"tsm check {shlex.quote(str(folder))} --save{' --overwrite' if stale else ''}"


def _statistics(check: Check) -> pd.DataFrame:
    """The check's table, with pricing errors in basis points as on the rest of the page."""
    table, name = tables.check_table(check), PRICING_ERRORS[0]
    table.iloc[np.flatnonzero(table.index == f"{name} (%)"), :4] *= 100
    return table.rename(index={f"{name} (%)": f"{name} (bp)"})


def _misses(check: Check) -> list[str]:
    """The problems that are statistics, in the page's words and units."""
    sentences = []
    for name, (label, row) in zip(
        check.summary().index, _statistics(check).iterrows(), strict=True
    ):
        if not any(problem.startswith(f"{name} is ") for problem in check.problems):
            continue
        unit = {" (%)": "%", " (bp)": " bp"}.get(str(label).removeprefix(name), "")
        data, lower, upper = (f"{row[end]:.4g}{unit}" for end in ("data", "2.5%", "97.5%"))
        sentences.append(
            f"{wording.statistic(name) or name}: {data} in the data, but {lower} to {upper} in 95% "
            "of simulated samples."
        )
        if name == PRICING_ERRORS[1] and row["data"] > row["97.5%"]:
            sentences[-1] += " Errors this persistent usually make the bands too narrow."
    return sentences
