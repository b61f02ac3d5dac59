"""Describe code and values so fully that two with one description must give the same trace.

Code from this package and its libraries is known by its name, since their versions are compared
too. A user's code is read: its instructions, and every global, closure and class that they reach.
Whatever cannot be described in full, such as code that may read a file, is ``Unidentifiable``.
"""

import builtins
import dataclasses
import dis
import enum
import functools
import hashlib
import importlib
import re
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

import jax
import numpy as np

_KNOWN = {"tsm_jax", "jax", "jaxlib", "equinox", "optax", "jaxtyping", "numpy"}
_KNOWN |= {"builtins", "abc", "dataclasses", "enum", "typing"}
_KNOWN |= {"functools", "itertools", "math", "operator", "_operator"}
_OUTSIDE = re.compile(  # The names through which known libraries reach files, clocks or any name.
    r"(load|read|open|empty)(_.*|txt)?|download|fromfile|fromregex|genfromtxt|memmap|datetime64"
    r"|eval|exec|input|globals|getattr|attrgetter|__import__|__globals__|hash|id|.*callback"
)
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, np.number, np.bool_)
_GENERATED = {"_abc_impl", "__dict__", "__weakref__", "__annotations__", "__dataclass_fields__"}
_GENERATED |= {"__dataclass_params__", "__orig_bases__", "__slotnames__", "__firstlineno__"}
_PARTS = {  # Of objects that keep their state out of ``vars``.
    functools.partial: ("func", "args", "keywords"),
    functools.cached_property: ("func",),
    property: ("fget",),
    classmethod: ("__func__",),
    staticmethod: ("__func__",),
    types.MethodType: ("__func__", "__self__"),
    types.CodeType: ("co_code", "co_consts", "co_names", "co_varnames", "co_exceptiontable"),
    slice: ("start", "stop", "step"),
}
_IMMUTABLE_TYPE, _HEAP_TYPE = 1 << 8, 1 << 9
_UNTRACED = ("tsm_jax.cli", "tsm_jax.report", "tsm_jax.replication", "tsm_jax.data.download")


class Unidentifiable(Exception):
    """Something may act on a trace in a way that no description would show."""


class Description:
    """Calling one gives nested tuples of text. ``own`` lists the user's code that it has met."""

    def __init__(self) -> None:
        self.own: list[Any] = []

    def __call__(self, value: Any) -> Any:
        if isinstance(value, enum.Enum):
            return self(type(value)), value.name
        if isinstance(value, np.dtype) or (isinstance(value, _PLAIN) and _is_known(type(value))):
            return repr(value)
        if _is_named(value) and _OUTSIDE.fullmatch(value.__name__):
            raise Unidentifiable(value)
        if isinstance(value, types.ModuleType | type | types.FunctionType):
            return self._code(value)
        if _is_named(value):
            return value.__module__, value.__name__
        return self(type(value)), *map(self, self._contents(value))

    def _contents(self, value: Any) -> Iterable[Any]:
        if isinstance(value, np.ndarray | jax.Array) and not isinstance(value, jax.core.Tracer):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                with jax.ensure_compile_time_eval():
                    return str(value.dtype), jax.random.key_data(value)
            if value.dtype.kind not in "biufc":
                raise Unidentifiable(value.dtype)
            return value.dtype, value.shape, hashlib.sha256(np.asarray(value).tobytes()).digest()
        if isinstance(value, jax.tree_util.PyTreeDef):
            return value.node_data(), *value.children()
        if isinstance(value, tuple | list | dict | types.MappingProxyType):
            items = value if isinstance(value, tuple | list) else value.items()
            return *items, *getattr(value, "__dict__", {}).items()
        if isinstance(value, set | frozenset):
            return sorted(repr(self(item)) for item in value)
        if names := next((n for kind, n in _PARTS.items() if isinstance(value, kind)), None):
            return [getattr(value, name) for name in names]
        if type(value).__name__ in ("PjitFunction", "_JitWrapper"):
            return [value.__wrapped__]
        if type(value).__new__ is object.__new__ and all(map(_is_python, type(value).__mro__[:-1])):
            return [object.__getstate__(value)]
        raise Unidentifiable(type(value))

    def _code(self, code: Any) -> Any:
        if isinstance(code, types.ModuleType):
            if not _is_known(code):
                raise Unidentifiable(code)
            return code.__name__
        if _is_known(code) and (isinstance(code, type) or _is_named(code)):
            return code.__module__, code.__qualname__
        if met := [place for place, each in enumerate(self.own) if each is code]:
            return met[0]
        self.own.append(code)
        if isinstance(code, type):
            members = {name: each for name, each in vars(code).items() if name not in _GENERATED}
            fields = dataclasses.fields(code) if dataclasses.is_dataclass(code) else ()
            declared = [(field.name, field.metadata) for field in fields]
            return self((code.__qualname__, type(code), code.__bases__, members, declared))
        try:
            cells = [cell.cell_contents for cell in code.__closure__ or ()]
        except ValueError as empty:
            raise Unidentifiable(code) from empty
        reached = [] if _is_known(code) else [*_globals_of(code), vars(code)]
        return self((code.__code__, code.__defaults__, code.__kwdefaults__, cells, reached))


def loaded_modules() -> list[str]:
    """Return the names of the package's modules that a trace can have run."""
    names = (name for name in list(sys.modules) if name.startswith("tsm_jax."))
    return sorted(name for name in names if not name.startswith(_UNTRACED))


def state_of(modules: Iterable[str]) -> bytes:
    """Return a digest that changes if a constant, function or method of theirs is replaced."""
    digest, describe = hashlib.sha256(), Description()

    def shown(value: Any) -> Any:
        inner = getattr(value, "fget", None) or getattr(value, "__wrapped__", value)
        if isinstance(value, (*_PLAIN, np.ndarray, functools.partial)) or _is_foreign(inner):
            return describe(value)
        if isinstance(value, tuple | list | dict):
            return [*map(shown, value.items() if isinstance(value, dict) else value)]
        return getattr(inner, "__qualname__", None) if callable(inner) else None

    for name in modules:
        module = importlib.import_module(name)
        classes = [v for v in list(vars(module).values()) if isinstance(v, type)]
        for owner in (module, *(each for each in classes if each.__module__ == name)):
            members = [(n, v) for n, v in list(vars(owner).items()) if _is_code_or_constant(n, v)]
            # Importing a module adds it to its package, which is therefore not shown.
            described = [(n, text) for n, v in members if (text := shown(v))]
            digest.update(repr(described).encode())
    return digest.digest()


def _is_code_or_constant(name: str, value: Any) -> bool:
    """Python's own records, such as those of warnings, are neither."""
    return name not in _GENERATED and (callable(value) or not name.startswith("__"))


def _home(code: Any) -> str:
    if isinstance(code, types.FunctionType):  # A decorator copies ``__module__``.
        return code.__globals__.get("__name__", "")
    return code.__name__ if isinstance(code, types.ModuleType) else str(code.__module__)


def _is_known(code: Any) -> bool:
    home = _home(code)
    # A class that ``type`` makes is credited to its metaclass's module, or to the builtins.
    made = isinstance(code, type) and _is_python(code) and not home.startswith(("jax", "tsm_jax"))
    if made and not _is_offered(code):
        return False
    return home.partition(".")[0] in _KNOWN and not home.startswith("numpy.random")


def _is_python(kind: type) -> bool:
    return bool(kind.__flags__ & _HEAP_TYPE and not kind.__flags__ & _IMMUTABLE_TYPE)


def _is_foreign(value: Any) -> bool:
    """Whether this comes from neither the standard library, nor an installed package, nor ours."""
    code = value if isinstance(value, type | types.FunctionType) else type(value)
    return _is_foreign_package(_home(code).partition(".")[0])


@functools.cache
def _is_foreign_package(root: str) -> bool:
    file = getattr(sys.modules.get(root), "__file__", None) or ""
    ours = root in _KNOWN or root in sys.stdlib_module_names or "-packages" in file
    return root in ("unittest", "__main__") or not (ours or root.startswith("namedtuple_"))


def _is_named(value: Any) -> bool:
    """Whether a known library offers this very function under its own name."""
    return _is_offered(value) and _is_known(sys.modules[value.__module__])


def _is_offered(value: Any) -> bool:
    module = sys.modules.get(getattr(value, "__module__", None) or "")
    name = getattr(value, "__name__", None)
    return bool(module and isinstance(name, str) and vars(module).get(name) is value)


def _globals_of(function: types.FunctionType) -> Iterator[Any]:
    steps = [step for code in _nested(function.__code__) for step in dis.get_instructions(code)]
    names = {step.argval for step in steps if step.opcode in dis.hasname}
    scope = vars(builtins) | function.__globals__
    used = [scope[s.argval] for s in steps if s.opname == "LOAD_GLOBAL" and s.argval in scope]
    cells = [cell.cell_contents for cell in function.__closure__ or ()]
    draws = "random" in names and any(each is np for each in (*used, *cells))
    if draws or any(map(_OUTSIDE.fullmatch, names)) or "IMPORT_NAME" in {s.opname for s in steps}:
        raise Unidentifiable(function)
    yield from used


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)
