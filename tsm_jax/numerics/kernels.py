"""Compile a loop of scalar arithmetic into few kernels: one on a CPU, and a few a step elsewhere.

XLA's CPU runtime launches every operation of a loop body separately, which costs several times the
arithmetic of a small filter step. It compiles very small loops whole, and marks them with a call
attribute; setting that attribute ourselves extends this to larger loops. The CPU runs the plain
vectorised function, with a warning, if the attribute no longer works or the environment variable
``TSM_PLAIN_KERNELS`` is 1. Other devices run a wide form (see ``wide``).
"""

import dataclasses
import functools
import os
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array, Float

from tsm_jax.numerics.wide import unrolled
from tsm_jax.runtime.devices import accelerator_rules
from tsm_jax.runtime.program_cache import CachedProgram

ClosedJaxpr = Any  # A class of its own in JAX 0.10, and later merged into Jaxpr.
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}


class WideFilter(NamedTuple):
    """``value(inputs, data)`` of many problems, which lie on the last axis of every array."""

    value: Callable[..., Float[Array, " lanes"]]
    most_series: float = np.inf  # Beyond it, the written-out step takes too long to compile.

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
    function: Callable[..., Any], *, lockstep: bool = False, wide: Callable[..., Any] | None = None
) -> Callable[..., Any]:
    """``function`` as one kernel on CPU, where ``vmap`` becomes a loop inside the kernel.

    It may use loops, slices and elementwise operations, but no reduction, matrix product, scatter
    or LAPACK call. Derivatives are those of the plain function. With ``lockstep``, each operation
    serves all the lanes at once, which is quicker for a long chain of arithmetic.

    Other devices run ``wide``, which gives the same results with the lanes on the last axis of
    every array. Without it they run ``function``, vectorised and with its loops unrolled.
    """
    function = jax.jit(function)

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        arguments = jax.tree.map(jnp.asarray, arguments)
        traced = function.trace(*arguments)
        leaves, structure = jax.tree.flatten(arguments)
        forms = {"lockstep": lockstep, "wide": wide and _Flat(wide, structure)}
        results = _kernel.bind(*(leaf[None] for leaf in leaves), jaxpr=traced.jaxpr, **forms)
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
    def kernel(fits: bool, in_data: bool | None) -> Callable:
        forms = value, wide.value
        if in_data is not None:
            both = value_and_gradient, wide.value_and_gradient
            forms = (functools.partial(each, in_data=in_data) for each in both)  # type: ignore[assignment]
        narrow, widened = forms
        return fused(narrow, lockstep=lockstep, wide=widened if fits else None)

    def run(inputs: Any, data: Array, in_data: bool | None) -> Any:
        return kernel(data.shape[1] <= wide.most_series, in_data)(inputs, data)

    call = jax.custom_jvp(lambda inputs, data: run(inputs, data, None))

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        inputs, data = primals
        result, slopes, data_slopes = run(inputs, data, not isinstance(tangents[1], SymbolicZero))
        pairs = zip((*slopes, data_slopes), (*tangents[0], tangents[1]), strict=True)
        terms = [jnp.sum(a * b) for a, b in pairs if not isinstance(b, SymbolicZero)]
        return result, sum(terms, jnp.zeros(()))

    call.defjvp(differentiate, symbolic_zeros=True)
    return call


# Every operand has a leading axis: one entry a lane, or one entry that all lanes share.
_kernel = Primitive("tsm_kernel")
_kernel.multiple_results = True


def _run_lane(operands: Sequence[Array], jaxpr: ClosedJaxpr, index: Array) -> list[Array]:
    row = functools.partial(
        jax.lax.dynamic_index_in_dim, index=index, keepdims=False, allow_negative_indices=False
    )
    return jaxpr_as_fun(jaxpr)(*(each[0] if len(each) == 1 else row(each) for each in operands))


def _marked(function: Callable[..., Any]) -> Callable[..., Any]:
    # Imported here, so that the loss of an experimental module only costs speed.
    from jax.experimental.scheduling_groups import xla_metadata_call

    return xla_metadata_call(**_ATTRIBUTES)(function)


def _obstacle() -> str | None:
    """Why marked calls cannot be used, found by trying a small one."""
    if os.environ.get("TSM_PLAIN_KERNELS") == "1":  # For an XLA that aborts, which no trial shows.
        return "TSM_PLAIN_KERNELS is set"
    values = np.arange(3, dtype=np.float32)
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            trial = jax.jit(_marked(lambda x: x * x + x)).lower(values).compile()
            right = np.array_equal(trial(values), values * values + values)
        executable: Any = trial.runtime_executable()
        # A kernel is named after its operation, even in a program that came from the disk cache.
        ignored = not re.search(rb"call[.\d]*_kernel", executable.serialize())
    except Exception as error:  # What a later JAX will raise cannot be known.
        return f"a trial failed with {error!r}"
    if not right:
        return "a trial gave a wrong result"
    return "XLA ignores the request" if ignored else None


@functools.cache
def _marking_works() -> bool:
    if obstacle := _obstacle():
        CachedProgram.folder = None  # A later process would run a kept trace with no warning.
        warnings.warn(
            f"Loops are not compiled as single kernels with JAX {jax.__version__}: {obstacle}. "
            "Results are the same to rounding, but may take several times as long. "
            "docs/installing.md lists the versions of JAX that are known to work.",
            RuntimeWarning,
            stacklevel=1,
        )
    return obstacle is None


def _on_cpu(
    *operands: Array, jaxpr: ClosedJaxpr, lockstep: bool, wide: _Flat | None
) -> list[Array]:
    if accelerator_rules.value:
        return _on_accelerator(*operands, jaxpr=jaxpr, wide=wide)
    if not _marking_works():
        return _vectorised(*operands, jaxpr=jaxpr)
    if not lockstep or max(map(len, operands)) == 1:
        return _loop_in_one_kernel(*operands, jaxpr=jaxpr)
    # The lanes go on the last axis, and the whole batch counts as one lane.
    moved = [each[0] if len(each) == 1 else jnp.moveaxis(each, 0, -1) for each in operands]
    axes = [None if len(each) == 1 else -1 for each in operands]
    together = jax.make_jaxpr(jax.vmap(jaxpr_as_fun(jaxpr), axes, -1))(*moved)
    results = _loop_in_one_kernel(*(each[None] for each in moved), jaxpr=together)
    return [jnp.moveaxis(each[0], -1, 0) for each in results]


def _loop_in_one_kernel(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    # XLA can abort on a marked call whose operand it knows to be a constant.
    operands = jax.lax.optimization_barrier(operands)

    @_marked
    def loop() -> tuple[list[Array], Array]:
        lane, lanes = functools.partial(_run_lane, operands, jaxpr), max(map(len, operands))
        # XLA aborts on a marked call that ignores an operand, so a spare result reads them all.
        spare = sum((each[(0,) * each.ndim].astype(float) for each in operands), jnp.zeros(()))
        return jax.lax.map(lane, jnp.arange(lanes)), spare

    return loop()[0]


def _on_accelerator(
    *operands: Array, jaxpr: ClosedJaxpr, wide: _Flat | None, **_: Any
) -> list[Array]:
    if wide is None:
        return _vectorised(*operands, jaxpr=unrolled(jaxpr))
    lanes = max(map(len, operands))
    spread = (jnp.broadcast_to(each, (lanes, *each.shape[1:])) for each in operands)
    with jax.numpy_rank_promotion("allow"):  # The lanes line up, whatever precedes them.
        results = wide(*(jnp.moveaxis(each, 0, -1) for each in spread))
    return [jnp.moveaxis(each, -1, 0) for each in results]


def _vectorised(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    axes = [None if len(each) == 1 else 0 for each in operands]
    given = [each[0] if len(each) == 1 else each for each in operands]
    return jax.vmap(jaxpr_as_fun(jaxpr), axes, axis_size=max(map(len, operands)))(*given)


def _result_shapes(*operands: ShapedArray, jaxpr: ClosedJaxpr, **_: Any) -> list[ShapedArray]:
    lanes = max(operand.shape[0] for operand in operands)
    return [ShapedArray((lanes, *result.shape), result.dtype) for result in jaxpr.out_avals]


def _merge_into_lanes(
    operands: Sequence[Array], axes: Sequence[int | None], **params: Any
) -> tuple[list[Array], list[int]]:
    pairs = zip(operands, axes, strict=True)
    stacked = [each[None] if axis is None else jnp.moveaxis(each, axis, 0) for each, axis in pairs]
    size, lanes = jnp.broadcast_shapes(*(each.shape[:2] for each in stacked))

    def merged(each: Array) -> Array:
        if each.shape[:2] != (1, 1):
            each = jnp.broadcast_to(each, (size, lanes, *each.shape[2:]))
        return jax.lax.collapse(each, 0, 2)

    results = _kernel.bind(*map(merged, stacked), **params)
    return [each.reshape(size, lanes, *each.shape[1:]) for each in results], [0] * len(results)


_kernel.def_impl(jax.jit(_kernel.bind, static_argnames=("jaxpr", "lockstep", "wide")))
_kernel.def_abstract_eval(_result_shapes)
batching.primitive_batchers[_kernel] = _merge_into_lanes
mlir.register_lowering(_kernel, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(_kernel, mlir.lower_fun(_on_cpu), platform="cpu")

_negated = fused(jnp.negative)  # XLA sees through a kernel that does nothing.
