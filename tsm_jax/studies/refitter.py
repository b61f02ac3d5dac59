"""One way of estimating, applied to the samples of one simulator."""

import dataclasses
import functools
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.core.model import Model, observed_data
from tsm_jax.core.released import has_own_simulation, sample_like, solve
from tsm_jax.data.panel import Panel, from_table, to_table
from tsm_jax.errors import InputError
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.inference.problems import Points, Problems, Start
from tsm_jax.inference.specification import specify
from tsm_jax.runtime.devices import on_cpu
from tsm_jax.runtime.execution import Execution
from tsm_jax.runtime.executor import map_devices, over_lanes, take_rows
from tsm_jax.runtime.store import fingerprint
from tsm_jax.studies.job import Failure, Progress
from tsm_jax.studies.refit_options import Refit, Refitted
from tsm_jax.studies.searches import Tables
from tsm_jax.studies.simulator import Simulator
from tsm_jax.studies.statistic_job import Keyed, trace_statistic
from tsm_jax.studies.statistics import column_names, to_row

Columns = dict[str, Float[np.ndarray, " rows"]]
Outcomes = Int[np.ndarray, " rows"]

_SECOND_SAMPLE = 2**31 - 1  # Folded into a replication's key. No simulation splits it that often.


@dataclasses.dataclass(frozen=True, eq=False)
class Refitter:
    """``first`` is the simulator's first sample, or one of the same layout."""

    refit: Refit
    simulator: Simulator
    first: Panel

    @property
    def _model(self) -> Model:
        return self.simulator.model if self.refit.model is None else self.refit.model

    @functools.cached_property
    def _is_akin(self) -> bool:
        """Whether a parameter of the estimated model means what the true one of that name does."""
        own, true = self._model, self.simulator.model
        related = isinstance(own, type(true)) or isinstance(true, type(own))
        return own is true or (related and fingerprint(own.settings) == fingerprint(true.settings))

    @functools.cached_property
    def _whole(self) -> Panel:
        """A blank sample as the estimated model sees it, with the dates that are held out."""
        data = self.estimation.data
        blank = np.zeros((data.periods + self.refit.holdout, len(data.maturities)))
        series = dict.fromkeys(data.series, blank[:, 0])
        return _blank(data.with_rates(blank, data.maturities, series=series))

    @functools.cached_property
    def estimation(self) -> Estimation:
        """A checked request, whose data give only a layout."""
        refit, true, data = self.refit, self.simulator.model, self.first
        if not self._is_akin:
            data = self.simulator.simulate(0)
            data = observed_data(self._model, data) if refit.holdout else data
        if refit.holdout:
            if refit.holdout > data.periods - 2:
                raise InputError(f"A holdout of {refit.holdout:,} leaves too few dates to fit.")
            data = data.select(end=data.dates[-1 - refit.holdout])
        chosen = specify(self._model, data, adapt=not self._is_akin, **refit.fit_options)
        objective, observed, *_ = chosen
        if not self._is_akin:
            if objective.model.settings and not objective.estimator.searches:
                raise InputError(
                    f"{type(self._model).__name__} takes its factors from each sample, and a study "
                    "would keep those of the first. To estimate it on another model's samples, "
                    "call fit on each."
                )
            with on_cpu():
                pilot = Estimation(*chosen, self._model.default_starts).run(Execution())
            return Estimation(pilot.objective_function, observed)
        added = objective.model.params.keys() - true.params.keys()
        if zeros := {name: 0.0 for name in added if name.endswith("error_persistence")}:
            objective = dataclasses.replace(objective, model=objective.model.replace(zeros))
        # The true model stands in for a first step.
        return Estimation(objective.estimator.reweighted(objective, true, observed), observed)

    @functools.cached_property
    def truth(self) -> dict[str, float]:
        """The true value of each estimate, or NaN if it has none."""
        objective, true = self.estimation.objective, self.simulator.model.params

        def true_value(name: str, own: Array) -> Any:
            if self._is_akin and name in true and true[name].shape == own.shape:
                return true[name]
            attached = self.refit.model is None and name not in type(self._model).declarations()
            of_errors = attached or name.endswith("error_persistence")
            return own if self._is_akin and of_errors else np.full(own.shape, np.nan)

        values = {name: true_value(name, own) for name, own in objective.model.params.items()}
        return dict(zip(objective.labels, np.asarray(objective.flatten(values)), strict=True))

    @functools.cached_property
    def _statistic(self) -> tuple[Keyed | None, list[str]]:
        """The user's statistic and the names of its values."""
        if (statistic := self.refit.statistic) is None:
            return None, []
        names: list[str] = []

        def one(*given: Any) -> Array:
            names[:] = column_names(value := statistic(_refitted(*given)))
            return to_row(value)

        blank, table = np.zeros(len(self.truth)), to_table(self._whole)
        shared = self.estimation.objective, self.estimation.data, self.simulator.model
        return Keyed(trace_statistic(one, *shared, blank, blank, table).digest, statistic), names

    @property
    def other_columns(self) -> list[str]:
        """Those that follow the estimates, their standard errors and their coverage."""
        own = self._statistic[1]
        second = [f"bootstrap[{name}]" for name in (*self.truth, *own)] * self.refit.warp_speed
        return [*self.estimation.objective.estimator.tests, *own, *second]

    def model_code(self) -> list[str]:
        """Digests of a user's models: how one simulates, and how the other is estimated."""
        if self.refit.model is None:
            return self.simulator.code(self.estimation.data)
        estimated = dataclasses.replace(self.simulator, model=self.estimation.objective.model)
        return self.simulator.code() + estimated.code(self.estimation.data)

    def statistic_code(self) -> str | None:
        return keyed.digest if (keyed := self._statistic[0]) else None

    def compute(self, indices: Outcomes, on_progress: Progress) -> tuple[Columns, Outcomes]:
        """Return the columns of these replications, and why each failed, if it did."""
        objective, labels = self.estimation.objective, [*self.truth]
        truth, own = np.array([*self.truth.values()]), objective.flatten(objective.model.params)
        start = np.where(np.isnan(truth), own, truth)[None]
        estimates, errors, columns, outcomes = self._fit(self._tables(indices), start, on_progress)
        width = NormalDist().inv_cdf(tail_probabilities(self.refit.level)[1]) * errors
        covered = np.where(np.isnan(errors + truth), np.nan, np.abs(estimates - truth) <= width)
        columns |= _named("{}", labels, estimates) | _named("std_error[{}]", labels, errors)
        columns |= _named("covered[{}]", labels, covered)
        if self.refit.warp_speed:
            # A failed refit's place is kept by one that can be simulated, and its result dropped.
            failed = np.isnan(estimates).any(1)
            truths = np.where(failed[:, None], start, estimates)
            shared = objective, self._whole, self.simulator.key
            tables = self._map(_second_samples, *shared, rows=(indices, truths))
            again, _, values, later = self._fit(tables, truths, lambda _: None, truths)
            values |= _named("{}", labels, again - truths)
            for name in (*labels, *self._statistic[1]):
                columns[f"bootstrap[{name}]"] = np.where(failed, np.nan, values[name])
            outcomes = np.where((outcomes == 0) & (later != 0), Failure.SECOND_REFIT, outcomes)
        return columns, outcomes

    def _tables(self, indices: Outcomes) -> Tables:
        if self._is_akin:
            return self.simulator.tables(indices, self._whole)
        # A model may choose or derive its rates in NumPy, so it is asked one sample at a time.
        model, tables = self._model, self.simulator.tables(indices, _blank(self.first))

        def seen(table: Any) -> Array:
            sample = from_table(self.first, table)
            series = sample.series | (own := observed_data(model, sample)).series
            return to_table(own.with_series({name: series[name] for name in self._whole.series}))

        with on_cpu():
            return np.stack([seen(table) for table in tables])

    def _fit(
        self, tables: Tables, starts: Points, on_progress: Progress, truths: Points | None = None
    ) -> tuple[Points, Points, Columns, Outcomes]:
        """The estimates, their standard errors, any tests and statistics, and the outcomes."""
        estimation, count = self.estimation, len(tables)
        objective, data, size = estimation.objective, estimation.data, starts.shape[1]
        problems = Problems(objective, data).of_samples(tables[:, : data.periods])
        estimator = objective.estimator

        def start() -> Start:
            points = take_rows(problems.enter(starts), np.arange(count) % len(starts))
            return problems.start_at(*points)

        limits: Any = {"tolerance": estimation.tolerance, "max_steps": estimation.max_steps}
        maxima = estimator.refit(problems, start, on_progress=on_progress, **limits)
        converged = maxima.outcome == Outcome.CONVERGED
        estimates = np.where(converged[:, None], maxima.evaluation.estimates, np.nan)
        figures = np.full((count, size + len(estimator.tests)), np.nan)
        if converged.any():
            reached = problems.rows(converged), take_rows(maxima, converged)
            figures[converged] = estimator.std_errors(*reached, self.refit.level)
        errors, tests = np.hsplit(figures, [size])
        lacking = converged & np.isnan(errors).any(1)
        outcomes = np.where(lacking, Failure.NO_STD_ERROR, maxima.outcome)
        columns, (keyed, names) = _named("{}", estimator.tests, tests), self._statistic
        if keyed:
            rows = np.where(converged[:, None], estimates, starts), errors, tables, truths
            values = self._map(_statistics, keyed, objective, data, self.simulator.model, rows=rows)
            known = np.isfinite(values) & converged[:, None]
            columns |= _named("{}", names, np.where(known, values, np.nan))
            undefined = (outcomes == 0) & ~known.all(1)
            outcomes = np.where(undefined, Failure.UNDEFINED_STATISTIC, outcomes)
        return estimates, errors, columns, outcomes

    def _map(self, function: Any, *shared: Any, rows: tuple) -> np.ndarray:
        sizes: Any = {"by_row": (len(shared),), "lanes": self._model.cpu_lanes}
        return map_devices(function, *shared, rows, **sizes)


def _blank(sample: Panel) -> Panel:
    return jax.tree.map(np.zeros_like, sample)


def _named(pattern: str, names: Any, values: Points) -> Columns:
    return dict(zip(map(pattern.format, names), values.T, strict=True))


def _refitted(
    objective: Objective, like: Panel, truth: Model, estimates: Array, errors: Array, table: Array
) -> Refitted:
    sample, future = from_table(like, table[: like.periods]), table[like.periods :]
    model, yields = objective.to_model(estimates), future[:, : len(like.maturities)]
    return Refitted(model, objective.unflatten(errors), truth, sample, yields)


@eqx.filter_jit
def _statistics(keyed: Keyed, objective: Objective, like: Panel, true: Model, rows: tuple) -> Array:
    def one(estimates: Array, errors: Array, table: Array, own_truth: Array | None) -> Array:
        truth = true if own_truth is None else objective.to_model(own_truth)
        return to_row(keyed.statistic(_refitted(objective, like, truth, estimates, errors, table)))

    return over_lanes(one, *rows)


@eqx.filter_jit
def _second_samples(objective: Objective, like: Panel, key: Array, rows: tuple) -> Array:
    def one(index: Array, estimates: Array) -> Array:
        model = objective.to_model(estimates)
        own = jax.random.fold_in(jax.random.fold_in(key, index), _SECOND_SAMPLE)
        equilibrium = None if has_own_simulation(model) else solve(model)
        return to_table(sample_like(model, equilibrium, own, like))

    return over_lanes(one, *rows)
