"""A user's own classes, from the Python files that flags name as FILE.py:Class."""

import contextlib
import functools
import runpy
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tsm_jax.errors import InputError, SolveError

# No such module can be imported, so Dask's workers are sent the classes themselves.
_MODULE = "<model file>"


def split_class(text: str) -> tuple[Path, str] | None:
    """Return the parts of FILE.py:Class, or None for other text. A drive has a colon too."""
    path, _, name = text.rpartition(":")
    return (Path(path), name) if path.lower().endswith(".py") and name else None


def load_classes(texts: list[str]) -> list[Any]:
    """Return what each FILE.py:Class names. A file runs once, so that its classes fit together."""
    run, classes = functools.cache(_run), []
    for text in texts:
        if not (parts := split_class(text)):
            raise InputError(f"--model takes FILE.py:Class, not {text!r}.")
        path, name = parts
        if name not in (defined := run(path)):
            own = [n for n, each in defined.items() if getattr(each, "__module__", "") == _MODULE]
            raise InputError(f"{path} has no class {name}. It defines {', '.join(own) or 'none'}.")
        if not hasattr(defined[name], "__qualname__"):  # An anchor's function passes too.
            raise InputError(f"{name} in {path} is not a class.")
        classes.append(defined[name])
    return classes


def _run(path: Path) -> dict[str, Any]:
    from tsm_jax.runtime.program_cache import CachedProgram  # It imports JAX.

    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    CachedProgram.may_be_patched = True
    with explaining_errors(str(path)):
        return runpy.run_path(str(path), run_name=_MODULE)


@contextlib.contextmanager
def explaining_errors(otherwise: str | None = None) -> Iterator[None]:
    """Make an error in a user's file an ``InputError`` that gives the line.

    Other errors pass, unless ``otherwise`` says what to blame them on.
    """
    try:
        yield
    except SolveError:
        raise
    except (Exception, SystemExit) as error:
        places = [
            f"{frame.f_code.co_filename}, line {line}"
            for frame, line in traceback.walk_tb(error.__traceback__)
            if frame.f_globals.get("__name__") == _MODULE
        ]
        if place := places[-1] if places else otherwise:
            raise InputError(f"In {place}: {type(error).__name__}: {error}") from error
        if isinstance(error, NotImplementedError):  # The model lacks what this command needs.
            raise InputError(str(error)) from error
        raise
