"""A study that estimates the model on each of its own samples."""

import dataclasses
import functools
from collections.abc import Iterable, Mapping
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.data.panel import Panel
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.objective import Kind
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.inference.problems import Problems, Start
from tsm_jax.inference.specification import Anchors, PresetName, specify
from tsm_jax.inference.storage import describe_additions
from tsm_jax.priors import Prior
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.store import Record
from tsm_jax.studies.grid import GridJob
from tsm_jax.studies.job import MODEL_CODE, Failure, Progress, Rows, Span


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
                # The true model stands in for a first step.
                objective = objective.estimator.reweighted(objective, simulator.model, observed)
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
                *first.estimator.tests,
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
        return Problems(longest.objective, longest.data).at_once

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        estimation, truth = self._estimations[span.point], self.design.arrays["truth"][span.point]
        complete = jax.tree.map(np.zeros_like, estimation.data)
        tables = self.simulators[span.point].tables(span.indices, complete)
        problems = Problems(estimation.objective, estimation.data).of_samples(tables)
        estimator, size = estimation.objective.estimator, len(truth)

        def start() -> Start:
            return problems.start_at(*take_rows(problems.enter(truth[None]), [0] * span.size))

        limits: Any = {"tolerance": estimation.tolerance, "max_steps": estimation.max_steps}
        maxima = estimator.refit(problems, start, on_progress=on_progress, **limits)
        converged = maxima.outcome == Outcome.CONVERGED
        estimates = np.where(converged[:, None], maxima.evaluation.estimates, np.nan)
        figures = np.full((span.size, size + len(estimator.tests)), np.nan)
        if converged.any():
            reached = problems.rows(converged), take_rows(maxima, converged)
            figures[converged] = estimator.std_errors(*reached, self.refit.level)
        errors, tests = np.hsplit(figures, [size])
        width = NormalDist().inv_cdf(tail_probabilities(self.refit.level)[1]) * errors
        covered = np.where(np.isnan(errors), np.nan, np.abs(estimates - truth) <= width)
        lacking = converged & np.isnan(errors).any(1)
        outcomes = np.where(lacking, Failure.NO_STD_ERROR, maxima.outcome)
        return Rows(np.hstack([estimates, errors, covered, tests]), outcomes)
