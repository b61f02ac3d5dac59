"""A backtest, run as a study that has one row for each forecast origin."""

import dataclasses
import functools
import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core.model import Model
from tsm_jax.core.paths import Paths, compute_paths
from tsm_jax.data.cell_names import date_spans
from tsm_jax.data.panel import Panel, from_table, to_table
from tsm_jax.errors import InputError
from tsm_jax.evaluation.backtest_result import (
    ABSURD_PREMIUM,
    BROKEN_FORECAST,
    QUANTITIES,
    UNUSABLE_WINDOW,
)
from tsm_jax.inference import anchoring, cautions, windows
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.storage import describe_additions, describe_priors
from tsm_jax.models.registry import is_built_in
from tsm_jax.runtime.batching import count_workers, device_lanes
from tsm_jax.runtime.executor import map_devices, over_lanes
from tsm_jax.runtime.program_cache import cached_filter_jit
from tsm_jax.runtime.store import Record
from tsm_jax.studies.code_digest import trace
from tsm_jax.studies.job import MODEL_CODE, Job, Progress, Rows, Span
from tsm_jax.studies.simulator import describe_model

_NUMBER = re.compile(r"-?\d[\d.,]*")
_BLOCKS_A_WORKER = 2  # Few, so that a killed run loses little.


@dataclasses.dataclass(frozen=True, eq=False)
class BacktestJob(Job):
    """Row ``i`` uses the window that ends on row ``first + i`` of the data, and nothing later.

    Its columns are the forecasts' means and standard deviations, the two parts of each yield, the
    estimates, and whether they are at a bound.
    """

    windows: windows.Windows
    first: int
    horizons: tuple[int, ...]
    search_every: int

    @functools.cached_property
    def earliest(self) -> Estimation:
        """The request for a fit on the first window."""
        try:
            return self.windows.request(self.first)
        except InputError as error:
            date = self.windows.data.dates[self.first]
            raise InputError(f"In the first window, which ends in {date}: {error}") from None

    @functools.cached_property
    def design(self) -> Record:
        chosen, data = self.earliest, self.windows.data
        objective, years = chosen.objective, chosen.data.maturities
        columns = [f"{n}[{h},{m}]" for n in QUANTITIES[:2] for h in self.horizons for m in years]
        columns += [f"{name}[{m}]" for name in QUANTITIES[2:] for m in years]
        fields = {
            "kind": "Backtest",
            **describe_model(objective.model),
            **describe_additions(objective.model, objective.anchors, chosen.preset),
            **self.windows.search,
            "free": objective.free,
            "objective": objective.kind,
            "priors": describe_priors(dict(objective.priors)),
            "first": str(data.dates[self.first]),
            "horizons": self.horizons,
            "maturities": years,
            "window": self.windows.length,
            "search_every": self.search_every,
            "columns": [*columns, *objective.labels, "at_bound"],
            "grid": [{}],
        }
        return Record(fields, {})

    @property
    def identity(self) -> dict[str, Any]:
        data, objective = self.windows.data, self.earliest.objective
        code = []
        if not is_built_in(type(objective.model)):
            code = [trace(objective.estimator.code, objective.model, self.earliest.data).digest]
        labels = data.maturities, sorted(data.series), str(data.dates[0])
        return {
            "the data": (np.asarray(to_table(data)), labels, *{data.kind} - {"zero"}),
            "the anchors' code": anchoring.source_code(objective.anchors),
            MODEL_CODE: code,
        }

    @property
    def largest_batch(self) -> int:
        problems = Problems(self.earliest.objective, self.earliest.data)
        busy = _BLOCKS_A_WORKER * count_workers() * device_lanes(problems.lanes)
        return min(busy, problems.at_once)

    def check(self) -> None:
        self.windows.require_padding_ignored(self.first)
        objective = self.earliest.objective
        estimates = np.asarray(objective.flatten(objective.model.params))[None]
        # This finds a model that cannot forecast, before any search.
        self._forecasts([self.earliest], [self.windows.periods(self.first)], estimates)

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        values = np.full((span.size, len(self.design.fields["columns"])), np.nan)
        outcomes = np.full(span.size, UNUSABLE_WINDOW)
        groups: dict[Any, dict[int, Estimation]] = {}
        for origin in range(span.start, span.stop):
            if request := self._request(origin):
                groups.setdefault(windows.layout(request), {})[origin] = request
        for group in groups.values():
            rows, requests = np.array(list(group)) - span.start, list(group.values())
            periods = [self.windows.periods(self.first + origin) for origin in group]
            starts = [self._start(origin) for origin in group]
            estimates, ended, at_bound = windows.search_from(requests, periods, starts, on_progress)
            forecasts = self._forecasts(requests, periods, estimates)
            objective = requests[0].objective
            models = (objective.to_model(row) for row in estimates)
            named = [self.earliest.objective.flatten(model.params) for model in models]
            values[rows] = np.column_stack([forecasts, named, at_bound])
            broken = (ended == Outcome.CONVERGED) & ~np.isfinite(forecasts).all(1)
            outcomes[rows] = np.where(broken, BROKEN_FORECAST, ended)
        return Rows(np.where(outcomes[:, None] == 0, values, np.nan), outcomes)

    def reviewed(self, rows: Rows) -> tuple[Rows, list[str]]:
        """Return the rows with absurd premia as failures, and a fit's warnings on the others."""
        values, outcomes = np.array(rows.values), np.array(rows.outcomes, int)
        objective, dates = self.earliest.objective, self.windows.data.dates[self.first : -1]
        estimates = values[:, -len(objective.labels) - 1 : -1]
        premia = values[:, : -len(objective.labels) - 1][:, -len(self.earliest.data.maturities) :]
        alike: dict[str, dict[int, str]] = {}
        for origin in np.flatnonzero(outcomes == 0).tolist():
            request = self.windows.request(self.first + origin)
            if np.abs(premia[origin]).max() > cautions.premium_limit(request.data):
                values[origin], outcomes[origin] = np.nan, ABSURD_PREMIUM
                continue
            params = objective.params_at(estimates[origin])
            model = request.objective.model.unchecked_replace(params)
            doubts = model.data_warnings(request.data), cautions.about_errors(model, request.data)
            for message in (*doubts[0], *doubts[1], *cautions.too_short(request.data)):
                alike.setdefault(_NUMBER.sub("", message), {}).setdefault(origin, message)
        messages = [
            f"At {len(found):,} of {len(dates):,} origins, which are kept "
            f"({date_spans(dates, np.isin(np.arange(len(dates)), list(found)))}), a fit would warn "
            f"as at the first of them: {found[min(found)]}"
            for found in alike.values()
        ]
        return Rows(values, outcomes), messages

    def _request(self, origin: int) -> Estimation | None:
        """Return the request for an origin's fit, or None if ``fit`` would refuse its window."""
        try:
            return self.windows.request(self.first + origin)
        except InputError:
            return None

    @functools.cached_property
    def _searched(self) -> dict[int, Model]:
        return {}

    def _start(self, origin: int) -> Model:
        """The estimate from the latest full search that is not after this origin."""
        for latest in range(origin - origin % self.search_every, -1, -self.search_every):
            if latest not in self._searched and (request := self._request(latest)):
                periods = self.windows.periods(self.first + latest)
                self._searched[latest] = windows.full_search(request, periods)
            if latest in self._searched:
                return self._searched[latest]
        raise AssertionError("The first window has been checked.")

    def _forecasts(
        self, requests: list[Estimation], periods: list[int], estimates: np.ndarray
    ) -> Float[np.ndarray, "rows columns"]:
        """Return each window's forecasts and premia.

        A forecast starts from a table's last row, so each window's padding is moved to the top.
        """
        data = requests[0].data
        gaps = data.periods - np.array(periods)
        tables = [np.roll(to_table(r.data), gap, 0) for r, gap in zip(requests, gaps, strict=True)]
        ordinals = np.array([request.data.first_ordinal for request in requests]) - gaps
        wanted = self.earliest.data.maturities, self.horizons
        rows = windows.models_of(requests), estimates, np.array(tables), ordinals
        arguments = requests[0].objective, data, wanted, rows
        return map_devices(_forecasts, *arguments, by_row=(3,), lanes=1)


@cached_filter_jit
def _forecasts(objective: Objective, like: Panel, wanted: tuple, rows: tuple) -> Array:
    years, horizons = wanted

    def one(model: Model, estimates: Array, table: Array, first_ordinal: Array) -> Array:
        data = from_table(like, table).starting_at(first_ordinal)
        equilibrium = model.unchecked_replace(objective.params_at(estimates)).solve()
        ahead = equilibrium.forecast_yields(data, max(horizons), years)
        parts = compute_paths(equilibrium, data, Paths(years, premia=True, filtered=True))[0]
        values = [each[np.array(horizons) - 1] for each in ahead]
        values += [parts[name][-1] for name in QUANTITIES[2:]]
        return jnp.where(equilibrium.ok, jnp.concatenate(jax.tree.map(jnp.ravel, values)), jnp.nan)

    return over_lanes(one, *rows)
