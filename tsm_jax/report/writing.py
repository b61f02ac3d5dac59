"""The report of a result, or of every result in a folder."""

import dataclasses
import functools
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from tsm_jax.balance_sheet.result import PolicyEffects
from tsm_jax.core.parameters import Declaration, declared_fields
from tsm_jax.errors import InputError
from tsm_jax.evaluation.backtest_result import Backtest
from tsm_jax.evaluation.check import CHECK, Check
from tsm_jax.evaluation.comparison import Comparison
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import MODELS, is_built_in
from tsm_jax.report.backtest_sections import backtest_page
from tsm_jax.report.comparison_sections import comparison_page
from tsm_jax.report.draw_sections import study_page
from tsm_jax.report.page import Page, Section, is_report, write_page, write_tables
from tsm_jax.report.policy_sections import policy_page
from tsm_jax.report.reproduction import reproduction
from tsm_jax.report.runs import change_sections
from tsm_jax.report.sections import fit_page
from tsm_jax.report.sources import recorded_source
from tsm_jax.report.verdicts import judge_policy
from tsm_jax.runtime.files import OVERWRITE_HINT, require_writable_folder
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

Result = Fit | Bootstrap | Posterior | MonteCarlo | Backtest | Comparison | PolicyEffects
Place = str | os.PathLike[str]

_REPEATABLE = Fit, Bootstrap, Posterior, MonteCarlo
_NO_SOURCE = "Not recorded. Name it with --data-source, or with data_source= in Python."


def write_report(
    source: Result | Place,
    path: Place | None = None,
    *,
    tables: Place | None = None,
    classes: Iterable[type] = (),
    overwrite: bool = False,
    data_source: str | None = None,
    parameters: str | None = None,
    shown_as: Place | None = None,
) -> Path:
    """Write one self-contained HTML page about a result, or about every result in a folder.

    The page of a fit opens on the term premium and the expected short rate, with their bands and
    the verdict of the check. The verdict needs a check that was saved in the folder.

    Args:
        source: a fit, bootstrap, posterior, Monte Carlo study, backtest or comparison, the
            effects of a plan, or a folder of saved results.
        path: the file to write. By default it is ``report.html``, in the folder if there is one.
            An earlier report there is replaced.
        tables: a folder in which to write the page's tables as CSV and as LaTeX.
        classes: your own model and prior classes, if the saved results use any.
        overwrite: whether to replace files that are not reports.
        data_source: where the data came from, in the words that the page should print. By default
            it is the source that was recorded in the folder, if any.
        parameters: where the bands' parameters are drawn from: ``"corrected"`` for the estimate's
            normal approximation less its bias, ``"fixed"``, ``"bootstrap"`` or ``"posterior"``. The
            default is the posterior if there is one, and otherwise ``"corrected"``.
        shown_as: the folder that the page tells its reader to open, if the results will be moved.

    Returns:
        The path of the page.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.Habitat.paper()
        fit = tsm.fit(model, model.simulate(jax.random.key(0), 143), out="fit")
        tsm.write_report("fit", data_source="Simulated at Kaminska and Zinna's estimates")
        print(fit.premia([10]).tail(1))  # The report opens on these values.
        ```
    """
    folder = Path(source) if isinstance(source, str | os.PathLike) else None
    if folder is None and not isinstance(source, Result):
        raise InputError(f"A report needs a result or its folder, not {type(source).__name__}.")
    if not isinstance(data_source, str | None):
        raise InputError(f"data_source must be text, not {type(data_source).__name__}.")
    classes = list(classes)
    results = _by_kind([source] if folder is None else _load(folder, classes))
    if Fit in results and not is_built_in(kind := type(results[Fit].model)):
        classes = list(dict.fromkeys([*classes, kind]))
    target = Path(path or (folder or Path()) / "report.html")
    require_room_for_report(target, overwrite=overwrite)

    first, *others = _pages(results, folder, classes, data_source, parameters)
    sections = [*first.sections, *(section for page in others for section in _appended(page))]
    if repeated := [each for kind, each in results.items() if kind in _REPEATABLE]:
        sections.append(reproduction(repeated, str(shown_as or folder or "FOLDER"), classes))
    write_page(first._replace(sections=sections), target, overwrite=overwrite)
    if tables is not None:
        write_tables(sections, Path(tables), overwrite=overwrite)
    return target


def write_policy_report(
    effects: PolicyEffects, path: Path, folder: Path | None, *, overwrite: bool
) -> None:
    """Write the page of a plan's effects, with the check and the source in its fit's folder."""
    write_page(_policy_page(effects, folder, None), path, overwrite=overwrite)


def require_room_for_report(path: Path, *, overwrite: bool) -> None:
    """Refuse a place where a page could not be written, before anything is computed.

    Args:
        path: the page. An earlier report there is no obstacle.
        overwrite: whether any other file there may be replaced.
    """
    require_writable_folder(path.parent)
    if path.exists() and not (overwrite or is_report(path)):
        raise InputError(f"{path} already exists, and is not a report. {OVERWRITE_HINT}")


def _pages(
    results: dict[type, Any],
    folder: Path | None,
    classes: list[type],
    given: str | None,
    bands: str | None,
) -> list[Page]:
    sourced, pages = functools.partial(_sourced, folder=folder, given=given), []
    if fit := results.get(Fit):
        check = _saved_check(folder)
        page = fit_page(fit, results.get(Bootstrap), results.get(Posterior), check, folder, bands)
        top, *rest = page.sections
        page = page._replace(sections=[top, *change_sections(folder, fit), *rest])
        pages.append(sourced(page, fit.data) if fit.has_yields or given else page)
    if backtest := results.get(Backtest):
        page = backtest_page(backtest, _declarations(backtest.model, classes))
        pages.append(sourced(page, backtest.realised))
    if study := results.get(MonteCarlo):
        pages.append(study_page(study, _declarations(study.design["model"], classes)))
    if comparison := results.get(Comparison):
        pages.append(sourced(comparison_page(comparison), None))
    if effects := results.get(PolicyEffects):
        pages.append(_policy_page(effects, None, given))
    return pages


def _declarations(model: str, classes: list[type]) -> Mapping[str, Declaration]:
    """Backtests and studies hold only their model's name, so a user's class may be unknown."""
    kind = (MODELS | {each.__name__: each for each in classes}).get(model)
    return declared_fields(kind) if kind else {}


def _policy_page(effects: PolicyEffects, folder: Path | None, given: str | None) -> Page:
    page = policy_page(effects, *judge_policy(effects, _saved_check(folder), folder))
    fit = effects.source
    return _sourced(page, fit.data, folder, given) if isinstance(fit, Fit) else page


def _saved_check(folder: Path | None) -> Check | None:
    return Check.load(folder) if folder and CHECK.manifest(folder).is_file() else None


def _sourced(page: Page, data: Any, folder: Path | None, given: str | None) -> Page:
    source = given or (folder and recorded_source(folder, data)) or _NO_SOURCE
    return page._replace(facts={"Source": source, **page.facts})


def _appended(page: Page) -> list[Section]:
    """A further result in the folder follows the first, under its own title."""
    notes = [page.verdict.title, *page.verdict.lines] if page.verdict else []
    facts = [f"{name}: {text}" for name, text in page.facts.items()]
    sections = [Section(page.title, [" ".join(notes)], items=facts)]
    for section in page.sections:
        if section.title:
            sections.append(section)
        else:
            sections[0] = dataclasses.replace(sections[0], figures=section.figures)
    return sections


def _load(folder: Path, classes: list[type]) -> list:
    loaders: dict[str, Callable[[], Result]] = {
        "fit.json": lambda: Fit.load(folder, classes=classes),
        "bootstrap.json": lambda: Bootstrap.load(folder, classes=classes),
        "posterior.json": lambda: Posterior.load(folder, classes=classes),
        "backtest.json": lambda: Backtest.load(folder),
        "study.json": lambda: MonteCarlo.load(folder),
    }
    if results := [load() for name, load in loaders.items() if (folder / name).is_file()]:
        return results
    raise InputError(f"{folder} holds no saved result: it has none of {', '.join(loaders)}.")


def _by_kind(results: list) -> dict[type, Any]:
    """A bootstrap or a posterior brings its fit, which comes first. One page describes one fit."""
    kinds = (Fit, Bootstrap, Posterior, Backtest, MonteCarlo, Comparison, PolicyEffects)
    found: dict[type, Any] = {
        kind: each for kind in kinds for each in results if isinstance(each, kind)
    }
    fits = [getattr(found[kind], "fit", found[kind]) for kind in kinds[:3] if kind in found]
    if len({fit.request for fit in fits}) > 1:
        raise InputError(
            "The folder holds results of different fits. Run the older ones again, or load each in "
            "Python and pass it to write_report."
        )
    return {Fit: fits[0], **found} if fits else found
