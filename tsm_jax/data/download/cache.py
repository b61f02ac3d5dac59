"""A folder of publishers' files. A download enters it only once it has been read as data."""

import contextlib
import dataclasses
import io
import math
import os
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import platformdirs

from tsm_jax.data.download.sources import Remote
from tsm_jax.data.download.transfer import fetch
from tsm_jax.data.limits import MAX_BYTES
from tsm_jax.data.options import setting
from tsm_jax.data.reader import read_table
from tsm_jax.data.series_reader import read_series_table
from tsm_jax.errors import InputError, require_count
from tsm_jax.runtime.files import require_writable_folder, write_atomically


def default_folder() -> Path:
    return platformdirs.user_cache_path("tsm_jax") / "downloads"


@dataclasses.dataclass
class Cache:
    """Files by name. With a ``mirror``, each comes from ``mirror/name``, not from its publisher."""

    folder: Path
    mirror: str | None = None
    refresh: bool = False
    offline: bool = False
    timeout: float = 30.0
    retries: int = 3
    fetched: list[Path] = dataclasses.field(default_factory=list, init=False)
    reused: list[Path] = dataclasses.field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        if self.refresh and self.offline:
            raise InputError("Files cannot be refreshed offline. Leave out one of the two options.")
        if not (math.isfinite(self.timeout) and 0 < self.timeout <= 3600):
            raise InputError(f"timeout must be above 0 and at most 3600 s, not {self.timeout}.")
        require_count("retries", self.retries, 0, 10)
        if self.mirror is not None and not self.mirror.startswith(("http://", "https://")):
            raise InputError(f"The mirror must start with https:// or http://: {self.mirror!r}.")

    def path(self, remote: Remote) -> Path:
        return self.folder / remote.name

    def has(self, remote: Remote) -> bool:
        return os.path.isfile(self.path(remote))

    def get(self, remotes: list[Remote]) -> None:
        """Fetch any file that is not cached, or explain how to get each one that fails by hand."""
        failures = []
        for remote in remotes:
            path = self.path(remote)
            if self.has(remote) and not self.refresh:
                self.reused.append(path)
                continue
            try:
                write_atomically(path, self._download(remote))
            except InputError as error:
                failures.append(
                    f"Could not download {remote.name}: {error} Get it from {remote.url} and save "
                    f"it as {path}."
                )
            else:
                self.fetched.append(path)
        if failures:
            raise InputError("\n".join(failures))

    def check(self, remote: Remote) -> None:
        """Refuse a cached file that is not data, as one saved by hand may not be."""
        with self.reading(remote) as path:
            _require_data(path, remote)

    @contextlib.contextmanager
    def reading(self, remote: Remote) -> Iterator[Path]:
        """Yield a cached file's path, and add the path and a remedy to any refusal of the file."""
        path = self.path(remote)
        try:
            yield path
        except InputError as error:
            raise InputError(
                f"{path}: {error} Correct or delete this file, or set {setting('refresh')}."
            ) from None

    def _download(self, remote: Remote) -> bytes:
        if self.offline:
            raise InputError("it is not in the cache, and downloads are switched off.")
        require_writable_folder(self.folder)
        url = remote.url if self.mirror is None else f"{self.mirror.rstrip('/')}/{remote.name}"
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, remote.name)
            fetch(url, path, timeout=self.timeout, retries=self.retries, max_bytes=MAX_BYTES)
            content = path.read_bytes()
            try:
                _require_data(path, remote)
            except InputError as error:
                cause = str(error).replace(str(path), "It")
                raise InputError(f"the reply is not the data. {cause}") from None
        if remote.name.endswith(".csv") and not content.endswith((b"\n", b"\r")):
            raise InputError("the reply was cut short, within a line.")
        return content


def workbooks_in(archive: Path) -> dict[str, bytes]:
    """The workbooks of a zip archive by name, whatever they are called and wherever they lie."""
    try:
        with zipfile.ZipFile(io.BytesIO(archive.read_bytes())) as zipped:
            members = {
                PurePosixPath(member.filename.replace("\\", "/")).name: member
                for member in zipped.infolist()
            }
            members = {
                name: member
                for name, member in sorted(members.items())
                if name.lower().endswith((".xlsx", ".xls")) and name[0] not in ".~"
            }
            if not members:
                raise InputError(f"{archive} holds no workbook.")
            if sum(member.file_size for member in members.values()) > MAX_BYTES:
                raise InputError(f"{archive} unpacks to more than {MAX_BYTES // 10**6} MB.")
            return {name: zipped.read(member) for name, member in members.items()}
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, OSError, UnicodeError) as error:
        raise InputError(f"{archive} cannot be unpacked: {error}.") from None


def _require_data(path: Path, remote: Remote) -> None:
    if path.suffix == ".zip":
        workbooks_in(path)
    elif remote.holds_yields:
        read_table(path)
    else:
        read_series_table(path)
