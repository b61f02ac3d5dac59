"""A posterior as a stored record and back, and as ArviZ data."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tsm_jax.errors import InputError
from tsm_jax.inference import storage as fits
from tsm_jax.inference.prior_files import KINDS
from tsm_jax.inference.result import Fit
from tsm_jax.priors import Prior
from tsm_jax.runtime.store import Format, Record
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Trace

if TYPE_CHECKING:
    from tsm_jax.sampling.result import Posterior

POSTERIOR = Format("posterior", version=3, length=("draws", "draws a chain"))


def to_record(posterior: "Posterior") -> Record:
    fit = fits.to_record(posterior.fit)
    fields = {
        **posterior.settings._asdict(),
        "priors": fits.describe_priors(posterior.priors),
        "warnings": posterior.warnings,
        "fit": fit.fields,
    }
    arrays = {**posterior._trace._asdict(), "log_evidence": posterior._log_evidence, **fit.arrays}
    return Record(fields | {"request": posterior.request}, arrays)


def from_record(record: Record, classes: list[type]) -> dict[str, Any]:
    """The arguments of ``Posterior``. Only the built-in and the given classes are ever used."""
    fields, arrays = record
    fit = Fit(**fits.from_record(Record(fields.get("fit", {}), arrays), classes))
    known = KINDS | {kind.__name__: kind for kind in classes if isinstance(kind, type)}

    def build(kind: str, arguments: dict[str, Any]) -> Prior:
        if kind not in known:
            raise fits.not_built_in("prior", kind)
        return known[kind](**arguments)

    try:
        return {
            "fit": fit,
            "priors": {name: build(**prior) for name, prior in fields["priors"].items()},
            "settings": Settings._make(fields[name] for name in Settings._fields),
            "warnings": tuple(fields["warnings"]),
            "_trace": Trace._make(arrays[name] for name in Trace._fields),
            "_log_evidence": arrays["log_evidence"],
            "_request": fields["request"],
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"The saved posterior is damaged: {error!r}.") from None


def to_arviz(posterior: "Posterior") -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("This needs ArviZ: pip install '.[arviz]'.") from None
    trace, objective = posterior._trace, posterior.fit.objective_function
    draws = jax.vmap(jax.vmap(objective.params_at))(trace.estimates)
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
