"""What a JAX function computes, read from its trace without running it."""

import hashlib
import math
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal
from jax.extend.linear_util import WrappedFun

from tsm_jax.runtime.store import fingerprint

_HOST_CALLS = ("pure_callback", "io_callback")


class Digest(str):
    """An exact digest of a trace, which also holds its two parts.

    A constant that was computed can round differently on another processor. So a study compares
    ``operations`` exactly, and the float64 ``constants`` to rounding.
    """

    operations: str
    constants: list[np.ndarray]


class Trace(NamedTuple):
    """``digest`` covers each operation and closed-over value, but not the arguments' values."""

    digest: Digest
    largest_bytes: int  # Of any one array that it makes.
    calls_host: bool  # If so, the digest misses what the host does.


def trace(function: Callable[..., Any], *arguments: Any) -> Trace:
    # JAX remembers the trace of a function it has seen, even if a closed-over value has changed.
    jaxpr = eqx.filter_make_jaxpr(lambda *inputs: function(*inputs))(*arguments)[0]
    reader = _Reader()
    operations = fingerprint(reader.read(jaxpr))
    exact = hashlib.sha256(b"".join(each.tobytes() for each in reader.constants)).hexdigest()
    digest = Digest(operations + exact)
    digest.operations, digest.constants = operations, reader.constants
    return Trace(digest, reader.largest_bytes, reader.calls_host)


class _Reader:
    """The printed form of a trace will not do: it leaves out the constants of inner functions."""

    def __init__(self) -> None:
        self.largest_bytes, self.calls_host = 1, False
        self.constants: list[np.ndarray] = []
        self._seen: dict[Jaxpr, tuple[str, list[np.ndarray]]] = {}

    def read(self, value: Any) -> Any:
        """``value`` as plain data that is the same in every process. Floats are set aside."""
        if isinstance(value, Jaxpr):  # After JAX 0.10 it holds its own constants.
            code = self._code(value)
            return [code, self.read(value.consts)] if hasattr(value, "consts") else code
        if hasattr(value, "consts") and isinstance(getattr(value, "jaxpr", None), Jaxpr):
            return self.read((value.jaxpr, value.consts))
        if isinstance(value, Mapping):
            return {key: self.read(value[key]) for key in sorted(value) if key != "name"}
        if isinstance(value, list | tuple):
            return [self.read(entry) for entry in value]
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return self.read(jax.random.key_data(value))
        if callable(value) or isinstance(value, WrappedFun):
            return None  # A rule for derivatives, or a call to the host.
        if hasattr(value, "__array__"):
            if (array := np.asarray(value)).dtype == np.float64:
                self.constants.append(array.ravel())
                return array.shape
            return hashlib.sha256(array.tobytes()).hexdigest()
        return re.sub(r" at 0x\w+", "", repr(value))

    def _code(self, jaxpr: Jaxpr) -> str:
        if jaxpr in self._seen:
            self.constants += self._seen[jaxpr][1]
        else:
            first = len(self.constants)
            self._seen[jaxpr] = self._digest(jaxpr), self.constants[first:]
        return self._seen[jaxpr][0]

    def _digest(self, jaxpr: Jaxpr) -> str:
        numbers: dict[Any, int] = {}

        def names(variables: Any) -> list:
            return [
                (
                    self.read(np.asarray(each.val))
                    if isinstance(each, Literal)
                    else numbers.setdefault(each, len(numbers)),
                    each.aval.str_short(),
                )
                for each in variables
            ]

        lines: list[Any] = [names(jaxpr.constvars), names(jaxpr.invars)]
        for step in jaxpr.eqns:
            operation = step.primitive.name
            lines.append((operation, self.read(step.params), names([*step.invars, *step.outvars])))
            sizes = (8 * math.prod(getattr(each.aval, "shape", ())) for each in step.outvars)
            self.largest_bytes = max(self.largest_bytes, *sizes, 0)
            self.calls_host |= operation in _HOST_CALLS
        return fingerprint(lines, names(jaxpr.outvars))
