import inspect

import pytest

import tsm_jax as tsm
from tsm_jax.runtime.executor import count_workers, map_tasks

STUDIES = (tsm.bootstrap, tsm.monte_carlo, tsm.likelihood_ratio_test)


@pytest.mark.parametrize("job", [tsm.fit, tsm.sample, *STUDIES])
def test_long_jobs_take_the_same_explicit_keywords(job):
    defaults = {name: each.default for name, each in inspect.signature(job).parameters.items()}
    common = {"seed": 0, "out": None, "overwrite": False, "device": None}
    if job in STUDIES:
        common |= {"batch_size": None, "client": None, "shard": None}
    assert common.items() <= defaults.items()
    assert "progress" in defaults


def test_tasks_can_start_tasks():
    rows = range(2 * count_workers())
    table = map_tasks(lambda row: map_tasks(lambda column: (row, column), range(3)), rows)
    assert table == [[(row, column) for column in range(3)] for row in rows]
