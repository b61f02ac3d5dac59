"""Priors and anchors in TOML, such as ``rho = { kind = "Uniform", lower = -1, upper = 1 }``."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tsm_jax import priors
from tsm_jax.core.anchors import Anchor
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.priors import Prior
from tsm_jax.runtime.files import read_toml

KINDS = {name: getattr(priors, name) for name in priors.__all__ if name != "Prior"}


def read_priors(path: Path) -> dict[str, Prior]:
    """Return the prior of each parameter that the file names."""
    return _read(path, "a file of priors", _to_prior)


def read_anchors(path: Path) -> list[Anchor]:
    """Return an anchor for each line such as ``"mean(1y)" = { centre = 0.05, std = 0.005 }``.

    An empty table centres it on the sample, and one with a ``kind`` is a prior.
    """
    if not (anchors := _read(path, "a file of anchors", _to_anchor)):
        raise InputError(f"{path} holds no anchor.")
    return list(anchors.values())


def _read(path: Path, what: str, convert: Callable[[str, Any], Any]) -> dict[str, Any]:
    tables = read_toml(path, what)
    try:
        return {name: convert(name, table) for name, table in tables.items()}
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _to_anchor(name: str, table: Any) -> Anchor:
    if isinstance(table, dict) and "kind" in table:
        return Anchor(name, prior=_to_prior(name, table))
    if not isinstance(table, dict) or table.keys() - {"centre", "std", "limit"}:
        raise InputError(
            f"{name} must be {{}} or a table such as {{ centre = 0.05, std = 0.005 }}."
        )
    return Anchor(name, **table)


def _to_prior(name: str, table: Any) -> Prior:
    if not isinstance(table, dict) or not isinstance(table.get("kind"), str):
        raise InputError(
            f'{name} must be a table such as {{ kind = "Normal", mean = 0, std = 1 }}.'
        )
    arguments = dict(table)
    if (kind := arguments.pop("kind")) not in KINDS:
        raise unknown_name(f"kind of prior for {name}:", kind, KINDS)
    wanted = [field.name for field in dataclasses.fields(KINDS[kind])]
    if set(arguments) != set(wanted) or any(
        type(v) not in (int, float) for v in arguments.values()
    ):
        raise InputError(f"The {kind} prior of {name} takes the numbers {' and '.join(wanted)}.")
    return KINDS[kind](**arguments)
