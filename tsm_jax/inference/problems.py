"""One objective on many samples or points, and the compiled programs that evaluate it."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
from tsm_jax.numerics.refilling import run_in_turn
from tsm_jax.runtime.batching import ACCELERATOR_ROUNDS, searches_at_once
from tsm_jax.runtime.devices import on_accelerator
from tsm_jax.runtime.executor import (
    map_devices,
    map_lanes,
    map_tasks,
    meanwhile,
    over_lanes,
    put_rows,
    take_rows,
)
from tsm_jax.runtime.program_cache import CachedProgram, brief_program, cached_filter_jit

Points = Float[np.ndarray, "rows p"]
Matrices = Float[np.ndarray, "rows p p"]
Start = tuple[Points, Any, Matrices]  # Search points, warm starts and bases.

_STEPS_A_CALL = 6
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

    @property
    def at_once(self) -> int:
        """The number of searches that keeps every device busy, and fits in memory."""
        size = len(self.objective.labels)
        search_bytes = to_table(self.data).nbytes + 8 * size * (5 * size + 16)
        return searches_at_once(self.lanes, search_bytes)

    def _map(self, function: Callable[..., Any], *arguments: Any, **layout: Any) -> Any:
        return map_devices(function, *arguments, lanes=self.lanes, **layout)

    def enter(self, estimates: Points) -> tuple[Points, Any]:
        """Return the search point and the warm start of each row, from a cold solve."""
        program = _program_to_enter(self.objective)
        return self._map(program, self.objective, estimates, by_row=(1,))[:2]

    def start_at(self, points: Points, warm_starts: Any) -> Start:
        """Return what searches from these points need, with directions from a rough Hessian."""
        return points, warm_starts, whitening_basis(self.rough_curvature(points, warm_starts))

    def compile(self, estimates: Points) -> None:
        """Compile the search, and beside it the shorter programs that a fit needs."""

        def others() -> None:
            self.enter(one)
            # Only a fit has a plain objective and no samples, and it confirms its likelihood.
            if type(objective) is Objective and self.tables is None and not objective.targets:
                own_log_likelihoods(objective, self.data, [self.data.periods])

        def blank(block: Points) -> tuple[Points, Any]:
            shapes = _program_to_enter(self.objective).eval_shape(self.objective, block)[:2]
            return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

        objective, one = self.objective, estimates[:1]
        point, warm_start = map_lanes(blank, one, lanes=self.lanes)
        with meanwhile(others):
            self.evaluate(point, warm_start)

    def evaluate(self, points: Points, warm_starts: Any) -> SearchState:
        """The value and gradient at each point; −inf and NaN where it is invalid."""
        start = points, warm_starts, np.zeros(points.shape + points.shape[1:])
        return self.search(start, np.ones(len(points), int), 0.0, steps=1)

    def search(
        self,
        start: Start,
        budget: Int[np.ndarray, " rows"],
        tolerance: float,
        *,
        steps: int = _STEPS_A_CALL,
        on_progress: Callable[[int], None] = lambda converged: None,
    ) -> SearchState:
        """Return each search once it has finished, or has used its ``budget`` of evaluations.

        A CPU takes ``steps`` in each call, and finished searches drop out between calls. Those
        transfers would cost an accelerator more than the steps, so it refills its own lanes.
        """
        loose, samples = self._loosened(len(budget))
        settings = np.asarray(tolerance), np.asarray(self.nearby)  # Arrays share one program.
        if on_accelerator():
            rows = start, samples, -(-budget // steps) * steps, np.arange(len(budget))
            layout = {"by_row": (1,), "parts": ACCELERATOR_ROUNDS}
            return self._map(_search_in_turn, loose, rows, *settings, **layout)
        begin = partial(_begin, self.objective.reparameterisation)
        states = map_lanes(begin, *start, lanes=self.lanes)
        while (active := np.flatnonzero(~states.finished & (states.evaluations < budget))).size:
            arguments = loose, *take_rows((states, samples), active), np.asarray(steps), *settings
            put_rows(states, active, self._map(_advance, *arguments, by_row=(1, 2)))
            on_progress(int((states.distance <= tolerance).sum()))
        return states

    def _loosened(self, count: int) -> tuple[Loosened, tuple]:
        """The objective on padded data, and each row's table and constants."""

        def for_all(common: Any) -> np.ndarray:
            return np.broadcast_to(common, (count, *common.shape))

        objective, data = self.objective, self.objective.padded(self.data)
        weight = objective.penalty_weight * (self.data.periods / data.periods)
        loose = Loosened.of(dataclasses.replace(objective, penalty_weight=weight), data)
        tables = (
            for_all(loose.widened(np.asarray(to_table(data))))
            if self.tables is None
            else loose.widened(with_empty_dates(self.tables, data.periods, axis=1))
        )
        return loose, (tables, self.constants or jax.tree.map(for_all, objective.constants))

    def curvature(
        self, points: Points, warm_starts: Any, directions: Matrices
    ) -> tuple[Matrices, Matrices]:
        """Minus the Hessian, and the Jacobian of the estimates and slacks, in search coordinates.

        Both are central differences along each column of ``directions``. Differencing the exact
        gradient gives about six digits, and spares a second, longer compilation.
        """
        count, size = points.shape
        if count > (most := max(1, self.at_once // (2 * size))):  # Each difference copies a sample.
            parts = [
                self.rows(rows).curvature(*take_rows((points, warm_starts, directions), rows))
                for rows in (slice(first, first + most) for first in range(0, count, most))
            ]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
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


def _first(chart: Reparameterisation, point: Array, warm_start: Any, basis: Array) -> SearchState:
    bounds = len(chart.soft_bounds)
    blanks = (jnp.full(shape, jnp.nan, float) for shape in (point.shape, (), (), (bounds,)))
    return quasi_newton.begin(
        point, Evaluation(warm_start, *blanks), basis, bounds * chart.anticipates_bounds
    )


@brief_program
def _begin(chart: Reparameterisation, *start: Any) -> SearchState:
    return jax.vmap(partial(_first, chart))(*start)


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
    def run(state: SearchState, sample: tuple) -> SearchState:
        last = state.evaluations + steps
        return jax.lax.while_loop(
            lambda state: ~state.finished & jnp.less(state.evaluations, last),
            _stepper(loose, sample, tolerance, nearby),
            state,
        )

    return over_lanes(run, states, samples)


@CachedProgram
def _search_in_turn(loose: Loosened, rows: tuple, tolerance: Array, nearby: Array) -> SearchState:
    """Whole searches. A row has a start, a sample, a budget, and a number that padding repeats."""

    def begin(row: tuple) -> SearchState:
        return _first(loose.objective.reparameterisation, *row[0])

    def step(state: SearchState, row: tuple) -> tuple[SearchState, Array]:
        state = _stepper(loose, row[1], tolerance, nearby)(state)
        return state, state.finished | (state.evaluations >= row[2])

    def keep(states: Any) -> SearchState:
        return states._replace(basis=None, memory=None, penalty=None)

    wanted = jnp.diff(rows[3], prepend=-1) > 0
    return run_in_turn(begin, step, keep, rows, wanted, max(1, len(wanted) // ACCELERATOR_ROUNDS))


def _stepper(loose: Loosened, sample: tuple, tolerance: Array, nearby: Array) -> Callable:
    """The function that takes a search on this table and these constants one step further."""
    objective = dataclasses.replace(loose.objective, constants=sample[1])
    data = at_years(loose.like, loose.years)

    def step(state: SearchState) -> SearchState:
        trial = partial(_trial, objective, from_table(data, sample[0]), nearby, state)
        return quasi_newton.step(trial, state, tolerance)

    return step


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
