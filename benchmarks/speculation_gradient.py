"""A cold solve, the log-likelihood and its 22 derivatives, at Table 1."""

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.speculation_case import MODEL, PARAMS, baseline_likelihood, race, sample
from benchmarks.timing import Comparison

_STEP = 1e-5  # Relative.


def run() -> Comparison:
    data, slopes = sample(), jax.jit(jax.value_and_grad(tsm.Speculation.log_likelihood))
    (value, gradient), seconds, expected, one_evaluation, first_run = race(
        lambda: slopes(MODEL, data), lambda: baseline_likelihood(data)
    )

    def moved(name: str, index: tuple[int, ...], step: float) -> float:
        changed = PARAMS[name].copy()
        changed[index] *= 1 + step
        return baseline_likelihood(data, PARAMS | {name: changed})

    # The baseline is charged for forward differences; the check uses central ones.
    entries = [(n, i) for n, each in PARAMS.items() for i in np.ndindex(each.shape) if each[i]]
    theirs = np.array([moved(*at, _STEP) - moved(*at, -_STEP) for at in entries]) / (2 * _STEP)
    ours = np.array([gradient.params[n][i] * PARAMS[n][i] for n, i in entries])
    errors = np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1)
    difference = float(max(abs(value - expected), errors.max()))
    baseline = one_evaluation * (1 + len(entries))
    return Comparison("gradient", seconds, baseline, first_run, difference, 0.01)
