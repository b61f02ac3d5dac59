"""One objective on many samples or points, and the compiled programs that evaluate it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.padding import with_empty_dates
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.panel import Panel, from_table, to_table
from tsm_jax.inference import quasi_newton
from tsm_jax.inference.any_maturities import Loosened, at_years
from tsm_jax.inference.directions import Penalty
from tsm_jax.inference.objective import Evaluation, Objective
from tsm_jax.inference.quasi_newton import SearchState, Trial
from tsm_jax.runtime.devices import on_accelerator
from tsm_jax.runtime.executor import (
    map_devices,
    map_lanes,
    map_tasks,
    meanwhile,
    over_lanes,
    take_rows,
)
from tsm_jax.runtime.program_cache import CachedProgram, brief_program, cached_filter_jit

Points = Float[np.ndarray, "rows p"]
Matrices = Float[np.ndarray, "rows p p"]
Start = tuple[Points, Any, Matrices]  # Search points, warm starts and bases.

_DIFFERENCE = 1e-4  # The step for a rough Hessian, in free coordinates.
_FINE_DIFFERENCE = 1e-3  # The step for a precise Hessian, in standard errors.


class Problems(NamedTuple):
    """One objective, with the data's values (see ``to_table``) and its constants for each row.

    Where those are None, every row has the values of ``data`` and the objective's own constants.
    """

    objective: Objective
    data: Panel
    tables: Float[np.ndarray, "rows periods columns"] | None = None
    constants: dict[str, np.ndarray] | None = None
    cpu_lanes: int | None = None  # In place of the model's.
    nearby: bool = False  # Whether these are refits, which may anticipate soft bounds.

    def rows(self, rows: Any) -> "Problems":
        tables, constants = take_rows((self.tables, self.constants), rows)
        return self._replace(tables=tables, constants=constants)

    def of_samples(self, tables: Float[np.ndarray, "rows periods columns"]) -> "Problems":
        """Return a problem for each sample, whose constants are taken from that sample."""
        constants = None
        if self.objective.constants:
            data = self.objective.padded(self.data)
            longer = with_empty_dates(tables, data.periods, axis=1)
            constants = self._map(_constants, self.objective, data, longer, by_row=(2,))
        return self._replace(tables=tables, constants=constants)

    def without_bounds(self) -> "Problems":
        return self._replace(objective=dataclasses.replace(self.objective, penalty_weight=0.0))

    @property
    def lanes(self) -> int:
        """The number of rows that one CPU device takes in one call."""
        return self.cpu_lanes or self.objective.model.cpu_lanes

    def _map(self, function: Callable[..., Any], *arguments: Any, by_row: tuple[int, ...]) -> Any:
        return map_devices(function, *arguments, by_row=by_row, lanes=self.lanes)

    def enter(self, estimates: Points) -> tuple[Points, Any]:
        """Return the search point and the warm start of each row, from a cold solve."""
        program = _program_to_enter(self.objective)
        return self._map(program, self.objective, estimates, by_row=(1,))[:2]

    def start_at(self, points: Points, warm_starts: Any) -> Start:
        """Return what searches from these points need, with directions from a rough Hessian."""
        return points, warm_starts, whitening_basis(self.rough_curvature(points, warm_starts))

    def compile(self, estimates: Points) -> None:
        """Compile ``advance``, and beside it the shorter programs that a fit needs."""

        def others() -> None:
            self.enter(one)
            # Only a fit has a plain objective, and it confirms its likelihood at the end.
            if type(objective) is Objective and not (self.constants or objective.targets):
                own_log_likelihoods(objective, self.data, [self.data.periods])

        def blank(block: Points) -> tuple[Points, Any]:
            shapes = _program_to_enter(self.objective).eval_shape(self.objective, block)[:2]
            return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

        objective, one = self.objective, estimates[:1]
        point, warm_start = map_lanes(blank, one, lanes=self.lanes)
        states = self.begin(point, warm_start, np.zeros(one.shape + one.shape[1:]))
        with meanwhile(others):
            self.advance(states, 0, 0.0)

    def begin(self, points: Points, warm_starts: Any, bases: Matrices) -> SearchState:
        start = partial(_begin, self.objective.reparameterisation)
        return map_lanes(start, points, warm_starts, bases, lanes=self.lanes)

    def advance(self, states: SearchState, steps: int, tolerance: float) -> SearchState:
        def for_all(common: Any) -> np.ndarray:
            return np.broadcast_to(common, (len(states.point), *common.shape))

        objective, data = self.objective, self.objective.padded(self.data)
        weight = objective.penalty_weight * (self.data.periods / data.periods)
        loose = Loosened.of(dataclasses.replace(objective, penalty_weight=weight), data)
        tables = (
            for_all(loose.widened(np.asarray(to_table(data))))
            if self.tables is None
            else loose.widened(with_empty_dates(self.tables, data.periods, axis=1))
        )
        constants = self.constants or jax.tree.map(for_all, self.objective.constants)
        settings = map(np.asarray, (steps, tolerance, self.nearby))  # Arrays share one program.
        return self._map(_advance, loose, states, (tables, constants), *settings, by_row=(1, 2))

    def evaluate(self, points: Points, warm_starts: Any) -> SearchState:
        """The value and gradient at each point; −inf and NaN where it is invalid."""
        bases = np.zeros(points.shape + points.shape[1:])
        return self.advance(self.begin(points, warm_starts, bases), 1, 0.0)

    def curvature(
        self, points: Points, warm_starts: Any, directions: Matrices
    ) -> tuple[Matrices, Matrices]:
        """Minus the Hessian, and the Jacobian of the estimates and slacks, in search coordinates.

        Both are central differences along each column of ``directions``. Differencing the exact
        gradient gives about six digits, and spares a second, longer compilation.
        """
        count, size = points.shape
        moves = directions.mT[:, None] * np.array([1.0, -1.0])[:, None, None]
        rows = np.repeat(np.arange(count), 2 * size)
        around = (points[:, None, None] + moves).reshape(-1, size)
        states = self.rows(rows).evaluate(around, take_rows(warm_starts, rows))
        inverse = np.linalg.inv(directions)

        def changes(values: Any) -> Matrices:
            ahead, behind = values.reshape(count, 2, size, -1).swapaxes(0, 1)
            return (ahead - behind) / 2

        projected = -changes(states.gradient) @ directions
        curvature = inverse.mT @ (projected + projected.mT) @ inverse / 2
        return curvature, changes(
            np.hstack([states.extra.estimates, states.extra.slack])
        ).mT @ inverse

    def rough_curvature(self, points: Points, warm_starts: Any) -> Matrices:
        directions = np.tile(_DIFFERENCE * np.eye(points.shape[1]), (len(points), 1, 1))
        return self.curvature(points, warm_starts, directions)[0]

    def fine_curvature(self, points: Points, warm_starts: Any) -> tuple[Matrices, Matrices]:
        """Return ``curvature`` with steps that are in proportion to the standard errors."""
        basis = whitening_basis(self.rough_curvature(points, warm_starts))
        return self.curvature(points, warm_starts, _FINE_DIFFERENCE * basis)


def equilibrium_of(objective: Objective, model: Model) -> Equilibrium:
    """Return ``model.solve()``, for a model that differs from the objective's only in values."""
    if not shares_its_solve(objective):
        return model.solve()
    estimates = np.asarray(objective.flatten(model.params))[None]
    return equilibria_at(dataclasses.replace(objective, model=model), estimates)[0]


def equilibria_at(objective: Objective, estimates: Points) -> list[Equilibrium]:
    """Return the equilibrium of each row. Where it can, it uses the searches' compiled solve."""
    if not shares_its_solve(objective):
        return map_tasks(partial(_solve, objective), list(estimates))
    lanes = objective.model.cpu_lanes
    solved = map_devices(_enter_and_keep, objective, estimates, by_row=(1,), lanes=lanes)[2]
    return [jax.device_put(take_rows(solved, row)) for row in range(len(estimates))]


def own_log_likelihoods(objective: Objective, data: Panel, lengths: Any) -> np.ndarray:
    """Return the log-likelihood of the objective's model on the data's first ``lengths`` dates.

    It comes from a cold ``solve``, and so owes nothing to a search's coordinates, warm starts or
    promises of gaps. A user's own solution gets no padding either, which it may have wrongly
    promised to ignore.
    """
    solved = None
    if released.keeps_our_solution(objective.model):
        solved, data = equilibrium_of(objective, objective.model), objective.padded(data)
    plain = dataclasses.replace(objective, gaps=None)
    return np.asarray(_on_first_dates(plain, solved, data, np.asarray(lengths)))


def whitening_basis(curvature: Matrices) -> Matrices:
    """Return search directions as columns, each one standard error long.

    Where the objective is flat, a column's length is capped at one unit of the free coordinates.
    """
    known = np.isfinite(curvature).all((-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(known, curvature, 100 * np.eye(curvature.shape[-1])))
    return vectors / np.sqrt(np.maximum(np.abs(values), 1))[..., None, :]


@brief_program
@partial(jax.vmap, in_axes=(None, 0, 0, 0))
def _begin(chart: Reparameterisation, point: Array, warm_start: Any, basis: Array) -> SearchState:
    bounds = len(chart.soft_bounds)
    blanks = (jnp.full(shape, jnp.nan, float) for shape in (point.shape, (), (), (bounds,)))
    return quasi_newton.begin(
        point, Evaluation(warm_start, *blanks), basis, bounds * chart.anticipates_bounds
    )


@CachedProgram
def _enter(objective: Objective, estimates: Float[Array, "lanes p"]) -> tuple[Array, Any]:
    return over_lanes(objective.enter, estimates)


@CachedProgram
def _enter_and_keep(objective: Objective, estimates: Float[Array, "lanes p"]) -> tuple:
    points, equilibria = over_lanes(objective.solve_at, estimates)
    return points, equilibria.warm_start, equilibria


@partial(CachedProgram, brief=True)
def _on_first_dates(
    objective: Objective, solved: Equilibrium | None, data: Panel, lengths: Array
) -> Array:
    equilibrium = released.solve(objective.model) if solved is None else solved

    def one(length: Array) -> Array:
        table = jnp.where(jnp.arange(data.periods)[:, None] < length, to_table(data), jnp.nan)
        return objective.log_likelihood(objective.model, equilibrium, from_table(data, table))

    return jax.lax.map(one, lengths)


@cached_filter_jit
def _solve(objective: Objective, estimates: Array) -> Equilibrium:
    return objective.to_model(estimates).solve()


def _program_to_enter(objective: Objective) -> CachedProgram:
    return _enter_and_keep if shares_its_solve(objective) else _enter


def shares_its_solve(objective: Objective) -> bool:
    """Return whether the search's compiled solve can also give the fit its equilibrium.

    A user's equilibrium need not hold only arrays, and a GPU's blocks would hold too many of them.
    """
    ours = released.keeps_our_solution(objective.model)
    return ours and objective.estimator.searches and not on_accelerator()


@CachedProgram
def _constants(objective: Objective, data: Panel, tables: Array) -> dict[str, Array]:
    return over_lanes(lambda table: objective.constants_for(from_table(data, table)), tables)


@CachedProgram
def _advance(
    loose: Loosened,
    states: SearchState,
    samples: tuple[Array, dict[str, Array]],
    steps: Array,
    tolerance: Array,
    nearby: Array,
) -> SearchState:
    objective, data = loose.objective, at_years(loose.like, loose.years)

    def run(state: SearchState, table: Array, constants: dict[str, Array]) -> SearchState:
        own = dataclasses.replace(objective, constants=constants)

        def step(state: SearchState) -> SearchState:
            trial = partial(_trial, own, from_table(data, table), nearby, state)
            return quasi_newton.step(trial, state, tolerance)

        last = state.evaluations + steps
        return jax.lax.while_loop(
            lambda state: ~state.finished & jnp.less(state.evaluations, last), step, state
        )

    return over_lanes(run, states, *samples)


def _trial(
    objective: Objective, data: Panel, nearby: Array, state: SearchState, point: Array
) -> Trial:
    """The objective and its gradient, and the slacks' slopes if the search has a use for them."""
    warm_start = state.extra.warm_start
    if state.penalty is None:
        evaluate = jax.value_and_grad(objective.evaluate, has_aux=True)
        (value, found), gradient = evaluate(point, warm_start, data)
        return Trial(value, gradient, found)

    # With a scale of zero, the search is plain L-BFGS.
    scale = jnp.where(nearby, jnp.sqrt(objective.penalty_weight * data.periods), 0)

    def stacked(point: Array) -> tuple[Array, tuple]:
        value, found = objective.evaluate(point, warm_start, data)
        return jnp.append(value, scale * found.slack), (value, found)

    slopes, (value, found) = jax.jacrev(stacked, has_aux=True)(point)
    return Trial(value, slopes[0], found, Penalty(scale * found.slack, slopes[1:]))
