"""Write a file whole or not at all, and read a small file of settings."""

import contextlib
import filecmp
import os
import tomllib
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from tsm_jax.errors import InputError
from tsm_jax.runtime.interrupts import if_interrupted

OVERWRITE_HINT = "Choose another place, or overwrite it (--overwrite on the command line)."


@contextlib.contextmanager
def drafted(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Yield a file that then replaces ``path`` in one step: a crash leaves the old or the new.

    An existing file with other content is kept, unless ``overwrite``.
    """
    target = Path(os.path.realpath(path))
    draft = target.parent / f".{uuid.uuid4().hex}.partial"

    def discard() -> None:
        with contextlib.suppress(OSError):
            draft.unlink()

    try:
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        with if_interrupted(discard), draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if not overwrite and target.exists() and not filecmp.cmp(draft, target, shallow=False):
            raise InputError(f"{path} already exists, with other content. {OVERWRITE_HINT}")
        draft.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None
    finally:
        discard()


def write_new(path: Path, content: bytes, *, overwrite: bool) -> None:
    """Write a file in one step, but keep an existing one with other content unless told."""
    with drafted(path, overwrite=overwrite) as file:
        file.write(content)


_LARGEST_TOML = 1_000_000


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """Return the file's values. ``what`` names its kind in an error."""
    try:
        with path.open("rb") as file:
            content = file.read(_LARGEST_TOML + 1)
        if len(content) > _LARGEST_TOML:
            raise InputError(f"{path} is larger than the limit of 1 MB for {what}.")
        return tomllib.loads(content.decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not a valid TOML file: {error}.") from None


def write_atomically(path: Path, content: bytes) -> None:
    write_new(path, content, overwrite=True)


def require_writable_folder(folder: Path) -> None:
    """Refuse a folder that could not be made or written, before any long computation."""
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise InputError(f"Cannot write to {folder}: {existing} is a file, not a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to {folder}: no permission for {existing}.")


def as_spreadsheet_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from running a CSV cell as a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
