"""The report of a result, or of every result in a folder."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from tsm_jax.errors import InputError
from tsm_jax.evaluation.check import CHECK, Check
from tsm_jax.inference.result import Fit
from tsm_jax.models.registry import name_of
from tsm_jax.report import page, sections
from tsm_jax.runtime.files import OVERWRITE_HINT, require_writable_folder
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.result import Bootstrap

Result = Fit | Bootstrap | Posterior | MonteCarlo
Place = str | os.PathLike[str]

_SECTIONS: dict[type, Callable[[Any], list[page.Section]]] = {
    Bootstrap: sections.of_bootstrap,
    Posterior: sections.of_posterior,
    MonteCarlo: sections.of_study,
}


def write_report(
    source: Result | Place,
    path: Place | None = None,
    *,
    tables: Place | None = None,
    classes: Iterable[type] = (),
    overwrite: bool = False,
) -> Path:
    """Write one self-contained HTML page, and return its path.

    Args:
        source: a result, or a folder of saved ones.
        path: by default ``report.html`` in that folder. An earlier report there is replaced.
        tables: a folder that gets every table as CSV and as LaTeX.
        classes: your own model and prior classes, if the saved results use any.
        overwrite: whether to replace other files.
    """
    folder = Path(source) if isinstance(source, str | os.PathLike) else None
    if folder is None and type(source) not in (Fit, *_SECTIONS):
        raise InputError(f"A report needs a result or its folder, not {type(source).__name__}.")
    classes = list(classes)
    results = [source] if folder is None else _load(folder, classes)
    target = Path(path or (folder or Path()) / "report.html")
    require_writable_folder(target.parent)
    if target.exists() and not (overwrite or page.is_report(target)):
        raise InputError(f"{target} already exists, and is not a report. {OVERWRITE_HINT}")

    results = _with_their_fit(results)
    first = results[0]
    model = name_of(type(first.model)) if isinstance(first, Fit) else first.design["model"]
    parts = _of_fit(first, results[1:], folder) if isinstance(first, Fit) else []
    others = [result for result in results if not isinstance(result, Fit)]
    parts += [section for result in others for section in _SECTIONS[type(result)](result)]
    names = [kind.__name__ for kind in classes]
    parts.append(sections.reproduction(results, str(folder or "FOLDER"), names))
    title = f"The {model} model" + ("" if folder is None else f": {folder.resolve().name}")
    page.write_page(title, parts, target, overwrite=overwrite)
    if tables is not None:
        page.write_tables(parts, Path(tables), overwrite=overwrite)
    return target


def _of_fit(fit: Fit, others: list, folder: Path | None) -> list[page.Section]:
    """A bootstrap serves for the bands before a posterior does, since that has its own section."""
    usable = (
        each
        for each in others
        if isinstance(each, Posterior)
        or (isinstance(each, Bootstrap) and each.replications - each.failed > 1)
    )
    estimates, *rest = sections.of_fit(fit, next(usable, None))
    saved = Check.load(folder) if folder and CHECK.manifest(folder).is_file() else None
    return [estimates, sections.of_check(saved, fit), *rest]


def _load(folder: Path, classes: list[type]) -> list:
    loaders: dict[str, Callable[[], Result]] = {
        "fit.json": lambda: Fit.load(folder, classes=classes),
        "bootstrap.json": lambda: Bootstrap.load(folder, classes=classes),
        "posterior.json": lambda: Posterior.load(folder, classes=classes),
        "study.json": lambda: MonteCarlo.load(folder),
    }
    if results := [load() for name, load in loaders.items() if (folder / name).is_file()]:
        return results
    raise InputError(f"{folder} holds no saved result: it has none of {', '.join(loaders)}.")


def _with_their_fit(results: list) -> list:
    """The fit comes first. One page describes one fit."""
    fits = [getattr(each, "fit", each) for each in results if not isinstance(each, MonteCarlo)]
    if len({fit.request for fit in fits}) > 1:
        raise InputError(
            "The folder holds results of different fits. Run the older ones again, or load each in "
            "Python and pass it to write_report."
        )
    return fits[:1] + [each for each in results if not isinstance(each, Fit)]
