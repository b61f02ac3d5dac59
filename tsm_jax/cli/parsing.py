"""Read the small notations that flags take, such as A,B and NAME=VALUE."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from tsm_jax.errors import InputError

_COMMA_OUTSIDE_BRACKETS = re.compile(r",(?![^\[]*\])")


@contextlib.contextmanager
def expecting(form: str, text: str) -> Iterator[None]:
    """Refuse ``text``, and say what form it should have, if the block cannot read it."""
    try:
        yield
    except ValueError:
        raise InputError(f"{form}, not {text!r}.") from None


def names(groups: list[str] | None) -> list[str]:
    """Return the names given to an option that takes A,B and can be repeated. C[1,0] is one."""
    parts = (part for group in groups or [] for part in _COMMA_OUTSIDE_BRACKETS.split(group))
    return [part.strip() for part in parts if part.strip()]


def pair(option: str, text: str, split: Callable = str.partition) -> tuple[str, str]:
    """Return both sides of NAME=VALUE. ``str.rpartition`` allows an equals sign in the name."""
    name, _, value = (part.strip() for part in split(text, "="))
    if not (name and value):
        raise InputError(f"{option} takes NAME=VALUE, not {text!r}.")
    return name, value


def number(text: str) -> float:
    """Return a number, which may be written as a percentage."""
    text = text.strip()
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def parse_value(text: str) -> Any:
    """A TOML value, a number as people type it, or else the text itself."""
    for parse in (lambda: tomllib.loads(f"value = {text}")["value"], lambda: float(text)):
        with contextlib.suppress(ValueError):
            return parse()
    return text


def file_and_columns(text: str) -> tuple[str, str | None]:
    """Split a path that may end in a colon and the columns to use."""
    path, _, columns = text.rpartition(":")
    if Path(text).exists() or not (path and Path(path).exists()):
        return text, None
    return path, columns or None
