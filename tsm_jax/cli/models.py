"""A model from a name, a parameter file and flags."""

import tomllib
from pathlib import Path
from typing import Any, cast

from tsm_jax.cli.options import ModelOptions
from tsm_jax.core.model import Model
from tsm_jax.core.pricing_errors import SHIFTS, ErrorKind
from tsm_jax.errors import InputError
from tsm_jax.models.registry import MODELS
from tsm_jax.runtime.files import read_toml

_OF_ERRORS = ("error_persistence", "error_maturities", *SHIFTS)


def build_model(given: ModelOptions) -> Model:
    """The paper's model, changed by a parameter file, then by ``--set``, then by option flags."""
    name, values = given.model, {} if given.params is None else _read_toml(given.params)
    flags = {"solver": given.solver, "order": given.order, "closure": given.closure}
    for setting in given.settings or []:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set takes NAME=VALUE, not {setting!r}.")
        values[key] = parse_value(text)
    paper, flags = MODELS[name].paper(), {k: v for k, v in flags.items() if v is not None}
    for flag in flags.keys() - paper.options.keys():
        raise InputError(f"--{flag} does not apply to the {name} model.")
    errors = {name: values.pop(name) for name in _OF_ERRORS if name in values}
    model, kind = paper.replace(values | flags), given.errors
    own = model.params.keys() - _OF_ERRORS
    if kind is None and errors:  # Such as those in a fit's estimates.toml.
        kind = "by-maturity" if "error_maturities" in errors else "persistent"
    elif kind is None and own <= values.keys():  # A whole model, and so without persistence.
        kind = "independent"
    if kind is not None:
        years = errors.pop("error_maturities", None)
        model = model.with_errors(cast(ErrorKind, kind), years).replace(errors)
    if flags.keys() & {"order", "closure"} and model.solver != "hierarchy":
        raise InputError("--order and --closure apply only with --solver hierarchy.")
    return model


def _read_toml(path: Path) -> dict[str, Any]:
    values = read_toml(path, "a parameter file")
    if not values:
        raise InputError(f"{path} sets no parameter. For the paper's values, leave out --params.")
    return values


def parse_value(text: str) -> Any:
    """A TOML value, a number as people type it, or else the text itself."""
    for parse in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: float(text)):
        try:
            return parse()
        except ValueError:
            continue
    return text
