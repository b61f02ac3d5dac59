"""Measurement errors that follow ``e_t = φ e_{t−1} + √(1 − φ²) σ η_t``, each with its own ``φ``.

The plain way to allow for them is to make each error a state. The quick way uses that an observed
series reveals its error, given the states. So only the errors of series with *gaps*, which are
missing values between two observed ones, need be unknowns. The log density of the unknowns and the
data is quadratic, with a block-tridiagonal precision matrix ``Ω``. The log-likelihood is its
maximum less ``log det(Ω/2π)/2``, and the maximiser is the smoothed path.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from tsm_jax.numerics import tridiagonal
from tsm_jax.numerics.linalg import LARGEST_UNROLLED, matmul, solve_with_determinant, times_shared
from tsm_jax.statespace.nonlinear import Measure, NonlinearStateSpace
from tsm_jax.statespace.system import StateSpace

System = TypeVar("System", StateSpace, NonlinearStateSpace)
Table = Float[Array, "periods m"]
Columns = tuple[int, ...]


class ErrorStates(NamedTuple):
    """The errors of some ``columns`` of a table, with stationary standard deviations ``std``."""

    columns: Columns
    persistence: Float[Array, " k"]
    std: Float[Array, " k"]

    @property
    def shock_std(self) -> Float[Array, " k"]:
        return self.std * jnp.sqrt(1 - self.persistence**2)

    def design(self, series: int) -> Float[np.ndarray, "series k"]:
        """Return the loadings of the table's first ``series`` columns on the errors."""
        return 1.0 * np.equal.outer(np.arange(series), self.columns)


def enlarged(system: System, errors: ErrorStates) -> System:
    """Return the system with these errors as its last states, in place of their columns' noise."""
    count, design = len(errors.columns), errors.design(len(system.noise_std))
    mean, covariance = system.initial_mean, system.initial_covariance
    changes: dict[str, Any] = {
        "transition": block_diag(system.transition, jnp.diag(errors.persistence)),
        "state_shocks": block_diag(system.state_shocks, jnp.diag(errors.shock_std)),
        "state_intercept": jnp.pad(system.state_intercept, (0, count)),
        "noise_std": system.noise_std * (1 - design.sum(1)),
        "initial_mean": mean if mean is None else jnp.pad(mean, (0, count)),
        "initial_covariance": covariance
        if covariance is None
        else block_diag(covariance, jnp.diag(errors.std**2)),
    }
    if isinstance(system, NonlinearStateSpace):
        measure = jax.tree_util.Partial(_with_errors, system.measure, jnp.asarray(design))
        changes |= {"measure": measure, "errors_are_states": True}
        return dataclasses.replace(system, **changes)
    direct = system.observation_shocks
    direct = jnp.zeros((len(design), system.state_shocks.shape[1])) if direct is None else direct
    return dataclasses.replace(
        system,
        **changes,
        design=jnp.hstack([system.design, design]),
        observation_shocks=jnp.pad(direct, ((0, 0), (0, count))),
    )


def _with_errors(measure: Measure, design: Array, state: Array, row: Array) -> Array:
    own, errors = jnp.split(state, [len(state) - design.shape[1]])
    return measure(own, row) + design @ errors


def columns_with_gaps(table: Table | np.ndarray) -> Columns:
    """Return the columns that lack a value between two dates that have one."""
    return tuple(np.flatnonzero(_spells(~np.isnan(np.asarray(table)).T) > 1).tolist())


def _spells(seen: Array | np.ndarray) -> Array | np.ndarray:
    return seen[:, 0] + (seen[:, 1:] & ~seen[:, :-1]).sum(1)


def has_quick_form(system: StateSpace, gaps: Columns) -> bool:
    """Return whether the shapes allow the quick way. The states' shocks must have full rank too."""
    size = len(system.transition) + len(gaps)
    return system.observation_shocks is None and size <= LARGEST_UNROLLED


def log_likelihood(system: StateSpace, persistence: Array, table: Table, gaps: Columns) -> Array:
    """Return the log-likelihood. It is NaN if a persistent error has a gap that ``gaps`` omits."""
    value = _log_likelihood(gaps, _Inputs.of(system, persistence), table.T)
    return jnp.where(_omits_a_gap(persistence, table, gaps), jnp.nan, value)


def smoothed(system: StateSpace, persistence: Array, table: Table, gaps: Columns) -> Array:
    """Return the expected states given the whole table, of shape (periods, states)."""
    path = _solved(gaps, _Inputs.of(system, persistence), table.T, inverse=False).path
    states = path[:, : len(system.transition)]
    return jnp.where(_omits_a_gap(persistence, table, gaps), jnp.nan, states)


def _omits_a_gap(persistence: Array, table: Table, gaps: Columns) -> Array:
    others = ~np.isin(np.arange(len(persistence)), gaps)
    return jnp.any(others & (persistence != 0) & (_spells(~jnp.isnan(table).T) > 1))


class _Inputs(NamedTuple):
    intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    precision: Float[Array, "n n"]  # Of the states' shocks.
    first_mean: Float[Array, " n"]
    first_precision: Float[Array, "n n"]
    log_determinants: Float[Array, " 2"]  # Of the first covariance, and of the shocks'.
    level: Float[Array, " m"]
    design: Float[Array, "m n"]
    variance: Float[Array, " m"]
    persistence: Float[Array, " m"]

    @classmethod
    def of(cls, system: StateSpace, persistence: Array) -> "_Inputs":
        transition, noise = system.transition, system.state_noise()
        mean, covariance = system.initial_state()
        both = jnp.stack([matmul(matmul(transition, covariance), transition.T) + noise, noise])
        (first, later), determinants = jax.vmap(_inverse)(both)
        mean = system.state_intercept + matmul(transition, mean[:, None])[:, 0]
        states = system.state_intercept, transition, later, mean, first, jnp.log(determinants)
        series = system.observation_intercept, system.design, system.noise_std**2, persistence
        return cls(*states, *series)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    return solve_with_determinant(matrix, jnp.eye(len(matrix)))


@_inverse.defjvp
def _inverse_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple, tuple]:
    inverse, determinant = _inverse(*primals)
    slope = determinant * (inverse.T * tangents[0]).sum()
    return (inverse, determinant), (-matmul(matmul(inverse, tangents[0]), inverse), slope)


# From here on, dates lie on the last axis, where the processor's vector units can take them.


def _earlier(values: Array) -> Array:
    return jnp.pad(values[..., :-1], [(0, 0)] * (values.ndim - 1) + [(1, 0)])


def _later(values: Array) -> Array:
    return jnp.pad(values[..., 1:], [(0, 0)] * (values.ndim - 1) + [(0, 1)])


def _roles(gaps: Columns, data: Array) -> Float[Array, "3 m periods"]:
    """Ones where an error starts a spell, follows another error, and is followed by another."""
    counted = ~jnp.isnan(data) | np.isin(np.arange(len(data)), gaps)[:, None]
    linked = counted & _earlier(counted)
    return jax.lax.optimization_barrier(
        1.0 * jnp.stack([counted & ~linked, linked, _later(linked)])
    )


def _misfit(gaps: Columns, inputs: _Inputs, data: Array, unknowns: Array) -> Array:
    """Minus twice the log density of the unknowns and the data, without its terms in 2π."""
    (states, hidden), seen = jnp.split(unknowns, [len(inputs.transition)]), ~jnp.isnan(data)
    states = jnp.pad(states, ((1, 0), (0, 0)), constant_values=1)
    first = states[1:, :1] - inputs.first_mean[:, None]
    dynamics = jnp.column_stack([inputs.intercept, inputs.transition])
    shocks = states[1:, 1:] - times_shared(dynamics, states[:, :-1])
    total = (
        first * first.T * inputs.first_precision + jnp.inner(shocks, shocks) * inputs.precision
    ).sum()
    total += inputs.log_determinants @ np.array([1.0, shocks.shape[1]])

    fitted = times_shared(jnp.column_stack([inputs.level, inputs.design]), states)
    errors = jnp.where(seen, data - fitted, 0)
    if gaps:  # Where a series is seen, its unknown is a standard normal that touches nothing.
        shown = seen[np.array(gaps)]
        errors = errors.at[np.array(gaps)].add(jnp.where(shown, 0, hidden))
        total += jnp.where(shown, hidden**2, 0).sum()
    roles = _roles(gaps, data)[:2]
    surprises = jnp.stack([errors, errors - inputs.persistence[:, None] * _earlier(errors)])
    variances = jnp.stack([inputs.variance, inputs.variance * (1 - inputs.persistence**2)])
    ones = np.ones(data.shape[1])
    return (
        total
        + (((roles * surprises**2) @ ones) / variances + (roles @ ones) * jnp.log(variances)).sum()
    )


def _precision(gaps: Columns, inputs: _Inputs, data: Array) -> tuple[Array, Array]:
    """The blocks ``(t, t)`` and ``(t + 1, t)`` of ``Ω``, which is half the misfit's Hessian.

    Each is a sum of a few matrices, which count at some dates and not at others.
    """
    size, dates, extra = len(inputs.transition), np.arange(data.shape[1]), len(gaps)
    roles, slope = _roles(gaps, data), inputs.persistence
    later = 1 / (inputs.variance * (1 - slope**2))
    own, link = jnp.stack([1 / inputs.variance, later, slope**2 * later]), -slope * later

    whole = np.setdiff1d(np.arange(len(data)), gaps)
    products = inputs.design[whole, :, None] * inputs.design[whole, None]
    pull = matmul(inputs.precision, inputs.transition)
    dynamics = jnp.stack(
        [inputs.first_precision, inputs.precision, matmul(inputs.transition.T, pull)]
    )
    when = 1.0 * np.stack([dates == 0, dates > 0, dates < dates[-1]])

    def summed(weights: Array, of_states: Array, kinds: slice) -> Array:
        matrices = jnp.hstack([weights[:, whole, None, None] * products[None], of_states[:, None]])
        counts = jnp.hstack([roles[kinds][:, whole], when[kinds, None]])
        blocks = times_shared(matrices.reshape(-1, size**2).T, jax.lax.collapse(counts, 0, 2))
        blocks = blocks.reshape(size, size, -1)
        return jnp.pad(blocks, ((0, extra), (0, extra), (0, 0)))

    diagonal, below = summed(own, dynamics, slice(3)), summed(link[None], -pull[None], slice(2, 3))
    for unit, column in zip(np.eye(size + extra)[size:, :, None], gaps, strict=True):
        seen = ~jnp.isnan(data[column])[None]
        loading = jnp.where(seen, -jnp.pad(inputs.design[column], (0, extra))[:, None], unit)
        diagonal += ((own[None, :, column] @ roles[:, column]) * loading)[:, None] * loading[None]
        diagonal += (seen * unit)[:, None] * unit[None]
        below += (link[column] * _later(loading))[:, None] * loading[None]
    return diagonal, below


def _solved(gaps: Columns, inputs: _Inputs, data: Array, *, inverse: bool) -> tridiagonal.Solution:
    origin = jnp.zeros((len(inputs.transition) + len(gaps), data.shape[1]))
    right = -jax.grad(functools.partial(_misfit, gaps, inputs, data))(origin) / 2
    arrays = (jnp.moveaxis(each, -1, 0) for each in (*_precision(gaps, inputs, data), right))
    return tridiagonal.solve(*arrays, inverse=inverse)


def _density(gaps: Columns, inputs: _Inputs, data: Array, solved: tridiagonal.Solution) -> Array:
    constant = (~jnp.isnan(data)).sum() * np.log(2 * np.pi) + jnp.log(solved.determinants).sum()
    return -(_misfit(gaps, inputs, data, solved.path.T) + constant) / 2


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_likelihood(gaps: Columns, inputs: _Inputs, data: Array) -> Array:
    return _density(gaps, inputs, data, _solved(gaps, inputs, data, inverse=False))


@_log_likelihood.defjvp
def _log_likelihood_jvp(gaps: Columns, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The maximiser's own change adds nothing, and ``d log det Ω = tr(Ω⁻¹ dΩ)``."""
    solved = _solved(gaps, *primals, inverse=True)
    covariance, cross = (jnp.moveaxis(each, 0, -1) for each in jax.tree.leaves(solved[2:]))

    def parts(inputs: _Inputs, data: Array) -> tuple[Array, Array]:
        diagonal, below = _precision(gaps, inputs, data)
        trace = (covariance * diagonal).sum() + 2 * (cross * below).sum()
        return _density(gaps, inputs, data, solved), -trace / 2

    (value, _), slopes = jax.jvp(parts, primals, tangents)
    return value, slopes[0] + slopes[1]
