"""The forms that a GPU runs, forced on the CPU and held to the plain filter."""

import dataclasses

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.gaussian import data_with_holes, random_system
from tsm_jax import statespace
from tsm_jax.cli.startup import quick_compiler_flag
from tsm_jax.data.panel import to_table
from tsm_jax.models.long_run_risks import filtering
from tsm_jax.numerics.kernels import fused
from tsm_jax.runtime.devices import accelerator_rules

PERIODS = 13  # No multiple of a block.
# JAX 0.10's fusion emitters for the CPU make a function of each shared term, and call it at every
# use. The gradient of a few written-out periods then takes exponential time to run.
OPTIONS = {"xla_cpu_use_fusion_emitters": False} if quick_compiler_flag() else {}


def plain_log_likelihood(system, data):
    return statespace.kalman_filter(system, data).log_densities.sum()


def batched(function, axes=0):
    return jax.jit(jax.vmap(jax.value_and_grad(function, (0, 1)), axes))


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def in_wide_form(function, *arguments):
    with accelerator_rules(True):
        lowered = function.lower(*arguments)
    assert "xla_cpu_small_call" not in lowered.as_text()
    return lowered.compile(OPTIONS)(*arguments)


def assert_close(ours, theirs, tolerance):
    for left, right in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(left, right, atol=tolerance * np.abs(right).max(), equal_nan=False)


@pytest.mark.parametrize(
    ("states", "series", "correlated"),
    [
        (2, 3, False),
        (2, 2, True),
        pytest.param(1, 1, False, marks=pytest.mark.slow),
        pytest.param(3, 15, False, marks=pytest.mark.slow),
        pytest.param(4, 5, True, marks=pytest.mark.slow),
    ],
)
def test_values_and_gradients_with_gaps_and_with_tiny_noise(states, series, correlated):
    systems = [random_system(seed, states, series, correlated) for seed in range(3)]
    data = np.array([data_with_holes(seed, PERIODS, series) for seed in range(3)])
    wide, plain = batched(statespace.log_likelihood), batched(plain_log_likelihood)
    assert_close(in_wide_form(wide, stacked(systems), data), plain(stacked(systems), data), 1e-9)

    quiet = [dataclasses.replace(system, noise_std=1e-5) for system in systems]
    paths = [statespace.simulate(each, jax.random.key(0), PERIODS).observations for each in quiet]
    data = np.where(np.isnan(data).all(2, keepdims=True), np.nan, paths)
    values, gradients = in_wide_form(wide, stacked(quiet), data)
    expected, slopes = plain(stacked(quiet), data)
    assert_allclose(values, expected, atol=1e-3)  # The plain filter's own rounding.
    assert_close(gradients, slopes, 1e-3)
    assert_allclose(values, jax.vmap(statespace.log_likelihood)(stacked(quiet), data), atol=1e-7)


def test_lanes_may_share_their_data_and_an_unstable_one_spares_the_others():
    stable, data = random_system(0, 1, 2), data_with_holes(0, PERIODS, 2)
    systems = stacked([stable, dataclasses.replace(stable, transition=[[1.5]])])
    values = in_wide_form(jax.jit(jax.vmap(statespace.log_likelihood, (0, None))), systems, data)
    assert_allclose(values, [plain_log_likelihood(stable, data), -np.inf], rtol=1e-12)


def test_a_simulation_is_the_same_in_either_form():
    simulate = jax.jit(jax.vmap(lambda key: statespace.simulate(random_system(0), key, 37)))
    keys = jax.random.split(jax.random.key(0), 2)
    assert_close(in_wide_form(simulate, keys), simulate(keys), 1e-13)


def test_a_short_loop_within_one_of_unknown_length_is_written_out():
    @jax.jit
    @jax.vmap
    @fused
    def grow(x):
        def three_times(x):
            return jax.lax.fori_loop(0, 3, lambda _, x: 2 * x, x)

        return jax.lax.while_loop(lambda x: x < 100, three_times, x)

    starts = np.array([1.0, 20.0])
    assert_allclose(in_wide_form(grow, starts), [512, 160])
    with accelerator_rules(True):
        assert grow.lower(starts).as_text().count("stablehlo.while") == 1


@pytest.mark.slow
@pytest.mark.parametrize("noise", [5e-4, 1e-7])
def test_the_long_run_risks_filter(noise):
    model = tsm.LongRunRisks.paper().replace(sigma_yield=noise)
    sample = model.simulate(jax.random.key(0), 30)
    _, measurement, table, _ = model.solve().observe(sample)
    holes = np.isnan(data_with_holes(0, *table.shape))
    tables = np.array([measurement.centred(np.where(h, np.nan, table)) for h in (False, holes)])
    arguments, axes = (measurement.system_matrices, tables), (None, 0)
    value, (slopes, in_data) = batched(filtering.plain_log_likelihood, axes)(*arguments)
    slopes = slopes._replace(covariance=(slopes.covariance + slopes.covariance.mT) / 2)
    wide = in_wide_form(batched(filtering.log_likelihood, axes), *arguments)
    assert_close(wide, (value, slopes, in_data), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("noise", [1e-3, 1e-6])
def test_the_shadow_rate_filter(noise):
    model = tsm.ShadowRate.paper().replace(noise=noise, bound_changes={"2001-06": 0.04})
    sample = model.simulate(jax.random.key(0), 30)
    table = np.where(np.isnan(data_with_holes(0, *sample.yields.shape)), np.nan, to_table(sample))

    def run(quick):
        def value(model, table):
            distribution = model.solve().observe(sample).distribution
            general = tsm.NonlinearGaussian(distribution.system)
            return (distribution if quick else general).log_likelihood(table)

        return batched(value, (None, 0))

    wide, general = in_wide_form(run(True), model, table[None]), run(False)(model, table[None])
    assert_allclose(wide[0], general[0], rtol=1e-7)
    assert_close(*(ravel_pytree(each[1])[0] for each in (wide, general)), 1e-10 / noise)


def test_a_large_batch_on_the_cpu_with_and_without_gaps_and_failures():
    """Without gaps it takes the steady filter, whose covariance settles early, late or never."""
    system = random_system(0)
    noises = np.geomspace(1e-5, 100, 70)
    systems = jax.vmap(lambda std: dataclasses.replace(system, noise_std=std))(noises)
    draw = jax.vmap(lambda own: statespace.simulate(own, jax.random.key(0), 60).observations)
    complete, batch = np.array(draw(systems)), jax.jit(jax.vmap(statespace.log_likelihood))
    singly = jax.jit(lambda *rows: jax.lax.map(lambda row: statespace.log_likelihood(*row), rows))
    values, expected = batch(systems, complete), singly(systems, complete)
    assert_allclose(values, expected, rtol=1e-10)
    assert (values != expected).any()  # So it was another filter.
    assert_allclose(values[20:], jax.vmap(plain_log_likelihood)(systems, complete)[20:], rtol=1e-9)
    for lane in (0, 69):
        gappy = complete.copy()
        gappy[lane, 50, 1] = np.nan
        assert_allclose(batch(systems, gappy), singly(systems, gappy), rtol=1e-10)


@pytest.mark.parametrize("states", [3, pytest.param(4, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_gradients_in_lockstep_on_the_cpu_over_more_than_one_group(states):
    systems = stacked([random_system(seed, states, 4, False) for seed in range(19)])
    data = np.array([data_with_holes(seed, PERIODS, 4) for seed in range(19)])
    quick, plain = batched(statespace.log_likelihood), batched(plain_log_likelihood)
    assert_close(quick(systems, data), plain(systems, data), 1e-9)
