"""Estimates and Monte Carlo results as a LaTeX table that is ready for a paper."""

import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core.parameters import Declaration
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference.result import Fit
from tsm_jax.report import wording
from tsm_jax.report.exports import latex_text
from tsm_jax.report.typesetting import decimals_for, number, parameter_label
from tsm_jax.runtime.files import write_new
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

Figure = tuple[float, float]  # A value, and its standard error or NaN.

_MOST_COLUMNS = 8  # Of numbers. Further designs go beneath.
_ACCURACY = ("True", "Bias", "RMSE", "Coverage")
_DISTRIBUTION = ("Mean", "Std. dev.", "2.5%", "97.5%")


class _Design(NamedTuple):
    """One fit, or one point of a study. Each block has its headings, and its figures by row."""

    title: str
    blocks: dict[tuple[str, ...], dict[str, list[Figure]]]
    footer: dict[str, str]
    note: str
    declared: Mapping[str, Declaration]


def paper_table(
    results: Fit | Bootstrap | MonteCarlo | Mapping[str, Any],
    path: str | os.PathLike[str] | None = None,
    *,
    caption: str = "",
    label: str = "",
    rows: Iterable[str] | Mapping[str, str | None] | None = None,
    overwrite: bool = False,
) -> str:
    """Return a LaTeX ``table`` of estimates or of a study, which needs the package ``booktabs``.

    Parameters have their declared symbols and units. Each standard error has two digits, and stands
    beneath a figure with as many decimals. Any warnings follow the table as comments.

    Args:
        results: A fit, a bootstrap or a Monte Carlo study. Several in a dict stand side by side
            under their names, as do the points of a study's grid.
        path: A file to write the table to as well.
        caption: The caption, as plain text.
        label: The key by which the paper refers to the table, such as ``"tab:bias"``.
        rows: The names of the parameters and statistics to show. A dict also gives their headings,
            as plain text, or None for the usual one. The default is all the main ones.
        overwrite: Whether to replace a file that has other content.
    """
    named = results if isinstance(results, Mapping) else {"": results}
    if not isinstance(rows, Mapping | None):
        rows = dict.fromkeys([rows] if isinstance(rows, str) else rows)
    if not re.fullmatch(r"[A-Za-z0-9:._-]*", label):
        raise InputError(f"A label may have only letters, digits and :._- signs, not {label!r}.")
    if len({isinstance(result, MonteCarlo) for result in named.values()}) != 1:
        raise InputError("A table takes either fits and bootstraps, or Monte Carlo studies.")
    designs = [each for name, result in named.items() for each in _designs(str(name), result, rows)]
    known = [*dict.fromkeys(row for d in designs for block in d.blocks.values() for row in block)]
    titles = _row_titles(designs, known, rows)
    width = len(next(iter(designs[0].blocks)))
    across = min(len(designs), _MOST_COLUMNS // width)
    panels = (designs[first : first + across] for first in range(0, len(designs), across))
    body = "\n\\midrule\n".join("\n".join(_panel(each, titles, width)) for each in panels)
    notes = " ".join(dict.fromkeys(design.note for design in designs))
    warnings = dict.fromkeys(message for result in named.values() for message in result.warnings)
    lines = [
        r"\begin{table}[tbp]",
        r"\centering\small",
        *[rf"\caption{{{latex_text(caption)}}}"] * bool(caption or label),
        *[rf"\label{{{label}}}"] * bool(label),
        r"\smallskip\setlength{\tabcolsep}{4pt}",
        rf"\begin{{tabular}}{{l{'c' * width * across}}}",
        r"\toprule",
        body,
        r"\bottomrule",
        r"\end{tabular}",
        rf"\par\smallskip\parbox{{0.9\linewidth}}{{\centering\footnotesize {latex_text(notes)}}}",
        r"\end{table}",
        *(f"% Warning: {' '.join(message.split())}" for message in warnings),
    ]
    text = "\n".join([*lines, ""])
    if path is not None:
        write_new(Path(path), text.encode(), overwrite=overwrite)
    return text


def _row_titles(designs: list[_Design], known: list[str], rows: Any) -> dict[str, str]:
    chosen = known if rows is None else [*rows]
    for name in set(chosen) - set(known):
        raise unknown_name("row", name, known)
    given = rows or {}
    titles = {}
    for name in chosen:
        owners = [d for d in designs if any(name in block for block in d.blocks.values())]
        units = {wording.declared_unit(design.declared, name) for design in owners}
        if len(units) > 1:
            raise InputError(f"The models give {name} different units, so it cannot be one row.")
        titles[name] = latex_text(given.get(name) or "") or parameter_label(
            owners[0].declared, name
        )
    # Two parameters may share a symbol, as the persistences of several errors do.
    usual = [*titles.values()]
    return {n: f"{t}, {latex_text(n)}" if usual.count(t) > 1 else t for n, t in titles.items()}


def _panel(designs: list[_Design], titles: dict[str, str], width: int) -> Iterator[str]:
    def line(first: str, cells: Iterable[str]) -> str:
        return " & ".join([first, *cells]) + r" \\"

    def spanning(texts: Iterable[str]) -> Iterator[str]:
        return (rf"\multicolumn{{{width}}}{{c}}{{{text}}}" for text in texts)

    if width > 1 and any(design.title for design in designs):
        yield line("", spanning(latex_text(design.title) for design in designs))
        ends = range(1 + width, 2 + width * len(designs), width)
        yield "".join(rf"\cmidrule(lr){{{end - width + 1}-{end}}}" for end in ends)
    for headings in dict.fromkeys(key for design in designs for key in design.blocks):
        blocks = [design.blocks.get(headings, {}) for design in designs]
        if not (names := [name for name in titles if any(name in block for block in blocks)]):
            continue
        heads = [[d.title or headings[0]] if width == 1 else headings for d in designs]
        yield line("", map(latex_text, itertools.chain(*heads)))
        yield r"\midrule"
        for name in names:
            figures = [f for block in blocks for f in block.get(name, [(np.nan, np.nan)] * width)]
            places = [decimals_for(*figure) for figure in figures]
            values, errors = ([*map(number, part, places)] for part in zip(*figures, strict=True))
            yield line(titles[name], values)
            if any(errors):
                yield line("", (error and f"({error})" for error in errors)) + "[2pt]"
        yield r"\midrule"
    for name in dict.fromkeys(key for design in designs for key in design.footer):
        yield line(name, spanning(design.footer.get(name, "") for design in designs))


def _designs(title: str, result: Any, rows: Any) -> list[_Design]:
    if isinstance(result, MonteCarlo):
        return [*_points(title, result, result.main_columns if rows is None else [*rows])]
    if not isinstance(result, Fit | Bootstrap):
        raise InputError(f"A table needs fits, bootstraps or studies, not {type(result).__name__}.")
    fit = result if isinstance(result, Fit) else result.fit
    declared, summary = fit.model.declarations(), result.summary().loc[fit.covariance.index]
    figures = {
        str(name): _scaled(declared, str(name), [(row["estimate"], row["std_error"])])
        for name, row in summary.iterrows()
    }
    footer = {"Dates": number(fit.data.periods, 0)}
    if np.isfinite(fit.log_likelihood):
        footer = {"Log-likelihood": number(fit.log_likelihood, 2)} | footer
    if not fit.converged:
        footer["Converged"] = "no"
    note = "Standard errors are in parentheses."
    if fit is not result:
        footer["Bootstrap refits"] = number(result.replications - result.failed, 0)  # type: ignore[union-attr]
    return [_Design(title, {("Estimate",): figures}, footer, note, declared)]


def _points(title: str, study: MonteCarlo, names: list[str]) -> Iterator[_Design]:
    declared = study.declarations if study.has_truth else {}
    summary, accuracy = study.summary(), study.accuracy() if study.has_truth else None
    note = "Monte Carlo standard errors are in parentheses."
    if accuracy is not None:
        note += f" Coverage is that of {100 * study.design['level']:g}% intervals."
    for place, (point, truth) in enumerate(zip(study.design["grid"], study.truths, strict=True)):
        blocks: dict[tuple[str, ...], dict] = {_ACCURACY: {}, _DISTRIBUTION: {}}
        counts = []
        for name in (name for name in names if name in study.columns):
            column = study.columns.index(name)
            row = summary.iloc[place * len(study.columns) + column]
            counts += [row["count"]] * bool(row["count"])
            if accuracy is not None and np.isfinite(truth.get(name, np.nan)):
                row = accuracy.iloc[place * len(truth) + column]
                own = [(truth[name], np.nan), *_with_errors(row, "bias", "rmse")]
                blocks[_ACCURACY][name] = _scaled(declared, name, own) + _with_errors(
                    row, "coverage"
                )
            elif row["count"]:
                own = _with_errors(row, "mean", "std", "lower", "upper")
                blocks[_DISTRIBUTION][name] = _scaled(declared, name, own)
        footer = {"Replications": number(study.replications, 0)}
        if (fewest := min(counts, default=0)) < study.replications:
            footer["Fewest usable"] = number(fewest, 0)
        heading = ", ".join(filter(None, [title, wording.describe_point(point)]))
        yield _Design(heading, blocks, footer, note, declared)


def _with_errors(row: Any, *names: str) -> list[Figure]:
    return [(row[name], row[f"{name}_mcse"]) for name in names]


def _scaled(declared: Mapping[str, Declaration], name: str, figures: list[Figure]) -> list[Figure]:
    scale = wording.SCALES[wording.declared_unit(declared, name)]
    return [(scale * value, scale * error) for value, error in figures]
