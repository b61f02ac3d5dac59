"""How time and memory grow with the size of a job. Run ``python -m benchmarks.scaling``."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.timing import in_new_process, peak_megabytes, timed
from tsm_jax.runtime.execution import as_a_step

Figures = tuple[float, float]  # Seconds and megabytes.


def _compiled(function: Callable[..., Any], *arguments: Any) -> Figures:
    """The memory is what XLA sets aside for one call."""
    program = jax.jit(function).lower(*arguments).compile()
    seconds = timed(lambda: jax.block_until_ready(program(*arguments)), repeats=5)[1]
    return seconds, program.memory_analysis().temp_size_in_bytes / 1e6  # type: ignore[union-attr]


def _gradient(model: tsm.Model, periods: int, maturities: Any = None) -> Figures:
    data = model.simulate(jax.random.key(0), periods, maturities=maturities)
    return _compiled(jax.value_and_grad(type(model).log_likelihood), model, data)


def _study(run: Callable[[int], Any], replications: int) -> Figures:
    """The memory is the whole process's peak."""
    run(16)
    return timed(lambda: run(replications))[1], peak_megabytes()


def _monte_carlo(replications: int) -> Figures:
    model = tsm.LongRunRisks.paper()
    return _study(lambda n: tsm.monte_carlo(model, "regressions", n, periods=168), replications)


def _bootstrap(replications: int) -> Figures:
    model = tsm.Habitat.paper()
    with as_a_step():
        fit = tsm.fit(model, model.simulate(jax.random.key(0), 143))
        return _study(lambda n: tsm.bootstrap(fit, n), replications)


def _solve(**options: Any) -> Figures:
    return _compiled(lambda model: model.solve(), tsm.Speculation.paper().replace(options))


SERIES: dict[str, tuple[Callable[[Any], Figures], tuple[int, ...]]] = {
    "habitat gradient, periods": (lambda n: _gradient(tsm.Habitat.paper(), n), (143, 1430)),
    "long-run risks gradient, periods": (
        lambda n: _gradient(tsm.LongRunRisks.paper(), n),
        (168, 1680),
    ),
    "speculation gradient, periods": (lambda n: _gradient(tsm.Speculation.paper(), n), (620, 6200)),
    "long-run risks study, replications": (_monte_carlo, (100_000, 1_000_000)),
    "habitat bootstrap, replications": (_bootstrap, (400, 4000)),
    "hierarchy solve, order": (lambda n: _solve(solver="hierarchy", order=n), (10, 20, 40, 80)),
    "habitat gradient, maturities": (
        lambda n: _gradient(tsm.Habitat.paper(), 143, np.arange(1, n + 1) * 20 / n),
        (8, 80),
    ),
    "limit solve, bonds": (lambda n: _solve(max_maturity=n / 12), (60, 120, 360)),
}


def measure(name: str, size: int) -> Figures:
    return SERIES[name][0](size)


def main() -> None:
    for name, (_, sizes) in SERIES.items():
        for size in sizes:
            seconds, megabytes = in_new_process("benchmarks.scaling", "measure", name, size)
            print(f"{name} {size:,}: {1e3 * seconds:,.2f} ms, {megabytes:,.2f} MB", flush=True)


if __name__ == "__main__":
    main()
