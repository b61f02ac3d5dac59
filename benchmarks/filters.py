"""Time each special filter beside the one that would take its place.

A special filter is kept only while it pays here. Each job is the log-likelihood and its gradient in
the system, for a block of eight samples. Exits 1 if the two filters' answers differ.

    python -m benchmarks.filters
"""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

import tsm_jax as tsm
from benchmarks.timing import timed
from tsm_jax import statespace
from tsm_jax.models.long_run_risks import filtering

_LANES = 8


def kalman(own: Any, table: Any) -> Any:
    return statespace.kalman_filter(getattr(own, "enlarged", own).system, table).log_densities.sum()


def extended(own: Any, table: Any) -> Any:
    return statespace.extended_kalman_filter(own.system, table).log_densities.sum()


def information(own: Any, table: Any) -> Any:
    return statespace.raw_extended_log_likelihood(own.system, table)


def differentiated(own: Any, table: Any) -> Any:
    return filtering.plain_log_likelihood(own.system_matrices, own.centred(table))


def jobs() -> Iterator[tuple[str, Any, Any, Callable]]:
    """Yield each filter's name, an observation model that uses it, samples, and its stand-in."""
    shadow = tsm.ShadowRate.paper()
    for name, model, periods, plain in (
        ("collapsed", tsm.Habitat.paper(), 143, kalman),
        ("persistent", tsm.Habitat.paper().with_errors("persistent"), 143, kalman),
        ("joint", tsm.Speculation.paper(), 620, kalman),
        ("information", shadow.replace(observes="yields"), 288, extended),
        ("shadow rate", shadow, 288, information),
        ("long-run risks", tsm.LongRunRisks.paper(), 168, differentiated),
    ):
        keys = jax.random.split(jax.random.key(0), _LANES)
        own = model.solve().observe(model.simulate(keys[0], periods)).distribution.knowing(())
        if marginal := getattr(own, "marginal", None):
            own = tsm.LinearGaussian(marginal)
        yield name, own, np.array([own.simulate(key, periods) for key in keys]), plain


def measure(function: Callable, own: Any, tables: Any) -> tuple[np.ndarray, float]:
    """Return the block's log-likelihoods, and the seconds that they take with their gradients."""
    arrays, rest = eqx.partition(own, eqx.is_array)
    lanes = eqx.combine(jax.tree.map(lambda leaf: np.stack([leaf] * _LANES), arrays), rest)
    program = eqx.filter_jit(eqx.filter_vmap(eqx.filter_value_and_grad(function)))
    lanes, tables = jax.device_put((lanes, tables))
    (values, _), seconds = timed(lambda: jax.block_until_ready(program(lanes, tables)), 20)
    return np.asarray(values), seconds


def main() -> None:
    agree = True
    for name, own, tables, plain in jobs():
        values, ours = measure(lambda own, table: own.log_likelihood(table), own, tables)
        expected, theirs = measure(plain, own, tables)
        agree &= np.allclose(values, expected, rtol=1e-8)
        print(f"{name}: {1e3 * ours:.2f} ms against {1e3 * theirs:.2f} ms, {theirs / ours:.1f}×")
    sys.exit(0 if agree else "The filters' answers differ.")


if __name__ == "__main__":
    main()
