import inspect
import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.runtime.batching import count_workers
from tsm_jax.runtime.executor import map_tasks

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


FACTORISATIONS = """
import jax, jax.numpy as jnp, numpy as np
from tsm_jax.runtime.executor import map_tasks

@jax.jit
def work(a):
    b = jnp.sin(a) @ a.mT + 50 * jnp.eye(64)
    return jnp.linalg.solve(b, a).sum() + jnp.linalg.eigh(b + b.mT)[0].sum()

matrices = np.random.default_rng(0).random((8, 64, 64))
print(len(set(map_tasks(lambda _: round(float(work(matrices)), 3), range(100)))))
"""


def test_batched_factorisations_on_every_core_do_not_wait_for_each_other():
    environment = os.environ | {"PJRT_NPROC": "2"}  # The fewer threads, the likelier a hang.
    command = [sys.executable, "-c", FACTORISATIONS]
    assert subprocess.check_output(command, env=environment, timeout=300).strip() == b"1"


@pytest.mark.parametrize("size", [9, 40])  # Several matrices a piece, with a remainder; and one.
def test_factorisations_of_a_large_batch_match_numpy(size):
    a = np.random.default_rng(0).normal(size=(5, 3, size, size))
    b = a @ a.mT + np.eye(size)
    assert_allclose(jnp.linalg.solve(b, a[..., :2]), np.linalg.solve(b, a[..., :2]), atol=1e-10)
    assert_allclose(jnp.linalg.cholesky(b), np.linalg.cholesky(b), atol=1e-10)
    assert_allclose(jnp.linalg.eigvalsh(b), np.linalg.eigvalsh(b), atol=1e-10)
    assert_allclose(jnp.linalg.svdvals(a), np.linalg.svdvals(a), atol=1e-10)
    assert_allclose(jnp.matmul(*jnp.linalg.qr(a[..., :7])), a[..., :7], atol=1e-10)
