"""Studies and chains on eight virtual devices, with the forms and batch sizes of a GPU."""

import dataclasses
import os
import pickle
import sys
from functools import partial

import cloudpickle
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.sampling import models as known
from tests.studies.support import start_process
from tests.support.models import ONE_FACTOR
from tsm_jax.cli.startup import quick_compiler_flag
from tsm_jax.evaluation.doctor import run_trials
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.runtime import batching, devices
from tsm_jax.studies.resampling import simulated_tables
from tsm_jax.studies.searches import common_start, refit

cloudpickle.register_pickle_by_value(sys.modules[__name__])
cloudpickle.register_pickle_by_value(known)


def save_result(job, path):
    batching._ACCELERATOR_LANES = 64  # A CPU pays for every row of padding.
    with devices.accelerator_rules(True):
        path.write_bytes(pickle.dumps(job()))


def on_eight_devices(job, folder):
    call = partial(save_result, job, folder / "result")
    settings = {"JAX_NUM_CPU_DEVICES": "8", "JAX_PLATFORMS": "cpu"}
    # For the reason given in tests/statespace/test_wide.py.
    settings["XLA_FLAGS"] = f"{quick_compiler_flag()} {os.environ.get('XLA_FLAGS', '')}".strip()
    assert start_process(call, **settings).wait(1200) == 0
    return pickle.loads((folder / "result").read_bytes())


def bootstrap_draws():
    fit = tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 200))
    return known.quietly(tsm.bootstrap, fit, 10_000).draws


def refit_draws():
    return known.quietly(tsm.monte_carlo, ONE_FACTOR, "refit", 10_000, periods=60).draws


@pytest.mark.slow
@pytest.mark.parametrize("job", [bootstrap_draws, refit_draws])
def test_a_large_study_equals_one_devices(job, tmp_path):
    draws, expected = on_eight_devices(job, tmp_path), job()
    assert draws.index.equals(expected.index)
    assert_allclose(draws / expected.std(), expected / expected.std(), atol=1e-3)


@pytest.mark.filterwarnings("ignore::tsm_jax.EstimationWarning")
@pytest.mark.parametrize("max_steps", [1000, 5])
def test_refilled_lanes_take_the_steps_that_a_cpus_blocks_take(max_steps, monkeypatch):
    monkeypatch.setattr(batching, "_ACCELERATOR_LANES", 4)
    fit = tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 200))
    fit = dataclasses.replace(fit, max_steps=max_steps)
    arguments = fit, simulated_tables(fit, 0, np.arange(37)), common_start(fit)
    expected = refit(*arguments)
    with devices.accelerator_rules(True):
        found = refit(*arguments)
    assert len({*expected.evaluations}) > 3 or (expected.outcome == Outcome.STEP_LIMIT).any()
    assert_allclose(found.point, expected.point, atol=1e-8)
    assert (found.evaluations == expected.evaluations).all()
    assert (found.outcome == expected.outcome).all()


def short_chains():
    options = {"draws": 10, "warmup": 10}
    cases = {"nuts": 6, "metropolis": 8, "chees": 16}
    runs = [known.sample_conjugate(sampler=n, chains=c, **options) for n, c in cases.items()]
    return [run.draws for run in (*runs, known.sample_conjugate(sampler="smc", draws=100))]


@pytest.mark.slow
def test_vectorised_chains_on_several_devices_take_the_same_draws(tmp_path):
    for ours, expected in zip(
        on_eight_devices(short_chains, tmp_path), short_chains(), strict=True
    ):
        assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


def on_the_last_device():
    with jax.default_device(jax.devices()[-1]):
        study = tsm.monte_carlo(ONE_FACTOR, "moments", 20, periods=24, device="cpu")
        used = devices.describe_devices(), jax.numpy.zeros(1).device.id
    trials = run_trials("own", ONE_FACTOR, [jax.devices()[0], "cpu"])
    return len(study.draws), used, [(each.difference, each.problem) for each in trials]


@pytest.mark.slow
def test_one_device_can_be_chosen_and_the_doctor_compares_it_with_all(tmp_path):
    rows, used, trials = on_eight_devices(on_the_last_device, tmp_path)
    assert (rows, used) == (20, ("1 x cpu", 7))
    assert trials[1::2] == [(pytest.approx(0, abs=1e-9), None)] * 3
