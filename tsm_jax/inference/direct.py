"""Estimates that a model computes from a sample without a search, for many samples at once."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.data.panel import Panel, from_table, to_table
from tsm_jax.errors import SolveError
from tsm_jax.inference.estimator import Estimate, Estimator, Search, registered
from tsm_jax.inference.objective import Evaluation, Objective, Point, Scalar
from tsm_jax.inference.optimiser import Maxima, Outcome
from tsm_jax.inference.problems import Points, Problems
from tsm_jax.inference.uncertainty import Assessment, newey_west
from tsm_jax.runtime.executor import map_devices, over_lanes
from tsm_jax.runtime.program_cache import CachedProgram


@registered
@dataclasses.dataclass(frozen=True)
class Regressions(Estimator):
    """A model's own ``estimate``. Its results have the form of searches whose objective is NaN."""

    name = "regression"
    title = "Regressions"
    searches = False

    def criterion(
        self, objective: Objective, model: Model, equilibrium: Equilibrium, data: Panel
    ) -> Scalar:
        return jnp.where(equilibrium.ok & model.is_valid(), 0.0, jnp.nan)

    def estimate(self, objective: Objective, data: Panel, search: Search) -> Estimate:
        tables = np.asarray(to_table(data))[None]
        maxima = self.refit(Problems(objective, data, tables))
        if maxima.outcome[0] != Outcome.CONVERGED:
            raise SolveError(
                "The regressions have no finite, valid estimate. The yields may vary in fewer "
                "directions than there are factors: use fewer factors."
            )
        covariance = np.asarray(_covariances(objective, data, tables))[0]
        return objective, maxima, Assessment(covariance, covariance, covariance, (), {}, [])

    def refit(self, problems: Problems, *unused: Any, **settings: Any) -> Maxima:
        """It needs no start. The windows of a backtest each have a model with its own settings."""
        rows = problems.tables, (problems.constants or {}).get("window_model")
        arguments = problems.objective, problems.data, rows
        estimates, valid = map_devices(_estimates, *arguments, by_row=(2,), lanes=problems.lanes)
        count = len(estimates)
        none, zeros = np.full(count, np.nan), np.zeros(count)
        found = Evaluation._make((None, estimates, none, zeros, np.zeros((count, 0))))
        outcome = np.where(valid, Outcome.CONVERGED, Outcome.NO_ESTIMATE)
        return Maxima(estimates, none, zeros, found, outcome, np.ones(count, int))

    def code(self, model: Model, data: Panel) -> Any:
        return model.estimate(data, jnp.ones(data.periods)).params

    def std_errors(self, problems: Problems, maxima: Maxima, level: float) -> Points:
        arguments = problems.objective, problems.data, problems.tables
        covariances = map_devices(_covariances, *arguments, by_row=(2,), lanes=1)
        return np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))


@CachedProgram
def _estimates(objective: Objective, like: Panel, rows: tuple) -> tuple[Array, Array]:
    def one(table: Array, own: Model | None) -> tuple[Point, Array]:
        start = objective.model if own is None else own
        model = start.estimate(from_table(like, table), jnp.ones(like.periods))
        valid = model.is_valid() & released.solve(model).ok & ~jnp.isinf(table).any()
        return objective.flatten(model.params), valid

    return over_lanes(one, *rows)


@CachedProgram
def _covariances(objective: Objective, like: Panel, tables: Array) -> Float[Array, "lanes p p"]:
    """The infinitesimal jackknife, with Newey and West's (1987) weights on nearby dates.

    An estimate's derivative in a date's weight is that date's influence. For one regression and no
    lags this gives White's errors, and for several steps it carries each one's error into the next.
    """
    lags = int(4 * (like.periods / 100) ** (2 / 9))

    def one(table: Array) -> Array:
        def weighted(weights: Array) -> Point:
            model = objective.model.estimate(from_table(like, table), weights)
            return objective.flatten(model.params)

        return newey_west(jax.jacrev(weighted)(jnp.ones(like.periods)), lags)

    return over_lanes(one, tables)
