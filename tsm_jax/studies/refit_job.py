"""A study that estimates a model on each of its samples, in one way or in several."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tsm_jax.core.parameters import Declaration
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.storage import describe_additions
from tsm_jax.runtime.store import Record
from tsm_jax.studies.export import require_distinct
from tsm_jax.studies.grid import ESTIMATOR, GridJob
from tsm_jax.studies.job import MODEL_CODE, STATISTIC_CODE, Progress, Rows, Span
from tsm_jax.studies.refit_options import Refit
from tsm_jax.studies.refitter import Refitter
from tsm_jax.studies.simulator import describe_model


@dataclasses.dataclass(frozen=True, eq=False)
class RefitJob(GridJob):
    """Its columns are the estimates, their standard errors, whether each interval covers, and more.

    Several refits are the last axis of the grid. Each has NaN in the columns of the others alone.
    """

    refit: Refit | Mapping[str, Refit]

    @functools.cached_property
    def refitters(self) -> list[Refitter]:
        """One for each point. Points of one layout share the sample that shows it."""
        samples: dict[int, Panel] = {}
        refitters = []
        for place, (point, simulator) in enumerate(zip(self.points, self.simulators, strict=True)):
            with self.at_point(place):
                if self.alike[place] not in samples:
                    samples[self.alike[place]] = simulator.simulate(0)
                refit = self.refit
                refit = refit if isinstance(refit, Refit) else refit[point.labels[ESTIMATOR]]
                refitters.append(refitter := Refitter(refit, simulator, samples[self.alike[place]]))
                require_distinct([*refitter.truth, *refitter.other_columns], point.labels)
        return refitters

    def _particulars(self) -> Record:
        count = 1 if isinstance(self.refit, Refit) else len(self.refit)
        ways, own = self.refitters[:count], [[*each.truth] for each in self.refitters]
        self.require_same(own, every=count)
        labels = [*dict.fromkeys(label for each in own for label in each)]
        others = dict.fromkeys(name for each in self.refitters for name in each.other_columns)
        figures = (f"{figure}[{label}]" for figure in ("std_error", "covered") for label in labels)
        fields = {"statistic": "refit", **_describe(ways[0])}
        if not isinstance(self.refit, Refit):
            fields["estimators"] = dict(zip(self.refit, map(_describe, ways), strict=True))
            if len({each.refit.level for each in ways}) > 1:
                raise InputError("The refits of one study must have the same level.")
        fields["columns"] = require_distinct([*labels, *figures, *others], self.points[0].labels)
        truth = [[each.truth.get(label, np.nan) for label in labels] for each in self.refitters]
        return Record(fields, {"truth": np.array(truth)})

    @property
    def declarations(self) -> dict[str, Declaration]:
        models = (self.model, *(each.estimation.objective.model for each in self.refitters))
        return {name: each for model in models for name, each in model.declarations().items()}

    def _first_sample(self) -> Panel:
        first = self.refitters[0]
        return first.estimation.data if first.refit.model is None else first.first

    @property
    def identity(self) -> dict[str, Any]:
        kinds = zip(self.alike, self.refitters, strict=True)
        distinct = {(at, id(each.refit)): each for at, each in kinds}
        codes = {MODEL_CODE: [each.model_code() for each in distinct.values()]}
        statistics = [each.statistic_code() for each in distinct.values()]
        return codes | ({STATISTIC_CODE: statistics} if any(statistics) else {})

    @property
    def largest_batch(self) -> int:
        estimations = (each.estimation for each in self.refitters)
        return min(Problems(each.objective, each.data).at_once for each in estimations)

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        columns, outcomes = self.refitters[span.point].compute(span.indices, on_progress)
        absent, names = np.full(span.size, np.nan), self.design.fields["columns"]
        return Rows(np.column_stack([columns.get(name, absent) for name in names]), outcomes)


def _describe(refitter: Refitter) -> dict[str, Any]:
    """An option that is not used is left out, so that folders saved without it still resume."""
    refit, objective = refitter.refit, refitter.estimation.objective
    fields = {
        "objective": objective.kind,
        "priors": {name: repr(prior) for name, prior in objective.priors},
        **describe_additions(objective.model, objective.anchors, refit.preset, objective.targets),
        "level": refit.level,
    }
    other = None if refit.model is None else describe_model(refit.model)
    optional = {"estimated": other, "holdout": refit.holdout}
    return fields | {name: value for name, value in optional.items() if value}
