import itertools

import jax
import numpy as np

from tsm_jax.numerics.status import Status, every, first_failure


def test_the_first_failure_and_every_agree_with_python_on_all_flags():
    failures = Status.NOT_FINITE, Status.INVALID_PARAMETER, Status.NOT_CONVERGED
    flags = np.array(list(itertools.product([True, False], repeat=3)))
    expected = [Status.OK if row.all() else failures[list(row).index(False)] for row in flags]

    def both(*passed):
        return first_failure(*zip(passed, failures, strict=True)), every(*passed)

    for statuses, passed in (both(*flags.T), jax.vmap(both)(*flags.T)):
        assert statuses.tolist() == expected
        assert passed.tolist() == flags.all(1).tolist()
