"""Whether a fit can be relied on, in words for a reader who has not seen the code."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from tsm_jax.balance_sheet.result import PolicyEffects
from tsm_jax.evaluation.check import Check
from tsm_jax.evaluation.statistics import PRICING_ERRORS
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import is_built_in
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
        command = _command(folder, type(fit.model), stale)
    preface = "The check finds that the model misses these features of the data."
    notes = [*check.advice, preface] if check and missed else []
    reasons = [Section(CONCERNS, notes, cautions, items=missed)] if missed or cautions else []
    return Verdict(tone, title, lines, command), reasons


def judge_policy(
    effects: PolicyEffects, check: Check | None, folder: Path | None
) -> tuple[Verdict, list[Section]]:
    """Return the same for a plan's effects. ``check`` is that of its fit, saved in ``folder``."""
    if isinstance(effects.source, Fit):
        return judge(effects.source, check, effects.warnings, folder, narrow=False)
    verdict = Verdict("caution", "The model's values were given, and not estimated or checked.")
    return verdict, [Section(CONCERNS, (), effects.warnings)] * bool(effects.warnings)


def check_section(check: Check) -> Section:
    """Return the section that sets each statistic of the data beside its simulated values."""
    how = (
        "The median and the 2.5% and 97.5% points are those of the simulated samples. The adjusted "
        "p-value allows for the number of statistics, and rejects the model at 0.05 or below."
    )
    shown = wording.with_statistics(tables.check_table(check, errors_in="bp"))
    return Section(
        "Diagnostics: the check",
        [check.message, *tables.check_notes(check), how],
        tables={"The data against simulated samples": shown},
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


def _command(folder: Path | None, kind: type, stale: bool) -> str:
    if folder is None:
        return 'fit.save("fit"); fit.check().save("fit"); tsm.write_report("fit")'
    model = "" if is_built_in(kind) else f" --model FILE.py:{kind.__name__}"
    return f"tsm check {shlex.quote(str(folder))}{model} --save{' --overwrite' if stale else ''}"


def _misses(check: Check) -> list[str]:
    """The problems that are statistics, in the page's words and units."""
    sentences, table = [], tables.check_table(check, errors_in="bp")
    for name, (label, row) in zip(check.summary().index, table.iterrows(), strict=True):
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
