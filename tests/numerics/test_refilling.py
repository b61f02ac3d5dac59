import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tsm_jax.numerics.refilling import run_in_turn

ROWS = 12


def collatz_steps(number):
    return 1 + (0 if number == 1 else collatz_steps(3 * number + 1 if number % 2 else number // 2))


def in_lanes(numbers, wanted, lanes):
    def step(state, _):
        number, steps = state
        return (jnp.where(number % 2, 3 * number + 1, number // 2), steps + 1), number == 1

    def begin(number):
        return number, jnp.zeros((), int)

    return run_in_turn(begin, step, lambda state: state[1], numbers, wanted, lanes)


compiled = jax.jit(in_lanes, static_argnums=2)


@given(
    rows=st.lists(st.tuples(st.integers(1, 60), st.booleans()), min_size=ROWS, max_size=ROWS),
    lanes=st.sampled_from([1, 3, ROWS]),
)
def test_each_wanted_row_gets_the_result_of_its_own_loop(rows, lanes):
    numbers, wanted = map(np.array, zip(*rows, strict=True))
    expected = [collatz_steps(number) * is_wanted for number, is_wanted in rows]
    assert compiled(numbers, wanted, lanes).tolist() == expected


def test_short_loops_pass_a_long_one():
    passes = []

    def keep(state):
        jax.debug.callback(lambda: passes.append(1))
        return state

    lengths = jnp.array([9, *[1] * 9])
    step = lambda taken, length: (taken + 1, taken + 1 == length)  # noqa: E731
    ends = run_in_turn(jnp.zeros_like, step, keep, lengths, jnp.ones(10, bool), 2)
    jax.effects_barrier()
    assert ends.tolist() == lengths.tolist()
    assert len(passes) == 9 + 1  # One call gives the shapes. Blocks of two would take 13 steps.
