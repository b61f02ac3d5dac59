"""Result folders: a JSON manifest with a format version, and a checksummed file of arrays.

The arrays' file is named by its content and written first, and the manifest replaces the old one
in a single step. So a crash leaves the old result or the new one. Nothing is pickled.
"""

import hashlib
import io
import json
from collections.abc import Callable, Mapping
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
    """A kind of result.

    Attributes:
        version: the one written, and the newest one read.
        length: for a result that can be extended, the field that counts it and what it counts.
        copies: from the manifest's fields to more files, by name, which the user may edit.
    """

    name: str
    version: int
    length: tuple[str, str] = ("", "")
    copies: Callable[[dict[str, Any]], dict[str, bytes]] = lambda fields: {}

    def manifest(self, folder: Path) -> Path:
        return folder / f"{self.name}.json"

    def holds(self, folder: Path, request: str) -> bool:
        """Whether the folder has a result of this request, made by this release."""
        saved = self.peek(folder)
        same_release = saved.get("tsm_jax_version") == tsm_jax.__version__
        return same_release and saved.get("request") == request

    def require_free(self, folder: Path, request: str, length: int = 0, *, overwrite: bool) -> None:
        """Refuse a folder where saving would lose a different or longer result, or an edit."""
        require_writable_folder(folder)
        if overwrite:
            return
        saved, (field, unit) = self.peek(folder), self.length
        if self.manifest(folder).exists() and not self.holds(folder, request):
            raise InputError(f"{folder} already holds a different {self.name}. {OVERWRITE_HINT}")
        if saved.get(field, 0) > length:
            raise InputError(f"{folder} already holds {saved[field]:,} {unit}. {OVERWRITE_HINT}")
        for name, content in self.copies(saved).items():
            if (path := folder / name).is_file() and not (saved and path.read_bytes() == content):
                raise InputError(f"{path} was edited, or is not a {self.name}'s. {OVERWRITE_HINT}")

    def write(self, folder: Path, record: Record, request: str, *, overwrite: bool) -> None:
        length = record.fields.get(self.length[0], 0)
        self.require_free(folder, request, length, overwrite=overwrite)
        previous, (content, checksum) = self.peek(folder).get("checksum"), _packed(record.arrays)
        header = {
            "format": f"tsm_jax.{self.name}",
            "format_version": self.version,
            "tsm_jax_version": tsm_jax.__version__,
            "request": request,
            "checksum": checksum,
        }
        manifest = to_json(header | record.fields | header)  # It comes first, and prevails.
        text = json.dumps(manifest, indent=1, allow_nan=False) + "\n"
        write_atomically(self._arrays(folder, checksum), content)
        write_atomically(self.manifest(folder), text.encode())
        for name, copy in self.copies(manifest).items():
            write_atomically(folder / name, copy)
        if isinstance(previous, str) and previous.isalnum() and previous[:12] != checksum[:12]:
            self._arrays(folder, previous).unlink(missing_ok=True)

    def has_arrays(self, folder: Path, arrays: dict[str, np.ndarray]) -> bool:
        """Whether these very arrays were written here, whatever the state of the manifest."""
        return self._arrays(folder, _packed(arrays)[1]).is_file()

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


def _packed(arrays: dict[str, np.ndarray]) -> tuple[bytes, str]:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue(), hashlib.sha256(buffer.getvalue()).hexdigest()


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
