"""A cold solve and the log-likelihood, at Table 1."""

import jax

import tsm_jax as tsm
from benchmarks.speculation_case import MODEL, baseline_likelihood, race, sample
from benchmarks.timing import Comparison


def run() -> Comparison:
    data, likelihood = sample(), jax.jit(tsm.Speculation.log_likelihood)
    ours, seconds, theirs, baseline, first_run = race(
        lambda: likelihood(MODEL, data), lambda: baseline_likelihood(data)
    )
    return Comparison("likelihood", seconds, baseline, first_run, abs(float(ours) - theirs), 0.01)
