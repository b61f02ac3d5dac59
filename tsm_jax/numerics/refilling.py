"""Many loops of unequal length in a fixed number of lanes.

Under ``vmap`` every lane waits for the longest loop. Here a lane whose problem is done takes the
next one from a queue, without leaving the device.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from tsm_jax.numerics.status import select


def run_in_turn(
    begin: Callable[[Any], Any],
    step: Callable[[Any, Any], tuple[Any, Bool[Array, ""]]],
    keep: Callable[[Any], Any],
    rows: Any,
    wanted: Bool[Array, " rows"],
    lanes: int,
) -> Any:
    """Return ``keep`` of the last state of each wanted row, and zeros for the other rows.

    A state starts as ``begin(row)``, and ``state, done = step(state, row)`` repeats until done.
    """
    size = len(wanted)  # As a row's number, it stands for no row.
    queue = jnp.nonzero(wanted, size=size + 1, fill_value=size)[0]

    def advance(state: Any, number: Array, fresh: Array) -> tuple[Any, Array]:
        # An idle lane repeats a real first step. Other values might keep a solver's loop running.
        row = jax.tree.map(lambda leaf: leaf[jnp.minimum(number, size - 1)], rows)
        state, done = step(select(fresh, begin(row), state), row)
        return state, done | (number == size)

    def next_step(carry: tuple) -> tuple:
        states, held, fresh, taken, ends = carry
        states, done = jax.vmap(advance)(states, held, fresh)
        places = jnp.where(done, held, size)
        ends = jax.tree.map(
            lambda all, new: all.at[places].set(new, mode="drop"), ends, keep(states)
        )
        following = queue[jnp.minimum(taken + jnp.cumsum(done) - 1, size)]
        return states, jnp.where(done, following, held), done, taken + done.sum(), ends

    states = jax.vmap(begin)(jax.tree.map(lambda leaf: leaf[:lanes], rows))
    ends = jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), leaf.dtype), keep(states))
    first = states, queue[:lanes], jnp.ones(lanes, bool), jnp.asarray(lanes, int), ends
    return jax.lax.while_loop(lambda carry: (carry[1] < size).any(), next_step, first)[-1]
