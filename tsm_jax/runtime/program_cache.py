"""Keep traced programs on disk, so that a later process need not trace them again.

JAX's own cache spares the compiler, but is looked up by the traced program, and tracing takes
seconds. A trace is found here by everything that decides it: the arguments' shapes and options, the
code of a user's model, the package's source, the libraries' versions and JAX's settings.
"""

import contextlib
import dataclasses
import functools
import hashlib
import io
import logging
import os
import pickle
import platform
import sys
from collections.abc import Callable
from importlib import metadata
from pathlib import Path
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jax.extend.core import Primitive, get_opaque_trace_state
from jax.interpreters import mlir

from tsm_jax.errors import InputError
from tsm_jax.runtime.devices import active_devices, on_accelerator
from tsm_jax.runtime.files import write_atomically
from tsm_jax.runtime.identity import Description, loaded_modules, state_of
from tsm_jax.runtime.source import changed_since_import, source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_LIBRARIES = ("jax", "jaxlib", "equinox", "optax", "numpy", "scipy")
_VARIABLES = ("XLA_FLAGS", "TSM_PLAIN_KERNELS")
_BYPASSING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_IDLE_SETTINGS = ("cache", "log_", "default_device", "jax_platforms")
_UNOPTIMISED = {"xla_backend_optimization_level": 0}
_DIGEST_BYTES = hashlib.sha256().digest_size

with jax.core.eval_context():  # This module may be first imported under jit.
    _OUTSIDE_PROGRAMS = get_opaque_trace_state()

# JAX keeps traces apart by this, so none from before an edit in this process can reach a file.
_code_traced = jax.make_user_context(default_value=b"")

# JAX ties the results of a program to their device if it sees a stored trace in it. Whatever took
# them would then be compiled a second time, and could not move to another device.
_call_trace = Primitive("call_trace")
_call_trace.multiple_results = True
_call_trace.def_abstract_eval(lambda *_, trace: trace.out_avals)
mlir.register_lowering(_call_trace, mlir.lower_fun(lambda *leaves, trace: trace.call(*leaves)))


class CachedProgram:
    """``jax.jit`` of a function of pytrees. Its traces are kept in ``folder``, once that is set.

    A ``brief`` program runs for a few milliseconds in a job. A CPU does not optimise it, which
    saves 60% of the time to compile it.
    """

    folder: Path | None = None
    may_be_patched = True  # False in a process that runs nothing but this package's code.

    def __init__(self, function: Callable[..., Any], *, brief: bool = False) -> None:
        def kept(*arguments: Any) -> Any:
            return self._recalled(*arguments)

        kept.__name__ = f"kept_{function.__name__}"
        self._name = function.__module__, function.__qualname__
        self._plain, self._kept = jax.jit(function), jax.jit(kept)
        self._on_cpu = jax.jit(kept, compiler_options=_UNOPTIMISED) if brief else self._kept

    def __call__(self, *arguments: Any) -> Any:
        if not _is_top_level(arguments):
            return self._plain(*arguments)
        return (self._kept if on_accelerator() else self._on_cpu)(*arguments)

    def eval_shape(self, *arguments: Any) -> Any:
        """The shapes of the results, without compiling."""
        return (self._kept if _is_top_level(arguments) else self._plain).eval_shape(*arguments)

    def _recalled(self, *arguments: Any) -> Any:
        """Run under ``jit``, and so once in a process for each kind of arguments."""
        if self.folder is None or changed_since_import():
            return self._plain(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        types, describe = [*map(jax.typeof, leaves)], Description()
        try:
            described = repr((self._name, describe(structure), types, _environment()))
            path = self.folder / hashlib.sha256(described.encode()).hexdigest()
            program = _read(path, describe.own) or self._trace(path, describe.own, structure, types)
        except Exception as reason:  # A fault in the function itself is raised again below.
            logging.getLogger("tsm_jax").debug(f"No trace of {self._name[1]} is kept: {reason!r}.")
            return self._plain(*arguments)
        exported, outline = program
        results = _call_trace.bind(*leaves, trace=jax.export.deserialize(exported))
        return jax.tree.unflatten(jax.tree.structure(outline), results)

    def _trace(self, path: Path, own: list, structure: Any, types: list) -> tuple[bytearray, Any]:
        blanks = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]
        flat = jax.jit(lambda *leaves: jax.tree.leaves(self._plain(*structure.unflatten(leaves))))
        modules = loaded_modules() * self.may_be_patched
        state = state_of(modules)
        with _code_traced(hashlib.sha256(state + repr(Description()(own)).encode()).digest()):
            shapes = self._plain.eval_shape(*structure.unflatten(blanks))
            # A module survives pickling, and its tree structure does not.
            program = (
                jax.export.export(flat, platforms=[_platform()])(*blanks).serialize(),
                jax.tree.map(lambda _: 0, shapes),
            )
        file = io.BytesIO()
        for part in ((modules, state), program):
            _Writer(file, own).dump(part)
        if self.folder is not None:  # Exporting turns the cache off if kernels are unavailable.
            with contextlib.suppress(InputError):  # A cache that cannot be written only costs time.
                write_atomically(path, hashlib.sha256(file.getvalue()).digest() + file.getvalue())
        return program


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    value: Any
    kind: type  # Or 1, 1.0 and True would share a program.


def cached_filter_jit(function: Function, *, brief: bool = False) -> Function:
    """``eqx.filter_jit`` with its traces kept, as ``CachedProgram`` keeps those of ``jax.jit``."""

    def wrapped(tree: Any) -> Any:
        return jax.tree.map(lambda x: x if eqx.is_array(x) else _Static(x, type(x)), tree)

    def unwrapped(tree: Any) -> Any:
        return jax.tree.map(
            lambda x: x.value if isinstance(x, _Static) else x,
            tree,
            is_leaf=lambda x: isinstance(x, _Static),
        )

    @functools.wraps(function, updated=())  # Its own eval_shape would hide that of jit.
    def traced(given: tuple[tuple, dict]) -> Any:
        arguments, keywords = unwrapped(given)
        return wrapped(function(*arguments, **keywords))

    kept = CachedProgram(traced, brief=brief)

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        return unwrapped(kept(wrapped((arguments, keywords))))

    call.eval_shape = lambda *given: unwrapped(kept.eval_shape(wrapped((given, {}))))  # type: ignore[attr-defined]
    return cast(Function, call)


def brief_program(function: Function) -> Function:
    """``cached_filter_jit`` for a ``brief`` program."""
    return cached_filter_jit(function, brief=True)


def brief_if_traceable(function: Function) -> Function:
    """``brief_program`` for a function that calls a user's method, which may be in NumPy."""
    program = brief_program(function)

    def call(*arguments: Any) -> Any:
        try:
            return program(*arguments)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return function(*arguments)

    return cast(Function, call)


def _is_top_level(arguments: Any) -> bool:
    """Whether this call is outside every other program, and its arrays tied to no device."""
    if get_opaque_trace_state() != _OUTSIDE_PROGRAMS or any(map(jax.config.values.get, _BYPASSING)):
        return False
    return not any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(arguments))


class _Writer(pickle.Pickler):
    """It refers to a user's classes by their places in ``own``, since a name can be reused."""

    def __init__(self, file: io.BytesIO, own: list) -> None:
        super().__init__(file)
        self._places = {id(code): place for place, code in enumerate(own)}

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, own: list) -> None:
        super().__init__(file)
        self._own = own

    def persistent_load(self, place: int) -> Any:
        return self._own[place]


def _read(path: Path, own: list) -> tuple[bytearray, Any] | None:
    """Return the stored program, unless it is absent, damaged or from a patched package."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
    if hashlib.sha256(content).digest() != digest:
        return None
    modules, state = _Reader(file := io.BytesIO(content), own).load()
    return _Reader(file, own).load() if state == state_of(modules) else None


def _platform() -> str:
    """The active devices' platform, under the name that an exported program gives it."""
    name = active_devices()[0].platform
    return jax.export.default_export_platform() if name == jax.default_backend() else name


def _environment() -> list[Any]:
    """All that a trace depends on besides its arguments. JAX's own cache tells processors apart."""
    settings = [s for s in jax.config.values.items() if not any(w in s[0] for w in _IDLE_SETTINGS)]
    place = _platform(), on_accelerator(), platform.machine(), sys.version
    variables = [*map(os.environ.get, _VARIABLES), CachedProgram.may_be_patched]
    return [sorted(settings), variables, place, [*map(_version, _LIBRARIES)], source_digest()]


@functools.cache
def _version(library: str) -> str:
    """That of the code in memory, which an upgrade does not change."""
    return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)
