"""Identify the package's code, which changes more often than its version."""

import functools
import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any


@functools.cache
def source_digest() -> str:
    """A digest of every module of the package."""
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()


def sources_of(*records: Mapping[str, Any]) -> tuple[str, ...]:
    """The distinct digests that stored records list. Earlier formats list none."""
    return tuple(sorted({s for record in records for s in record.get("sources", ["unrecorded"])}))


def changed_code(sources: Iterable[str]) -> tuple[str, ...]:
    """A warning, if more than one code had a part in a result."""
    message = (
        "The code of tsm_jax changed after some or all of this work was saved. The saved work was "
        "kept, so these figures may differ from those of the new code. For figures from one code "
        "alone, run it again in a new folder."
    )
    return (message,) if len(set(sources)) > 1 else ()
