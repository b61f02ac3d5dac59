"""Write a file whole or not at all."""

import os
import uuid
from pathlib import Path

from tsm_jax.errors import InputError

OVERWRITE_HINT = "Choose another place, or overwrite it (--overwrite on the command line)."


def write_atomically(path: Path, content: bytes) -> None:
    """Replace ``path`` in one step, so that a crash leaves the old file or the new one."""
    draft = None
    try:
        path = path.resolve()
        if path.exists() and not path.is_file():
            raise InputError(f"Cannot write {path}: it is not an ordinary file.")
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.with_name(f".{uuid.uuid4().hex}.partial").open("xb") as file:
            draft = Path(file.name)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    finally:
        if draft is not None:
            draft.unlink(missing_ok=True)


def write_new(path: Path, content: bytes, *, overwrite: bool) -> None:
    """``write_atomically``, but keep an existing file with other content unless told."""
    if not overwrite and os.path.isfile(path) and path.read_bytes() != content:
        raise InputError(f"{path} already exists, with other content. {OVERWRITE_HINT}")
    write_atomically(path, content)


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
