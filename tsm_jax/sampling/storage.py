"""A posterior as a stored record and back, and as ArviZ data."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tsm_jax.errors import EstimationWarning, InputError
from tsm_jax.inference import storage as fits
from tsm_jax.inference.result import Fit
from tsm_jax.priors import Prior
from tsm_jax.runtime.files import OVERWRITE_HINT
from tsm_jax.runtime.store import Format, Record
from tsm_jax.sampling.prior_files import KINDS
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Trace

if TYPE_CHECKING:
    from tsm_jax.sampling.result import Posterior

POSTERIOR = Format("posterior", version=1)


def require_free(folder: Path, request: str, draws: int, *, overwrite: bool) -> None:
    """Refuse a folder where saving would lose draws."""
    POSTERIOR.require_free(folder, request, overwrite=overwrite)
    if not overwrite and (saved := POSTERIOR.peek(folder).get("draws", 0)) > draws:
        raise InputError(f"{folder} already holds {saved:,} draws a chain. {OVERWRITE_HINT}")


def save(posterior: "Posterior", folder: Path, *, overwrite: bool) -> None:
    fit = fits.to_record(posterior.fit)
    fields = {
        **posterior.settings._asdict(),
        "priors": fits.describe_priors(posterior.priors),
        "warnings": posterior.warnings,
        "fit": fit.fields,
    }
    arrays = {**posterior._trace._asdict(), "log_evidence": posterior._log_evidence, **fit.arrays}
    require_free(folder, posterior.request, posterior.settings.draws, overwrite=overwrite)
    POSTERIOR.write(folder, Record(fields, arrays), posterior.request, overwrite=overwrite)


def load(folder: Path, classes: list[type]) -> dict[str, Any]:
    """The arguments of ``Posterior``. Only the built-in and the given classes are ever used."""
    fields, arrays = POSTERIOR.read(folder)
    fit = Fit(**fits.from_record(Record(fields.get("fit", {}), arrays), classes))
    if fits.FIT.peek(folder).get("request", fit.request) != fit.request:
        message = f"The posterior in {folder} is of an earlier fit than the one saved beside it."
        warnings.warn(message, EstimationWarning, stacklevel=3)
    known = KINDS | {kind.__name__: kind for kind in classes}

    def build(kind: str, arguments: dict[str, Any]) -> Prior:
        if kind not in known:
            raise InputError(f"This result uses the prior {kind}. Load it with classes=[{kind}].")
        return known[kind](**arguments)

    try:
        return {
            "fit": fit,
            "priors": {name: build(**prior) for name, prior in fields["priors"].items()},
            "settings": Settings._make(fields[name] for name in Settings._fields),
            "warnings": tuple(fields["warnings"]),
            "_trace": Trace._make(arrays[name] for name in Trace._fields),
            "_log_evidence": arrays["log_evidence"],
            "request": fields["request"],
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The saved posterior is damaged: {error!r}.") from None


def to_arviz(posterior: "Posterior") -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("This needs ArviZ: pip install '.[arviz]'.") from None
    trace, objective = posterior._trace, posterior.fit.objective_function
    draws = jax.vmap(jax.vmap(objective.unflatten))(trace.estimates)
    statistics = {
        "lp": trace.log_likelihood + trace.log_prior,
        "acceptance_rate": trace.acceptance,
        "diverging": trace.divergent > 0,
        "n_steps": trace.evaluations,
        "failed": trace.failed,
    }
    groups: dict[str, Any] = {
        "posterior": {name: np.asarray(draws[name]) for name in objective.free},
        "sample_stats": statistics,
    }
    return (
        arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    )
