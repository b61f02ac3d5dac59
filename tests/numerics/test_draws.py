import jax
from numpy.testing import assert_array_equal

from tsm_jax.numerics.draws import normal_table


def test_a_table_holds_the_draws_of_the_plain_call():
    key = jax.random.key(5)
    assert_array_equal(normal_table(key, 7, 3), jax.random.normal(key, (7, 3)))
