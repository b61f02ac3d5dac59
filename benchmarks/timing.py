"""Timing, and the figures that every job reports."""

import importlib
import math
import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple


class Comparison(NamedTuple):
    """Times are seconds for one unit of work, except for a first run of all the job's ``units``."""

    unit: str
    seconds: float
    baseline_seconds: float
    first_run_seconds: float
    largest_difference: float
    allowed_difference: float
    units: float = 1

    @property
    def whole_job_ratio(self) -> float:
        """The baseline's time for the job over ours, with tracing and compilation."""
        return self.units * self.baseline_seconds / self.first_run_seconds

    @property
    def break_even(self) -> int | None:
        """The fewest units for which we finish first, or None if we never do."""
        gain = self.baseline_seconds - self.seconds
        start = self.first_run_seconds - self.units * self.seconds
        return max(1, math.ceil(start / gain)) if gain > 0 else None


def timed(function: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """The function's result, and its shortest time in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, min(times)


def in_turns(
    ours: Callable[[], Any], baseline: Callable[[], Any], *, rounds: int, repeats: int
) -> tuple[tuple[Any, float], tuple[Any, float]]:
    """Each one's result and shortest time. They alternate, to meet the same load on the machine."""
    runs = [(timed(ours, repeats), timed(baseline)) for _ in range(rounds)]
    first, second = (min(each, key=lambda run: run[1]) for each in zip(*runs, strict=True))
    return first, second


def compile_clock() -> Callable[[], float]:
    """A function that gives the seconds spent lowering and compiling from now on."""
    import jax.monitoring  # Only in a job's own process, once its device is chosen.

    durations: list[float] = []

    def record(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            durations.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(record)
    return lambda: sum(durations)


def peak_megabytes() -> float:
    """The most main memory that this process has held; NaN on Windows."""
    try:
        import resource
    except ImportError:
        return float("nan")
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_new_process(module: str, function: str, *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(_call, module, function, *arguments).result()


def _call(module: str, function: str, *arguments: Any) -> Any:
    return getattr(importlib.import_module(module), function)(*arguments)
