"""Timing, and the figures that every job reports."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple


class Comparison(NamedTuple):
    """Times are seconds for one unit of work. ``first_run_seconds`` is mostly compilation."""

    unit: str
    seconds: float
    baseline_seconds: float
    first_run_seconds: float
    largest_difference: float
    allowed_difference: float


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The function's result, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)
