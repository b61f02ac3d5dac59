"""Loops over many problems at once, with few kernel launches a step.

On a GPU each launch costs microseconds, whatever it computes. In a wide form the problems
("lanes") lie on the last axis of every array, and a step is scalar arithmetic on vectors of lanes.
The compiler can then make a few kernels of a whole step, or of several.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import Entries, split, upper

Lanes = Float[Array, " lanes"]
Step = Callable[[Any, list[Lanes], list[Lanes]], tuple[list[Lanes], list[Lanes]]]

_SHORT_LOOP = 16  # Steps. A loop this short is written out.
_STEPS_A_PASS = 8  # The steps written out in each pass of a longer loop.


def split_lanes(array: Float[Array, "*shape lanes"]) -> Entries:
    """Return the entries of an array, each of which is a vector of lanes."""
    return split(array, array.ndim - 1)


def triangle(matrix: Float[Array, "n n lanes"]) -> Float[Array, "entries lanes"]:
    """Return the upper triangle of a symmetric matrix, whose gradient is then symmetric too."""
    return jnp.stack(upper(split_lanes((matrix + matrix.swapaxes(0, 1)) / 2)))


def seen_and_values(table: Float[Array, "periods m lanes"]) -> Float[Array, "periods 2*m lanes"]:
    """Return a one for each value that is seen, and then the values. Missing ones give zeros."""
    seen = ~jnp.isnan(table)
    return jnp.concatenate([1.0 * seen, jnp.where(seen, table, 0)], axis=1)


def scan_in_blocks(
    step: Step,
    constants: Any,
    start: Float[Array, "state lanes"],
    rows: Float[Array, "periods k lanes"],
    block: int = 1,
) -> Float[Array, "periods outputs lanes"]:
    """Return each period's outputs of ``state, outputs = step(constants, state, row)``.

    ``constants`` is a pytree of arrays, which ``step`` receives as entries. One pass of the loop
    takes ``block`` periods. The gradient stores only the state before each pass, as one array, and
    repeats the pass. Rows of zeros fill the last block, so they must give finite results.
    """
    periods, lanes = len(rows), rows.shape[-1]
    rows = jnp.pad(rows, ((0, -periods % block), (0, 0), (0, 0)))

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def advance(packed: Array, rows: Array) -> tuple[Array, Array]:
        state, outputs = list(jnp.unstack(packed)), []
        known = jax.tree.map(split_lanes, constants)
        for row in split_lanes(rows):
            state, output = step(known, state, list(row))
            outputs += output
        return jnp.stack(state), jnp.stack(outputs)

    outputs = jax.lax.scan(advance, start, rows.reshape(-1, block, *rows.shape[1:]))[1]
    return outputs.reshape(len(rows), -1, lanes)[:periods]


def unrolled(jaxpr: Any) -> Any:
    """Return a trace whose innermost scans take several steps a pass, or all of them if few."""

    def rewrite(equation: Any) -> Any:
        if equation.primitive.name == "while":
            body = unrolled(equation.params["body_jaxpr"])
            return equation.replace(params=equation.params | {"body_jaxpr": body})
        if "jaxpr" not in equation.params or equation.primitive.name not in ("scan", "jit"):
            return equation
        inner = equation.params["jaxpr"]
        changes = {"jaxpr": unrolled(inner)}
        if equation.primitive.name == "scan" and not _has_scan(inner):
            length = equation.params["length"]
            changes["unroll"] = max(length, 1) if length <= _SHORT_LOOP else _STEPS_A_PASS
        return equation.replace(params=equation.params | changes)

    code = jaxpr.jaxpr.replace(eqns=[rewrite(each) for each in jaxpr.eqns])
    return code if jaxpr.jaxpr is jaxpr else jaxpr.replace(jaxpr=code)


def _has_scan(jaxpr: Any) -> bool:
    return any(
        each.primitive.name == "scan"
        or ("jaxpr" in each.params and _has_scan(each.params["jaxpr"]))
        for each in jaxpr.eqns
    )
