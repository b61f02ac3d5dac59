"""The folder that keeps compiled programs from one process to the next."""

import contextlib
import functools
import importlib
import logging
import os
import tempfile
from pathlib import Path
from typing import Any

import jax
import platformdirs

MOST_BYTES = 10**9

_SETTING = "jax_compilation_cache_dir"
_SHORTEST = "jax_persistent_cache_min_compile_time_secs"
_TRACES = "traces"


def open_cache() -> Path | None:
    """Turn on JAX's persistent cache, and return the folder for traces, if there is one.

    A folder that the user chose is kept, and so is the choice of none. Only what this package put
    on the disk is held to ``MOST_BYTES``.
    """
    chosen = jax.config.values[_SETTING]
    if (
        chosen == ""
        or "://" in str(chosen)
        or not jax.config.values["jax_enable_compilation_cache"]
    ):
        return None
    own = platformdirs.user_cache_path("tsm_jax")
    folder = own if chosen is None else Path(chosen)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        jax.config.update(_SETTING, None)  # Or JAX would warn of every program.
        logging.getLogger("tsm_jax").warning(
            f"Note: compiled programs cannot be kept in {folder} ({error.strerror}), so every run "
            "compiles again. Set JAX_COMPILATION_CACHE_DIR to a folder that you can write to."
        )
        return None
    if chosen is None:
        jax.config.update(_SETTING, str(folder))
        if jax.config.values[_SHORTEST] == 1:  # JAX's default would leave out most of a fit's.
            jax.config.update(_SHORTEST, 0.1)
    files = [*(folder / _TRACES).glob("*")]
    if folder == own and jax.config.values["jax_compilation_cache_max_size"] < 0:
        files += folder.glob("*-cache")
    _keep_latest(files)
    _discard_unreadable()
    return folder / _TRACES


@functools.cache
def _discard_unreadable() -> None:
    """Have JAX delete an entry that it cannot read. It warns once, and writes the entry afresh.

    JAX writes an entry in place and never replaces one, so a crash or a full disk would leave a
    warning for every later run. The hook is private. If it goes, JAX goes on warning.
    """
    try:
        cache: Any = importlib.import_module("jax._src.compilation_cache")
        read = cache.get_executable_and_time
    except (ImportError, AttributeError):
        return

    def read_or_discard(key: str, *arguments: Any, **keywords: Any) -> Any:
        try:
            return read(key, *arguments, **keywords)
        except OSError:  # A lock or a permission, which says nothing of the content.
            raise
        except Exception as error:  # Each decompressor has its own class, and so has XLA.
            Path(jax.config.values[_SETTING], f"{key}-cache").unlink()
            raise RuntimeError(f"{error}. The entry was deleted, and is compiled again.") from error

    cache.get_executable_and_time = read_or_discard


def _keep_latest(files: list[Path]) -> None:
    """Delete the files that were used longest ago. Other processes may be doing the same.

    JAX's own limit would not count the traces, and locks the folder for every read.
    """
    found = []
    for path in files:
        with contextlib.suppress(OSError):
            status = os.stat(path)
            found.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    total = 0
    for _, size, path in sorted(found, reverse=True):
        if (total := total + size) > MOST_BYTES:
            with contextlib.suppress(OSError):
                path.unlink()
