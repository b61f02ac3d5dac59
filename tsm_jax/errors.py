"""The errors and warnings of the package."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """A parameter, option or file cannot be used as given."""


class SolveError(RuntimeError):
    """A model has no usable equilibrium at the given parameters."""


class EstimationWarning(UserWarning):
    """An estimate or its standard error needs care."""


class DataWarning(UserWarning):
    """A file was changed on reading, for instance resampled."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    """The error for a name that is not among ``known``, with the nearest spelling."""
    known = list(known)
    nearest = difflib.get_close_matches(str(name), known, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(known)}.")


def require_count(name: str, value: int, smallest: int, largest: int) -> None:
    """Refuse a value that is not a whole number from ``smallest`` to ``largest``."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not smallest <= value <= largest:
        raise InputError(f"{name} must be from {smallest:,} to {largest:,}, not {value:,}.")
