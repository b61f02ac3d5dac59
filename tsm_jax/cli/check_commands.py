"""What ``tsm check`` and ``tsm profile`` report."""

import warnings

import numpy as np

from tsm_jax.cli.flags import CheckFlags, ProfileFlags
from tsm_jax.cli.options import SavedFit
from tsm_jax.cli.output import Output
from tsm_jax.cli.parsing import expecting, number
from tsm_jax.errors import EstimationWarning, require_count
from tsm_jax.evaluation.profile import MOST_POINTS
from tsm_jax.inference.cautions import not_among
from tsm_jax.inference.result import Fit
from tsm_jax.inference.storage import FIT
from tsm_jax.report import tables
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.storage import POSTERIOR


def check(flags: CheckFlags) -> Output:
    saved = _load(flags, posterior=flags.posterior)
    result = saved.check(samples=flags.samples, seed=flags.seed)
    if flags.save:
        result.save(flags.fit_dir, overwrite=flags.overwrite)
    names = ("verdict", "message", "p_value", "problems", "notes", "source", "samples", "failed")
    fields = {
        name: getattr(result, name) for name in (*names, "seed", "bears_on", "advice", "not_tested")
    }
    fields["warnings"] = saved.warnings
    fields["moments"] = result.summary().reset_index().to_dict("records")
    others = not_among(fields["warnings"], result.problems)
    return Output(fields, tables.check_report(result), others)


def profile(flags: ProfileFlags) -> Output:
    values, saved = None if flags.grid is None else _parse_grid(flags.grid), _load(flags)
    fit = saved if isinstance(saved, Fit) else saved.fit
    with warnings.catch_warnings(action="ignore", category=EstimationWarning):
        result = fit.profile(flags.of, grid=values, level=flags.level)  # It warns below.
    names = ("name", "grid", "objective", "lower", "upper", "estimate", "maximum", "level")
    fields = {name: getattr(result, name) for name in (*names, "failed", "warnings")}
    fields["outcomes"] = list(result.summary()["outcome"])
    fields["estimates"] = result.estimates.to_dict("records")
    failure = "Every refit failed." if result.failed == len(result.grid) else None
    return Output(fields, tables.profile_report(result), result.warnings, failure)


def _load(flags: SavedFit, posterior: bool = False) -> Fit | Posterior:
    """The folder's fit, or its posterior if that is asked for or is all it holds."""
    folder = flags.fit_dir
    alone = POSTERIOR.manifest(folder).is_file() and not FIT.manifest(folder).is_file()
    return (Posterior if posterior or alone else Fit).load(folder, classes=flags.classes)


def _parse_grid(text: str) -> np.ndarray:
    with expecting("--grid takes numbers such as 0.1,0.2,0.3, or FIRST:LAST:COUNT", text):
        if ":" not in text:
            return np.array([*map(number, text.split(","))])
        first, last, points = text.split(":")
        ends, count = (number(first), number(last)), int(points)
    require_count("The count in --grid", count, 2, MOST_POINTS)
    return np.linspace(*ends, count)
