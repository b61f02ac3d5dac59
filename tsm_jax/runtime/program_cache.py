"""Keep traced programs on disk, so that a later process need not trace them again.

JAX's own cache spares the compiler, but is looked up by the traced program, and tracing takes
seconds. A trace is found by the package's source and its arguments' structure. That cannot tell
when a user's own code changes, so only the command line turns this on.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import threading
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax

from tsm_jax.errors import InputError
from tsm_jax.runtime.files import write_atomically
from tsm_jax.runtime.source import source_digest

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy")
_SETTINGS = ("JAX_", "TSM_PLAIN_KERNELS")
_DIGEST_BYTES = hashlib.sha256().digest_size


class _Program(NamedTuple):
    call: Any  # From a flat list of arrays to another.
    results: Any  # Their tree structure.


class CachedProgram:
    """``jax.jit`` of a function of pytrees. Its traces are kept in ``folder``, once that is set."""

    folder: Path | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = function.__module__, function.__qualname__
        self._jitted = jax.jit(function)
        self._programs: dict[Any, _Program] = {}
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        if not (folder := _folder_for(arguments)):
            return self._jitted(*arguments)
        program = self._program(folder, leaves, structure)
        return program.results.unflatten(program.call(*leaves))

    def eval_shape(self, *arguments: Any) -> Any:
        """The shapes of the results, without compiling."""
        if self.folder is None:
            return self._jitted.eval_shape(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        program = self._program(self.folder, leaves, structure)
        return program.results.unflatten(program.call.eval_shape(*leaves))

    def _program(self, folder: Path, leaves: list, structure: Any) -> _Program:
        types = tuple(map(jax.typeof, leaves))
        with self._lock:
            if (structure, types) not in self._programs:
                described = repr((self._name, structure, types, jax.default_backend()))
                name = hashlib.sha256(_environment() + described.encode()).hexdigest()
                content = _read(folder / name) or self._trace(folder / name, leaves, structure)
                exported, outline = pickle.loads(content)
                call = jax.jit(jax.export.deserialize(exported).call)
                self._programs[structure, types] = _Program(call, jax.tree.structure(outline))
            return self._programs[structure, types]

    def _trace(self, path: Path, leaves: list, structure: Any) -> bytes:
        shapes = self._jitted.eval_shape(*structure.unflatten(leaves))
        flat = jax.jit(lambda *leaves: jax.tree.leaves(self._jitted(*structure.unflatten(leaves))))
        # A module survives pickling, and its tree structure does not.
        outline = jax.tree.map(lambda _: 0, shapes)
        content = pickle.dumps((jax.export.export(flat)(*leaves).serialize(), outline))
        if self.folder is not None:  # Exporting turns the cache off if kernels are unavailable.
            with contextlib.suppress(InputError):  # A cache that cannot be written only costs time.
                write_atomically(path, hashlib.sha256(content).digest() + content)
        return content


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any
    kind: type  # Or 1, 1.0 and True would share a program.


def cached_filter_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """``eqx.filter_jit`` with its traces kept, as ``CachedProgram`` keeps those of ``jax.jit``.

    An argument that is not an array is known by its ``repr``, which must therefore identify it.
    """

    def wrapped(tree: Any) -> Any:
        return jax.tree.map(lambda x: x if eqx.is_array(x) else _Static(x, type(x)), tree)

    def unwrapped(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: x.value if isinstance(x, _Static) else x,
            tree,
            is_leaf=lambda x: isinstance(x, _Static),
        )

    plain, named = eqx.filter_jit(function), functools.wraps(function)
    kept = CachedProgram(named(lambda *arguments: wrapped(function(*unwrapped(arguments)))))

    @named
    def call(*arguments: Any) -> Any:
        return unwrapped(kept(*wrapped(arguments))) if _folder_for(arguments) else plain(*arguments)

    return call


def _folder_for(arguments: Any) -> Path | None:
    """The folder of traces, unless this call is inside another program or on a chosen device."""
    if CachedProgram.folder is None or jax.config.values["jax_default_device"]:
        return None
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    return None if traced else CachedProgram.folder


def _read(path: Path) -> bytes | None:
    """Return the stored program, or None if its file is absent or damaged."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    return content if hashlib.sha256(content).digest() == digest else None


@functools.cache
def _environment() -> bytes:
    """All that a trace depends on besides its arguments."""
    settings = sorted(item for item in os.environ.items() if item[0].startswith(_SETTINGS))
    return repr([settings, *map(metadata.version, _LIBRARIES), source_digest()]).encode()
