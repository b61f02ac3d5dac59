"""A cold solve of the hierarchy of expectations to order 40, at Table 1."""

import numpy as np

from benchmarks.baselines import speculation
from benchmarks.speculation_case import MODEL, PARAMS, race
from benchmarks.timing import Comparison


def run() -> Comparison:
    model = MODEL.replace(solver="hierarchy")
    ours, seconds, theirs, baseline, first_run = race(
        model.solve, lambda: speculation.solve(PARAMS)
    )
    difference = max(np.abs(ours.M - theirs.M).max(), np.abs(ours.N - theirs.N).max())
    return Comparison("solve", seconds, baseline, first_run, float(difference), 1e-8)
