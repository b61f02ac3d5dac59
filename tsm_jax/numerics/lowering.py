"""How each kind of device runs a function that ``kernels.fused`` has wrapped.

XLA's CPU runtime launches every operation of a loop body separately, which costs several times the
arithmetic of a small filter step. It compiles very small loops whole, and marks them with a call
attribute; setting that attribute ourselves extends this to larger loops. The CPU runs the plain
vectorised function, with a warning, if the attribute no longer works or the environment variable
``TSM_PLAIN_KERNELS`` is 1. Other devices run a wide form (see ``wide``).
"""

import functools
import os
import re
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import batching, mlir
from jaxtyping import Array

from tsm_jax.numerics.wide import unrolled
from tsm_jax.runtime.devices import accelerator_rules
from tsm_jax.runtime.program_cache import CachedProgram

ClosedJaxpr = Any  # A class of its own in JAX 0.10, and later merged into Jaxpr.
Form = Callable[..., list[Array]]  # Of the operands, with their lanes on the last axis.
_GROUP = 16  # Lanes.
_FEWEST_GROUPS = 4
_ATTRIBUTES = {"xla_cpu_small_call": "true", "inlineable": "false"}


# Every operand has a leading axis: one entry a lane, or one entry that all lanes share.
kernel = Primitive("tsm_kernel")
kernel.multiple_results = True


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
    *operands: Array,
    jaxpr: ClosedJaxpr,
    lockstep: Form | None,
    wide: Form | None,
    shortcut: Form | None,
) -> list[Array]:
    if accelerator_rules.value:
        return _on_accelerator(*operands, jaxpr=jaxpr, wide=wide)
    if not _marking_works():
        return _vectorised(*operands, jaxpr=jaxpr)
    usual = functools.partial(_in_one_kernel, *operands, jaxpr=jaxpr, lockstep=lockstep)
    if shortcut is None or max(map(len, operands)) < _FEWEST_GROUPS * _GROUP:
        return usual()
    # A NaN in the first lane, such as a gap that all samples share, rules the shortcut out.
    blank = [jnp.full(each.shape, jnp.nan) for each in _result_shapes(*operands, jaxpr=jaxpr)]
    hopeless = jnp.isnan(sum(each[0].sum() for each in operands))
    tried = jax.lax.cond(hopeless, lambda: blank, lambda: _in_groups(operands, shortcut))
    return jax.lax.cond(jnp.isnan(tried[0]).any(), usual, lambda: tried)


def _in_groups(operands: Sequence[Array], form: Form) -> list[Array]:
    """Run the lanes in one kernel, in successive groups that fit in the processor's cache."""
    lanes = max(map(len, operands))
    size = min(lanes, _GROUP)

    def grouped(each: Array) -> Array:
        if len(each) == 1:
            return each[None]
        filled = jnp.concatenate([each, each[: -lanes % size]])
        return filled.reshape(-1, size, *each.shape[1:])

    groups = [grouped(each) for each in operands]
    jaxpr = jax.make_jaxpr(lambda *own: _lanes_last(own, form))(*(each[0] for each in groups))
    results = _loop_in_one_kernel(*groups, jaxpr=jaxpr)
    return [jax.lax.collapse(each, 0, 2)[:lanes] for each in results]


def _in_one_kernel(*operands: Array, jaxpr: ClosedJaxpr, lockstep: Form | None) -> list[Array]:
    if lockstep is None or max(map(len, operands)) == 1:
        return _loop_in_one_kernel(*operands, jaxpr=jaxpr)
    return _in_groups(operands, lockstep)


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
    *operands: Array, jaxpr: ClosedJaxpr, wide: Form | None, **_: Any
) -> list[Array]:
    if wide is None:
        return _vectorised(*operands, jaxpr=unrolled(jaxpr))
    return _lanes_last(operands, wide)


def _lanes_last(operands: Sequence[Array], form: Form) -> list[Array]:
    lanes = max(map(len, operands))
    spread = (jnp.broadcast_to(each, (lanes, *each.shape[1:])) for each in operands)
    with jax.numpy_rank_promotion("allow"):  # The lanes line up, whatever precedes them.
        results = form(*(jnp.moveaxis(each, 0, -1) for each in spread))
    return [jnp.moveaxis(each, -1, 0) for each in results]


def _vectorised(*operands: Array, jaxpr: ClosedJaxpr) -> list[Array]:
    axes = [None if len(each) == 1 else 0 for each in operands]
    given = [each[0] if len(each) == 1 else each for each in operands]
    return jax.vmap(jaxpr_as_fun(jaxpr), axes, axis_size=max(map(len, operands)))(*given)


def _result_shapes(
    *operands: ShapedArray | Array, jaxpr: ClosedJaxpr, **_: Any
) -> list[ShapedArray]:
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

    results = kernel.bind(*map(merged, stacked), **params)
    return [each.reshape(size, lanes, *each.shape[1:]) for each in results], [0] * len(results)


kernel.def_impl(jax.jit(kernel.bind, static_argnames=("jaxpr", "lockstep", "wide", "shortcut")))
kernel.def_abstract_eval(_result_shapes)
batching.primitive_batchers[kernel] = _merge_into_lanes
mlir.register_lowering(kernel, mlir.lower_fun(_on_accelerator))
mlir.register_lowering(kernel, mlir.lower_fun(_on_cpu), platform="cpu")
