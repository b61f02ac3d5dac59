"""Compile a loop of scalar arithmetic as one CPU kernel.

XLA's CPU runtime launches every operation of a loop body separately, which costs several times the
arithmetic of a small filter step. It compiles very small loops whole, and marks them with a call
attribute; setting that attribute ourselves extends this to larger loops. Other devices run the
plain vectorised function.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental.scheduling_groups import xla_metadata_call
from jaxtyping import Array, Float


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` as one kernel on CPU, where ``vmap`` becomes a loop inside the kernel.

    It may use loops, slices and elementwise operations, but no reduction, matrix product, scatter
    or LAPACK call. Derivatives are those of the plain function.
    """
    function = jax.jit(function)

    def over_lanes(*arguments: Any) -> Any:
        """Every leaf has a leading axis: one entry a lane, or one entry that all lanes share."""
        leaves, structure = jax.tree.flatten(arguments)
        lanes = max(len(leaf) for leaf in leaves)

        def lane(index: Array) -> Any:
            own = [leaf[0] if len(leaf) == 1 else _row(leaf, index) for leaf in leaves]
            return function(*structure.unflatten(own))

        return jax.lax.platform_dependent(
            cpu=xla_metadata_call(
                lambda: jax.lax.map(lane, jnp.arange(lanes)),
                xla_cpu_small_call="true",
                inlineable="false",
            ),
            default=lambda: jax.vmap(lane)(jnp.arange(lanes)),
        )

    batchable = custom_vmap(over_lanes)

    @batchable.def_vmap
    def merge_into_lanes(size: int, batched: list, *arguments: Any) -> tuple[Any, Any]:
        pairs = zip(jax.tree.leaves(arguments), jax.tree.leaves(batched), strict=True)
        lanes = max(leaf.shape[is_batched] for leaf, is_batched in pairs)

        def merge(leaf: Array, is_batched: bool) -> Array:
            if not is_batched and len(leaf) == 1:
                return leaf
            rest = leaf.shape[1 + is_batched :]
            return jnp.broadcast_to(leaf, (size, lanes, *rest)).reshape(size * lanes, *rest)

        results = batchable(*jax.tree.map(merge, list(arguments), list(batched)))
        return (
            jax.tree.map(lambda leaf: leaf.reshape(size, lanes, *leaf.shape[1:]), results),
            jax.tree.map(lambda _: True, results),
        )

    @jax.custom_jvp
    def call(*arguments: Any) -> Any:
        results = batchable(*jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], arguments))
        return jax.tree.map(lambda leaf: leaf[0], results)

    call.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return call


def fused_in_scalars(function: Callable[..., Float[Array, "..."]]) -> Callable[..., Array]:
    """``fused`` for a function of a few scalars, with derivatives of any order in the kernel too.

    Partial derivatives are taken in forward mode, so reverse mode works through a ``while_loop``.
    """
    kernel = fused(function)
    call = jax.custom_jvp(lambda *scalars: kernel(*scalars))

    def value_and_slope(*scalars: Array) -> Array:
        middle = len(scalars) // 2
        return jnp.stack(jax.jvp(function, scalars[:middle], scalars[middle:]))

    def differentiate(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        directions = jnp.eye(len(primals))[:, jnp.array(moving)]
        slopes = fused_in_scalars(value_and_slope)
        results = jax.vmap(lambda direction: slopes(*primals, *direction), 1)(directions)
        return results[0, 0], sum(results[k, 1] * tangents[i] for k, i in enumerate(moving))

    call.defjvp(differentiate, symbolic_zeros=True)
    return call


def _row(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
