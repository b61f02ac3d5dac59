"""Keep batched matrix factorisations from hanging under JAX 0.10 and 0.11.

There a LAPACK call on a large batch divides it among XLA's threads, and holds one of them while it
waits. Our jobs call from every core at once, so every thread can end up waiting. A batch is
therefore cut into pieces too small to be divided. JAX 0.12 no longer divides batches. Giving XLA
spare threads would also avoid the hang, but makes a bootstrap half as slow again.
"""

import functools
import importlib
import math
from collections.abc import Callable
from typing import Any

import jax
from jax.interpreters import mlir
from jaxtyping import Array

# JAX divides a batch of 200,000 operations. An SVD takes some tens of them for each unit here.
_UNDIVIDED_WORK = 5000
_LAPACK_PRIMITIVES = {
    *("cholesky", "lu", "triangular_solve", "geqrf", "geqp3", "householder_product", "ormqr"),
    *("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"),
}


def keep_undivided() -> None:
    """Wrap the CPU's rules for LAPACK calls, if this version of JAX needs it."""
    if jax.__version_info__ >= (0, 12):
        return
    # The table is private, but the versions that need this no longer change.
    rules = importlib.import_module("jax._src.interpreters.mlir")._platform_specific_lowerings
    for primitive, entry in list(rules["cpu"].items()):
        if primitive.name in _LAPACK_PRIMITIVES:
            rule: Any = functools.partial(_lower, primitive, entry.rule)
            mlir.register_lowering(primitive, rule, platform="cpu")


def _lower(primitive: Any, usual: Callable, context: Any, *operands: Any, **params: Any) -> Any:
    shapes = [each.shape for each in context.avals_in]
    batch = shapes[0][:-2]
    if not all(isinstance(size, int) for shape in shapes for size in shape):
        return usual(context, *operands, **params)
    sides = [shape[len(batch) :] for shape in shapes]
    work = max(math.prod(each) * max(each) for each in sides)
    piece = max(_UNDIVIDED_WORK // max(work, 1), 1)
    if math.prod(batch) <= piece:
        return usual(context, *operands, **params)

    def in_pieces(*arrays: Array) -> Any:
        rows = [jax.lax.collapse(each, 0, len(batch)) for each in arrays]
        found = jax.lax.map(lambda row: primitive.bind(*row, **params), rows, batch_size=piece)
        return jax.tree.map(lambda each: each.reshape(batch + each.shape[1:]), found)

    return mlir.lower_fun(in_pieces, primitive.multiple_results)(context, *operands)
