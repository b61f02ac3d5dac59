"""Tell whether two studies are the same, whatever the rounding of the machines that set them up."""

import json
import reprlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from tsm_jax.runtime.store import Record, to_json

# These fields say how a study was stored, and not what it is.
_STORAGE = {"format", "format_version", "tsm_jax_version", "request", "checksum"}
_STORAGE |= {"device", "versions", "replications", "identity", "sources"}
_RELATIVE = 1e-10
_OF_THE_LARGEST = 1e-14  # An entry that should be zero holds the rounding of its neighbours.


def differences(saved: Record, ours: Record) -> list[str]:
    """Return, in words, what differs between two descriptions of a study.

    The code is compared only if both record an ``identity``, which format version 1 does not.
    """
    there, here = (
        json.loads(json.dumps(to_json({k: v for k, v in fields.items() if k not in _STORAGE})))
        for fields in (saved.fields, ours.fields)
    )
    found = list(_changed("", there, here))
    if found or "identity" not in saved.fields or "identity" not in ours.fields:
        return found
    digests = saved.fields["identity"]
    found = [name for name, own in ours.fields["identity"].items() if digests.get(name) != own]
    if not found and not _same_constants(saved, ours):
        return ["a number in the code of the statistic or the model"]
    return found


def _changed(name: str, there: Any, here: Any) -> Iterator[str]:
    if isinstance(there, dict) and isinstance(here, dict):
        for key in here | there:
            yield from _changed(key, there.get(key), here.get(key))
    elif not _same(there, here):
        yield f"{name} ({reprlib.repr(there)} there, {reprlib.repr(here)} here)"


def _same(there: Any, here: Any) -> bool:
    if isinstance(there, float) and isinstance(here, float):
        return abs(there - here) <= _RELATIVE * abs(here)
    if isinstance(there, dict) and isinstance(here, dict):
        return _same(list(map(list, there.items())), list(map(list, here.items())))
    if isinstance(there, list) and isinstance(here, list):
        return len(there) == len(here) and all(map(_same, there, here))
    return there == here


def _same_constants(saved: Record, ours: Record) -> bool:
    there, here = saved.arrays["constants"], ours.arrays["constants"]
    sizes = ours.arrays["constant_sizes"]
    parts = np.split(np.where(np.isfinite(here), np.abs(here), 0), np.cumsum(sizes)[:-1])
    slack = _OF_THE_LARGEST * np.repeat([part.max(initial=0) for part in parts], sizes)
    return there.shape == here.shape and np.allclose(there, here, _RELATIVE, slack, equal_nan=True)
