"""The state of an unfinished run on disk."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tsm_jax.errors import InputError
from tsm_jax.runtime.source import source_digest, sources_of
from tsm_jax.runtime.store import Format, Record
from tsm_jax.sampling.request import Request

CHECKPOINT = Format("checkpoint", version=2)

_SECONDS_BETWEEN = 5.0


class Checkpoints:
    """Saves a pytree of arrays every few seconds. Without a folder it does nothing."""

    def __init__(self, request: Request, folder: Path | None, *, overwrite: bool = False) -> None:
        self._request, self._folder, self._overwrite = request, folder, overwrite
        self._saved_at = -np.inf
        self.sources: tuple[str, ...] = (source_digest(),)  # Of all the code that made the state.
        if folder is not None:
            CHECKPOINT.require_free(folder, request.digest, overwrite=overwrite)

    def restore(self, outline: Any) -> Any | None:
        """The saved state of this request, in the tree structure of ``outline``; None if none."""
        if self._folder is None or not CHECKPOINT.holds(self._folder, self._request.digest):
            return None
        fields, arrays = CHECKPOINT.read(self._folder)
        self.sources = sources_of(fields, {"sources": self.sources})
        if len(arrays) != len(jax.tree.leaves(outline)):
            raise InputError(f"The model has changed since the checkpoint in {self._folder}.")
        leaves = [arrays[f"leaf_{index}"] for index in range(len(arrays))]
        return jax.tree.unflatten(jax.tree.structure(outline), leaves)

    def save(self, state: Any, *, now: bool = False) -> None:
        if self._folder is None or not (
            now or time.monotonic() > self._saved_at + _SECONDS_BETWEEN
        ):
            return
        leaves = jax.tree.leaves(state)
        arrays = {f"leaf_{index}": np.asarray(leaf) for index, leaf in enumerate(leaves)}
        record = Record(
            {"settings": self._request.settings._asdict(), "sources": self.sources}, arrays
        )
        CHECKPOINT.write(self._folder, record, self._request.digest, overwrite=self._overwrite)
        self._saved_at = time.monotonic()
