"""A fit as a stored record, and back."""

import dataclasses
import json
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax import priors
from tsm_jax.data.panel import Panel
from tsm_jax.errors import EstimationWarning, InputError
from tsm_jax.models.registry import MODELS, name_of
from tsm_jax.runtime.store import Format, Record, to_json

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_PLAIN_FIELDS = ("objective", "converged", "log_likelihood", "log_prior", "tolerance", "max_steps")


def _estimates_file(fields: dict[str, Any]) -> dict[str, bytes]:
    """The estimates, as a file that ``--params`` takes."""
    pairs = (fields.get("params", {}) | fields.get("options", {})).items()
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in pairs if value is not None)
    return {"estimates.toml": "".join(lines).encode()}


FIT = Format("fit", version=2, copies=_estimates_file)


def warn_if_superseded(folder: Path, kind: Format, fit: "Fit") -> None:
    """For a result that is loaded with its own copy of a fit."""
    if FIT.peek(folder).get("request", fit.request) != fit.request:
        message = f"The {kind.name} in {folder} is of an earlier fit than the one saved beside it."
        warnings.warn(message, EstimationWarning, stacklevel=3)


def describe_priors(by_name: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    return {
        name: {"kind": type(prior).__name__, "arguments": dataclasses.asdict(prior)}
        for name, prior in by_name.items()
    }


def to_record(fit: "Fit") -> Record:
    data, options = fit.data, to_json(fit.model.options)
    try:
        json.dumps(options)
    except TypeError:
        raise InputError(
            f"A model's options must be numbers, text or tuples of them to be saved: {options}."
        ) from None
    fields = {
        "model": name_of(type(fit.model)),
        "params": fit.params,
        "options": options,
        "free": fit.free,
        "labels": list(fit.covariance.index),
        "priors": describe_priors(fit.priors),
        **{name: getattr(fit, name) for name in _PLAIN_FIELDS},
        "gradient_norm": fit.gradient_norm,
        "warnings": fit.warnings,
        "search_outcomes": list(fit.searches["outcome"]),
        "maturities": data.maturities,
        "frequency": data.frequency,
        "start": str(data.dates[0]),
        "series": list(data.series),
        "request": fit.request,
    }
    arrays = {
        "yields": np.asarray(data.yields),
        "series": np.array(list(data.series.values())),
        "covariance": fit.covariance.to_numpy(),
        "robust_covariance": fit.robust_covariance.to_numpy(),
        "searches": fit.searches.iloc[:, 1:].to_numpy(float),
    }
    return Record(fields, arrays)


def from_record(record: Record, classes: Iterable[type]) -> dict[str, Any]:
    """The arguments of ``Fit``. Only the built-in and the given classes are ever used."""
    known = MODELS | {name: getattr(priors, name) for name in priors.__all__}
    known |= {kind.__name__: kind for kind in classes}

    def build(name: str, arguments: dict[str, Any]) -> Any:
        if name not in known:
            raise InputError(
                f"This result uses the class {name}, which is not built in. Load it in Python, "
                f"with classes=[{name}]."
            )
        return known[name](**arguments)

    fields, arrays = record
    try:
        labels = fields["labels"]
        searches = pd.DataFrame(arrays["searches"], columns=["evaluations", "objective", *labels])
        searches.insert(0, "outcome", fields["search_outcomes"])
        options = {name: _tuples(value) for name, value in fields["options"].items()}
        gradient_norm = fields["gradient_norm"]
        return {name: fields[name] for name in _PLAIN_FIELDS} | {
            "model": build(fields["model"], fields["params"] | options),
            "data": Panel(
                arrays["yields"],
                fields["maturities"],
                frequency=fields["frequency"],
                start=fields["start"],
                # Version 1 has no series.
                series=dict(zip(fields.get("series", ()), arrays.get("series", ()), strict=True)),
            ),
            "free": tuple(fields["free"]),
            "priors": {n: build(p["kind"], p["arguments"]) for n, p in fields["priors"].items()},
            "gradient_norm": np.inf if gradient_norm is None else gradient_norm,
            "covariance": pd.DataFrame(arrays["covariance"], labels, labels),
            "robust_covariance": pd.DataFrame(arrays["robust_covariance"], labels, labels),
            "searches": searches.astype({"evaluations": int}).rename_axis("start"),
            "warnings": tuple(fields["warnings"]),
            "_request": fields["request"],
        }
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(
            f"The saved fit is damaged, or its model has changed: {error!r}."
        ) from None


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value
