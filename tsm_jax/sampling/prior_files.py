"""Priors as TOML tables, such as ``rho = { kind = "Uniform", lower = -1, upper = 1 }``."""

import dataclasses
import tomllib
from pathlib import Path
from typing import Any

from tsm_jax import priors
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.priors import Prior

KINDS = {name: getattr(priors, name) for name in priors.__all__ if name != "Prior"}

_LARGEST_FILE = 1_000_000


def read_priors(path: Path) -> dict[str, Prior]:
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_FILE + 1)
        if len(content) > _LARGEST_FILE:
            raise InputError(f"{path} is larger than the limit of 1 MB for a file of priors.")
        tables = tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a valid TOML file: {error}.") from None
    try:
        return {name: _to_prior(name, table) for name, table in tables.items()}
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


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
