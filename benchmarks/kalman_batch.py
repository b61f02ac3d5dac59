"""1,024 log-likelihoods of 2 states, 8 yields and 143 months, each with its own system and data."""

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.baselines import kalman
from benchmarks.timing import Comparison, in_turns, timed

_SYSTEMS, _STATES, _SERIES, _PERIODS = 1024, 2, 8, 143


def run() -> Comparison:
    generator = np.random.default_rng(0)
    square = (_SYSTEMS, _STATES, _STATES)
    inputs = {
        "transition": generator.uniform(0.9, 0.99, square) * np.eye(_STATES),
        "state_shocks": np.tril(generator.uniform(0.001, 0.006, square)),
        "design": generator.uniform(0, 1, (_SYSTEMS, _SERIES, _STATES)),
        "state_intercept": generator.uniform(0, 5e-4, (_SYSTEMS, _STATES)),
        "observation_intercept": generator.uniform(0, 0.01, (_SYSTEMS, _SERIES)),
        "noise_std": generator.uniform(5e-4, 1e-3, (_SYSTEMS, _SERIES)),
    }
    systems = jax.vmap(lambda arrays: tsm.StateSpace(**arrays))(inputs)
    keys = jax.random.split(jax.random.key(0), _SYSTEMS)
    samples = jax.vmap(tsm.statespace.simulate, (0, 0, None))(systems, keys, _PERIODS).observations

    batched = jax.jit(jax.vmap(tsm.statespace.log_likelihood))
    _, first_run = timed(lambda: np.asarray(batched(systems, samples)))

    # Building the filters and their matrices is left out of the baseline's time.
    filters = [kalman.make_filter(sample, _STATES) for sample in np.asarray(samples)]
    matrices = {
        "transition": inputs["transition"],
        "state_cov": inputs["state_shocks"] @ inputs["state_shocks"].mT,
        "design": inputs["design"],
        "state_intercept": inputs["state_intercept"],
        "obs_intercept": inputs["observation_intercept"],
        "obs_cov": inputs["noise_std"][:, None] ** 2 * np.eye(_SERIES),
    }
    rows = [{name: each[index] for name, each in matrices.items()} for index in range(_SYSTEMS)]
    (values, seconds), (expected, baseline) = in_turns(
        lambda: np.asarray(batched(systems, samples)),
        lambda: [kalman.log_likelihood(f, **row) for f, row in zip(filters, rows, strict=True)],
        rounds=10,
        repeats=10,
    )
    difference = np.abs(values - expected).max()
    return Comparison(
        "likelihood", seconds / _SYSTEMS, baseline / _SYSTEMS, first_run, difference, 0.01, _SYSTEMS
    )
