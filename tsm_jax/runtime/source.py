"""Identify the package's code, which changes more often than its version."""

import functools
import hashlib
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tsm_jax


@functools.cache
def _files() -> list[Path]:
    return sorted(Path(__file__).parents[1].rglob("*.py"))


@functools.cache
def source_digest() -> str:
    """A digest of every module of the package."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in _files())).hexdigest()


def changed_since_import() -> bool:
    """Whether an edit or an upgrade has made the files differ from the code in memory."""
    imported_at = vars(tsm_jax)["__imported_at__"]
    try:
        return any(imported_at < path.stat().st_ctime <= time.time() for path in _files())
    except OSError:
        return True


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
