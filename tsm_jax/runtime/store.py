"""Result folders: a JSON manifest with a format version, and a checksummed file of arrays.

The arrays' file is named by its content and written first, and the manifest replaces the old one
in a single step. So a crash leaves the old result or the new one. Nothing is pickled.
"""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import tsm_jax
from tsm_jax.errors import InputError
from tsm_jax.runtime.files import OVERWRITE_HINT, require_writable_folder, write_atomically


class Record(NamedTuple):
    """What is stored: values that JSON holds, and arrays."""

    fields: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Format(NamedTuple):
    """A kind of result. ``version`` is the one written, and the newest one read."""

    name: str
    version: int

    def manifest(self, folder: Path) -> Path:
        return folder / f"{self.name}.json"

    def require_free(self, folder: Path, request: str, *, overwrite: bool) -> None:
        """Refuse a folder that holds the result of a different request, or of another release."""
        require_writable_folder(folder)
        if overwrite or not self.manifest(folder).exists():
            return
        saved = self.peek(folder)
        if (saved.get("request"), saved.get("tsm_jax_version")) != (request, tsm_jax.__version__):
            raise InputError(f"{folder} already holds a different {self.name}. {OVERWRITE_HINT}")

    def write(self, folder: Path, record: Record, request: str, *, overwrite: bool) -> None:
        self.require_free(folder, request, overwrite=overwrite)
        previous = self.peek(folder).get("checksum")
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **record.arrays)
        checksum = hashlib.sha256(buffer.getvalue()).hexdigest()
        manifest = {
            "format": f"tsm_jax.{self.name}",
            "format_version": self.version,
            "tsm_jax_version": tsm_jax.__version__,
            "request": request,
            "checksum": checksum,
            **record.fields,
        }
        text = json.dumps(to_json(manifest), indent=1, allow_nan=False) + "\n"
        write_atomically(self._arrays(folder, checksum), buffer.getvalue())
        write_atomically(self.manifest(folder), text.encode())
        if isinstance(previous, str) and previous.isalnum() and previous[:12] != checksum[:12]:
            self._arrays(folder, previous).unlink(missing_ok=True)

    def read(self, folder: Path) -> Record:
        if not self.manifest(folder).is_file():
            raise InputError(f"{folder} is not a saved {self.name}: it has no {self.name}.json.")
        fields = self.peek(folder)
        version = fields.get("format_version")
        if fields.get("format") != f"tsm_jax.{self.name}" or not isinstance(version, int):
            raise InputError(f"{self.manifest(folder)} is damaged, or was not written by tsm_jax.")
        if version > self.version:
            raise InputError(
                f"{folder} has format version {version}, and this release reads up to "
                f"{self.version}. Upgrade tsm_jax."
            )
        path = self._arrays(folder, str(fields.get("checksum")))
        content = path.read_bytes() if path.is_file() else b""
        if hashlib.sha256(content).hexdigest() != fields.get("checksum"):
            raise InputError(f"{path} is missing or damaged.")
        with np.load(io.BytesIO(content), allow_pickle=False) as arrays:
            return Record(fields, dict(arrays))

    def _arrays(self, folder: Path, checksum: str) -> Path:
        return folder / f"{self.name}-{checksum[:12]}.npz"

    def peek(self, folder: Path) -> dict[str, Any]:
        """The manifest, unchecked; empty if it cannot be read."""
        try:
            fields = json.loads(self.manifest(folder).read_bytes())
        except (OSError, ValueError):
            return {}
        return fields if isinstance(fields, dict) else {}


def to_json(value: Any) -> Any:
    """Arrays as lists, and NaN and infinities as None."""
    if isinstance(value, Mapping):
        return {str(key): to_json(entry) for key, entry in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [to_json(entry) for entry in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def fingerprint(*values: Any) -> str:
    """A digest that tells one request from another."""
    return hashlib.sha256(json.dumps(to_json(values), default=repr).encode()).hexdigest()
