"""Compile a loop of scalar arithmetic into few kernels: one on a CPU, and a few a step elsewhere.

A small filter spends more time launching operations than computing them. ``lowering`` says how
each kind of device avoids that.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from tsm_jax.numerics import lowering

_MOST_IN_SHORTCUT = 12  # Series, over which it writes its sums out.


class WideFilter(NamedTuple):
    """``value(inputs, data)`` of many problems, which lie on the last axis of every array."""

    value: Callable[..., Float[Array, " lanes"]]
    most_series: float = np.inf  # Beyond it, the written-out step takes too long to compile.
    shortcut: Callable[..., Float[Array, " lanes"]] | None = None  # For the value. See ``fused``.

    def value_and_gradient(self, inputs: Any, data: Array, *, in_data: bool) -> tuple:
        value, pull_back = jax.vjp(self.value, inputs, data)
        slopes, data_slopes = pull_back(jnp.ones_like(value))
        return value, slopes, data_slopes if in_data else None


@dataclasses.dataclass(frozen=True)
class _Flat:
    """A function of pytrees, called with their leaves."""

    function: Callable[..., Any]
    structure: Any

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.function(*self.structure.unflatten(leaves)))


def fused(
    function: Callable[..., Any],
    *,
    lockstep: bool = False,
    wide: Callable[..., Any] | None = None,
    shortcut: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """``function`` as one kernel on CPU, where ``vmap`` becomes a loop inside the kernel.

    It may use loops, slices and elementwise operations, but no reduction, matrix product, scatter
    or LAPACK call. Derivatives are those of the plain function. With ``lockstep``, it must also
    work with a last axis of lanes on every array. Each operation then serves several lanes at once,
    on the processor's vector units.

    Other devices run ``wide``, which gives the same results with the lanes on the last axis of
    every array. Without it they run ``function``, vectorised and with its loops unrolled.
    On a CPU a large batch first tries ``shortcut``, a wide form that gives NaN where it fails.
    """
    plain, function = function, jax.jit(function)

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        arguments = jax.tree.map(jnp.asarray, arguments)
        traced = function.trace(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        forms: dict[str, Any] = {"wide": wide, "shortcut": shortcut}
        forms["lockstep"] = plain if lockstep else None
        forms = {name: form and _Flat(form, structure) for name, form in forms.items()}
        results = lowering.kernel.bind(
            *(leaf[None] for leaf in leaves), jaxpr=traced.jaxpr, **forms
        )
        return jax.tree.unflatten(jax.tree.structure(traced.out_info), [r[0] for r in results])

    call.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return call


def materialised(array: Array) -> Array:
    """``array``, computed once. XLA would repeat its arithmetic in each loop that reads it."""
    return _negated(-array)


def fused_in_scalars(function: Callable[..., Float[Array, "..."]]) -> Callable[..., Array]:
    """``fused`` for a function of a few scalars, with derivatives of any order in the kernel too.

    Partial derivatives are taken in forward mode, so reverse mode works through a ``while_loop``.
    """
    kernel = fused(function)
    call = jax.custom_jvp(lambda *scalars: kernel(*scalars))

    def value_and_slope(*scalars: Array) -> Array:
        middle = len(scalars) // 2
        return jnp.stack(jax.jvp(function, scalars[:middle], scalars[middle:]))

    slopes = functools.cache(lambda: fused_in_scalars(value_and_slope))

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        directions = jnp.eye(len(primals))[:, jnp.array(moving)]
        results = jax.vmap(lambda direction: slopes()(*primals, *direction), 1)(directions)
        terms = [results[k, 1] * tangents[i] for k, i in enumerate(moving)]
        return results[0, 0], sum(terms[1:], terms[0])

    call.defjvp(differentiate, symbolic_zeros=True)
    return call


def fused_with_gradient(
    value: Callable[..., Array],
    value_and_gradient: Callable,
    wide: WideFilter,
    *,
    lockstep: bool = False,
) -> Callable:
    """``fused`` for a scalar function of ``(inputs, data)`` whose gradient is written by hand.

    ``value_and_gradient(inputs, data, in_data=…)`` returns the value, the gradient in the inputs,
    and the gradient in the data if ``in_data``, or else None.
    """

    @functools.cache
    def kernel(series: int, in_data: bool | None) -> Callable:
        fits = series <= wide.most_series
        if in_data is None:
            shortcut = wide.shortcut if series <= _MOST_IN_SHORTCUT else None
            return fused(
                value, lockstep=lockstep, wide=wide.value if fits else None, shortcut=shortcut
            )
        form = functools.partial(wide.value_and_gradient, in_data=in_data) if fits else None
        return fused(
            functools.partial(value_and_gradient, in_data=in_data), lockstep=lockstep, wide=form
        )

    def run(inputs: Any, data: Array, in_data: bool | None) -> Any:
        return kernel(data.shape[1], in_data)(inputs, data)

    call = jax.custom_jvp(lambda inputs, data: run(inputs, data, None))

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        inputs, data = primals
        result, slopes, data_slopes = run(inputs, data, not isinstance(tangents[1], SymbolicZero))
        pairs = zip((*slopes, data_slopes), (*tangents[0], tangents[1]), strict=True)
        terms = [jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero)]
        return result, sum(terms, jnp.zeros(()))

    call.defjvp(differentiate, symbolic_zeros=True)
    return call


_negated = fused(jnp.negative)  # XLA sees through a kernel that does nothing.
