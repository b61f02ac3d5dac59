"""What ``tsm check`` and ``tsm profile`` report."""

import warnings
from pathlib import Path

import numpy as np

from tsm_jax.cli.output import Output
from tsm_jax.errors import EstimationWarning, InputError, require_count
from tsm_jax.evaluation.profile import MOST_POINTS
from tsm_jax.inference.cautions import not_among
from tsm_jax.inference.result import Fit
from tsm_jax.inference.storage import FIT
from tsm_jax.report import tables
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.storage import POSTERIOR


def check(
    folder: Path,
    samples: int,
    seed: int,
    posterior: bool,
    save: bool,
    overwrite: bool,
    device: str | None,
) -> Output:
    saved = Posterior.load(folder) if posterior else _load(folder)
    result = saved.check(samples=samples, seed=seed, device=device)
    if save:
        result.save(folder, overwrite=overwrite)
    names = ("verdict", "message", "p_value", "problems", "notes", "source", "samples", "failed")
    fields = {
        name: getattr(result, name) for name in (*names, "seed", "bears_on", "advice", "not_tested")
    }
    fields["warnings"] = saved.warnings
    fields["moments"] = result.summary().reset_index().to_dict("records")
    others = not_among(fields["warnings"], result.problems)
    return Output(fields, tables.check_report(result), others)


def profile(folder: Path, of: str, grid: str | None, level: float, device: str | None) -> Output:
    values, saved = None if grid is None else _parse_grid(grid), _load(folder)
    fit = saved if isinstance(saved, Fit) else saved.fit
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        result = fit.profile(of, grid=values, level=level, device=device)  # It warns below.
    names = ("name", "grid", "objective", "lower", "upper", "estimate", "maximum", "level")
    fields = {name: getattr(result, name) for name in (*names, "failed", "warnings")}
    fields["outcomes"] = list(result.summary()["outcome"])
    fields["estimates"] = result.estimates.to_dict("records")
    failure = "Every refit failed." if result.failed == len(result.grid) else None
    return Output(fields, tables.profile_report(result), result.warnings, failure)


def _load(folder: Path) -> Fit | Posterior:
    """The folder's fit, or its posterior if that is all it holds."""
    alone = POSTERIOR.manifest(folder).is_file() and not FIT.manifest(folder).is_file()
    return Posterior.load(folder) if alone else Fit.load(folder)


def _parse_grid(text: str) -> np.ndarray:
    def number(part: str) -> float:
        part = part.strip()
        return float(part[:-1]) / 100 if part.endswith("%") else float(part)

    try:
        if ":" not in text:
            return np.array([*map(number, text.split(","))])
        first, last, points = text.split(":")
        ends, count = (number(first), number(last)), int(points)
    except ValueError:
        raise InputError(
            f"--grid takes numbers such as 0.1,0.2,0.3, or FIRST:LAST:COUNT, not {text!r}."
        ) from None
    require_count("The count in --grid", count, 2, MOST_POINTS)
    return np.linspace(*ends, count)
