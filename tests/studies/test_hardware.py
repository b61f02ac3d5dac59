"""One study on other devices, in processes that are killed, and on Dask workers."""

import json
import os
import platform
import random
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pyarrow.parquet
import pytest

import tsm_jax as tsm
from tests.studies.support import (
    AUTOREGRESSION,
    assert_same_draws,
    batch_files,
    start_process,
    study,
)
from tests.support.models import ONE_FACTOR, OneFactor
from tsm_jax.studies import cluster

pytestmark = pytest.mark.xdist_group("small_models")
PATIENCE = 600  # Seconds, after which something has hung.


def wait_for_batches(folder, count, finished):
    deadline = time.monotonic() + PATIENCE
    while len(batch_files(folder)) < count:
        assert not finished()
        assert time.monotonic() < deadline
        time.sleep(0.005)


def devices_of(folder):
    notes = (pyarrow.parquet.read_schema(path).metadata for path in batch_files(folder))
    return {json.loads(note[b"tsm_jax"])["device"] for note in notes}


def on_four_devices(call):
    assert start_process(call, JAX_NUM_CPU_DEVICES="4", JAX_PLATFORMS="cpu").wait(PATIENCE) == 0


def test_four_devices_give_the_same_study(whole, tmp_path):
    on_four_devices(partial(study, out=tmp_path, device="cpu"))
    assert devices_of(tmp_path) == {"4 x cpu"}
    assert_same_draws(tsm.MonteCarlo.load(tmp_path), whole)


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 200))


def assert_same_refits(ours, theirs):
    assert ((ours.draws - theirs.draws).abs() / theirs.draws.std()).max(axis=None) < 1e-8


@pytest.mark.slow
def test_four_devices_give_the_same_bootstrap(fit, tmp_path):
    on_four_devices(partial(tsm.bootstrap, fit, 50, out=tmp_path))
    assert devices_of(tmp_path) == {"4 x cpu"}
    assert_same_refits(tsm.Bootstrap.load(tmp_path, classes=[OneFactor]), tsm.bootstrap(fit, 50))


@pytest.mark.slow
def test_sigkill_at_any_moment_loses_nothing(whole, tmp_path):
    moments = random.Random(8)
    for _ in range(8):
        saved = batch_files(tmp_path)
        with start_process(partial(study, out=tmp_path, batch_size=1)) as process:
            try:
                wait_for_batches(tmp_path, len(saved) + 1, lambda p=process: p.poll() is not None)
                time.sleep(moments.uniform(0, 0.03))
            finally:
                process.kill()
        assert set(saved) < set(batch_files(tmp_path))
    assert len(batch_files(tmp_path)) < 600
    assert_same_draws(study(out=tmp_path), whole)


def loopback_cluster(**options):
    return pytest.importorskip("distributed").LocalCluster(
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        scheduler_port=0,
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        **options,
    )


@pytest.fixture(scope="module")
def client():
    with loopback_cluster(n_workers=2) as local, local.get_client() as client:
        yield client


def test_two_workers_give_the_same_study(whole, client):
    assert_same_draws(study(client=client.scheduler.address, batch_size=20), whole)
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.mark.slow
def test_a_killed_worker_loses_nothing(whole, client, tmp_path):
    victim = next(iter(client.run(os.getpid).values()))
    with ThreadPoolExecutor(1) as background:
        running = background.submit(study, client=client, out=tmp_path, batch_size=4)
        wait_for_batches(tmp_path, 10, running.done)
        os.kill(victim, signal.SIGKILL)
        assert len(batch_files(tmp_path)) < 150
        assert_same_draws(running.result(PATIENCE), whole)


@pytest.mark.slow
def test_a_worker_with_other_code_is_refused(client):
    here = os.getpid()

    def statistic(sample):
        return sample.yields.mean() + (os.getpid() == here)

    with pytest.raises(tsm.InputError, match="different study"):
        tsm.monte_carlo(AUTOREGRESSION, statistic, 2, periods=2, client=client)


@pytest.mark.slow
def test_workers_give_the_same_bootstrap(fit, client):
    assert_same_refits(tsm.bootstrap(fit, 50, client=client), tsm.bootstrap(fit, 50))


@pytest.mark.slow
def test_a_lost_scheduler_leaves_a_folder_that_resumes(whole, tmp_path):
    with ThreadPoolExecutor(1) as background, loopback_cluster(n_workers=1) as local:
        options = {"client": local.scheduler_address, "out": tmp_path, "batch_size": 1}
        running = background.submit(study, **options)
        wait_for_batches(tmp_path, 5, running.done)
    with pytest.raises(tsm.SolveError, match=r"(?s)cluster failed.*again to resume"):
        running.result()
    assert_same_draws(study(out=tmp_path), whole)


def test_a_scheduler_that_is_not_there_is_an_input_error(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(tsm.InputError, match="Cannot reach"):
            study(client=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", out=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 kind of processor")
@pytest.mark.slow
def test_shards_on_two_kinds_of_processor_give_the_whole(tmp_path):
    def run(**execution):
        matrix = np.random.default_rng(0).normal(size=(24, 24))
        weights = np.linalg.solve(matrix @ matrix.T + 24 * np.eye(24), np.ones(24))

        def weighted(sample):
            return weights @ sample.yields

        return tsm.monte_carlo(ONE_FACTOR, weighted, 20, periods=24, **execution)

    assert run(out=tmp_path, shard=(1, 2)) is None
    other = start_process(partial(run, out=tmp_path, shard=(2, 2)), OPENBLAS_CORETYPE="Sandybridge")
    assert other.wait(PATIENCE) == 0
    assert_same_draws(tsm.MonteCarlo.load(tmp_path), run())
