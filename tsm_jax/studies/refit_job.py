"""A study that estimates the model on each of its own samples."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any, cast

import jax
import numpy as np

from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.data.panel import Panel
from tsm_jax.inference import direct, matching
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.objective import Kind
from tsm_jax.inference.optimiser import Maxima, Outcome, maximise_nearby
from tsm_jax.inference.problems import Problems, whitening_basis
from tsm_jax.inference.result import tail_probabilities
from tsm_jax.inference.specification import Anchors, PresetName, specify
from tsm_jax.inference.storage import describe_additions
from tsm_jax.inference.uncertainty import std_errors
from tsm_jax.priors import Prior
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.store import Record
from tsm_jax.studies.grid import GridJob
from tsm_jax.studies.job import MODEL_CODE, Failure, Progress, Rows, Span
from tsm_jax.studies.searches import refits_at_once


@dataclasses.dataclass(frozen=True, kw_only=True)
class Refit:
    """Options for a Monte Carlo study that estimates the model on each simulated sample.

    Pass it to ``monte_carlo`` in place of ``"refit"``. Each sample gets one search, which starts at
    the true parameters. The study's columns are the estimates, then ``std_error[name]`` and
    ``covered[name]`` for each, and ``MonteCarlo.accuracy`` summarises them.

    Args:
        fixed: The parameters to hold at their true values, as for ``fit``.
        free: The parameters to estimate, although the model fixes them by default.
        objective: The objective, as for ``fit``.
        priors: Replacements for the model's default priors.
        preset: The preset, as for ``fit``.
        anchors: Priors on what the model implies, as for ``fit``.
        moments: The moments to match, as for ``fit``. They add the columns ``j_statistic``, and
            ``j_rejects`` for a test of size ``1 − level``.
        level: The confidence level of the intervals ``estimate ± z · std_error``, whose coverage is
            measured.
        errors: The kind of pricing errors to estimate, as for ``fit``. The samples always have the
            model's own, so independent ones have a true persistence of zero.
    """

    fixed: Iterable[str] | str = ()
    free: Iterable[str] | str = ()
    objective: Kind | None = None
    priors: Mapping[str, Prior] | None = None
    preset: PresetName = "paper"
    anchors: Anchors = ()
    moments: Any = None
    level: float = 0.95
    errors: ErrorKind | None = None

    def __post_init__(self) -> None:
        tail_probabilities(self.level)
        for name in ("fixed", "free", "anchors"):  # Each point of a grid reads them again.
            names = getattr(self, name)
            if isinstance(names, Iterable) and not isinstance(names, str | Mapping):
                object.__setattr__(self, name, tuple(names))


@dataclasses.dataclass(frozen=True, eq=False)
class RefitJob(GridJob):
    """Its columns are the estimates, their standard errors, and whether each interval covers."""

    refit: Refit

    @functools.cached_property
    def _estimations(self) -> list[Estimation]:
        """A checked request at each point. Its data give only a layout, so points share them."""
        samples: dict[int, Panel] = {}
        refit, estimations = self.refit, []
        options = {name: value for name, value in vars(refit).items() if name != "level"}
        for place, simulator in enumerate(self.simulators):
            with self.at_point(place):
                data = samples.setdefault(self.alike[place], simulator.simulate(0))
                objective, observed, *_ = specify(simulator.model, data, adapt=False, **options)
                added = objective.model.params.keys() - simulator.model.params.keys()
                if zeros := {name: 0.0 for name in added if name.endswith("error_persistence")}:
                    objective = dataclasses.replace(objective, model=objective.model.replace(zeros))
                if objective.targets:  # The true model stands in for a first step.
                    objective = matching.reweighted(objective, simulator.model, observed)
                estimations.append(Estimation(objective, observed))
        return estimations

    def _particulars(self) -> Record:
        objectives = [estimation.objective for estimation in self._estimations]
        labels, first = self.require_same([each.labels for each in objectives]), objectives[0]
        fields = {
            "statistic": "refit",
            "objective": first.kind,
            "priors": {name: repr(prior) for name, prior in first.priors},
            **describe_additions(first.model, first.anchors, self.refit.preset, first.targets),
            "level": self.refit.level,
            "columns": [
                *labels,
                *(f"{figure}[{label}]" for figure in ("std_error", "covered") for label in labels),
                *(("j_statistic", "j_rejects") if first.targets else ()),
            ],
        }
        truth = np.array([each.flatten(each.model.params) for each in objectives])
        return Record(fields, {"truth": truth})

    def _first_sample(self) -> Panel:
        return self._estimations[0].data

    @property
    def identity(self) -> dict[str, Any]:
        places = dict.fromkeys(self.alike)
        return {MODEL_CODE: [self.simulators[at].code(self._estimations[at].data) for at in places]}

    @property
    def largest_batch(self) -> int:
        longest = max(self._estimations, key=lambda estimation: estimation.data.periods)
        copies = 2 * len(longest.objective.labels)  # A Hessian's differences.
        return refits_at_once(longest.objective, longest.data, copies=copies)

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        estimation, truth = self._estimations[span.point], self.design.arrays["truth"][span.point]
        complete = jax.tree.map(np.zeros_like, estimation.data)
        tables = self.simulators[span.point].tables(span.indices, complete)
        problems = Problems(estimation.objective, estimation.data).of_samples(tables)
        searches = estimation.objective.kind != "regression"
        maxima = (
            _climb(estimation, problems, truth, on_progress)
            if searches
            else direct.estimate(problems)
        )
        converged = maxima.outcome == Outcome.CONVERGED
        estimates = np.where(converged[:, None], maxima.evaluation.estimates, np.nan)
        errors = np.full_like(estimates, np.nan)
        tests = np.full((span.size, 2 * bool(estimation.objective.targets)), np.nan)
        reached = problems.rows(converged), take_rows(maxima, converged)
        if converged.any() and estimation.objective.targets:
            assessed, matched = zip(*matching.infer(*reached), strict=True)
            errors[converged] = [np.sqrt(np.diag(each.hessian)) for each in assessed]
            statistics, p_values = np.array([(m.j_statistic, m.p_value) for m in matched]).T
            rejects = np.where(np.isnan(p_values), np.nan, p_values < 1 - self.refit.level)
            tests[converged] = np.column_stack([statistics, rejects])
        elif converged.any():
            errors[converged] = std_errors(*reached) if searches else direct.std_errors(reached[0])
        width = NormalDist().inv_cdf(tail_probabilities(self.refit.level)[1]) * errors
        covered = np.where(np.isnan(errors), np.nan, np.abs(estimates - truth) <= width)
        lacking = converged & np.isnan(errors).any(1)
        outcomes = np.where(lacking, Failure.NO_STD_ERROR, maxima.outcome)
        return Rows(np.hstack([estimates, errors, covered, tests]), outcomes)


def _climb(
    estimation: Estimation, problems: Problems, truth: np.ndarray, on_progress: Progress
) -> Maxima:
    count = len(cast(np.ndarray, problems.tables))
    points, warm_starts = take_rows(problems.enter(truth[None]), np.zeros(count, int))
    return maximise_nearby(
        problems,
        points,
        warm_starts,
        whitening_basis(problems.rough_curvature(points, warm_starts)),
        tolerance=estimation.tolerance,
        max_steps=estimation.max_steps,
        on_progress=on_progress,
    )
