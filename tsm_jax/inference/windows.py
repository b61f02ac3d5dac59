"""Estimate one model on many windows of a sample, with one compiled program.

Each window is moved to the top of a table of one size, and the rows below it are missing. Whatever
a fit takes from its data is then taken from that table, so no later date can reach the estimate.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from tsm_jax.core.model import Model, observed_data
from tsm_jax.core.padding import with_empty_dates
from tsm_jax.data.panel import Panel, to_table
from tsm_jax.errors import InputError
from tsm_jax.inference.estimation import Estimation
from tsm_jax.inference.objective import Evaluation, Objective, Point, Scalar
from tsm_jax.inference.optimiser import Maxima, maximise
from tsm_jax.inference.problems import Points, Problems, Start
from tsm_jax.inference.specification import specify


@dataclasses.dataclass(frozen=True, eq=False)
class Windows:
    """The windows of raw data that end on each row.

    Attributes:
        maturities: those to fit, if not all that the model observes.
        length: the dates in a rolling window. None starts every window at the first date.
        choices: the keywords of ``specify``.
        search: the ``starts``, ``tolerance``, ``max_steps`` and ``seed`` of ``fit``.
    """

    model: Model
    data: Panel
    maturities: tuple[float, ...] | None
    length: int | None
    choices: Mapping[str, Any]
    search: Mapping[str, Any]

    def periods(self, last: int) -> int:
        """Return the number of dates in the window that ends on this row."""
        return self.length or last + 1

    def chosen(self, raw: Panel) -> Panel:
        """Return the chosen maturities. Derived series may first be measured from the others."""
        if self.maturities is None:
            return raw
        derived = self.model.observations(raw).series if self.model.observed_series else {}
        return raw.select(maturities=self.maturities).with_series(raw.series | derived)

    def request(self, last: int) -> Estimation:
        """Return the request for a fit on the window that ends on this row."""
        window = self.chosen(self._window(last, self.length or self.data.periods))
        return Estimation(*specify(self.model, window, **self.choices), **self.search)

    def require_padding_ignored(self, last: int) -> None:
        """Refuse a model whose observations change when missing dates follow the window."""
        size = self.periods(last)
        cut, padded = (
            np.asarray(to_table(observed_data(self.model, self.chosen(self._window(last, rows)))))
            for rows in (size, self.length or self.data.periods)
        )
        expected = np.pad(cut, ((0, len(padded) - len(cut)), (0, 0)), constant_values=np.nan)
        slack = 1e-8 * np.nan_to_num(np.abs(cut)).max(0)
        if padded.shape != expected.shape or not np.allclose(padded, expected, 0, slack, True):
            raise InputError(
                "The model's observations change when dates with missing values follow the data. "
                "An expanding backtest needs them to skip such dates. A rolling window has none."
            )

    def _window(self, last: int, rows: int) -> Panel:
        data, size = self.data, self.periods(last)

        def cut(values: Any) -> np.ndarray:
            return with_empty_dates(np.asarray(values)[last + 1 - size : last + 1], rows)

        return data.with_rates(
            cut(data.yields),
            data.maturities,
            start=data.dates[last + 1 - size],
            series={name: cut(values) for name, values in data.series.items()},
        )


class _WindowObjective(Objective):
    """Its constants also hold the window's model and first date, and its share of the table."""

    def evaluate(self, point: Point, warm_start: Any, data: Panel) -> tuple[Scalar, Evaluation]:
        weight = self.penalty_weight * self.constants["window_share"]
        model: Any = self.constants["window_model"]
        own = dataclasses.replace(self, model=model, penalty_weight=weight)  # type: ignore[arg-type]
        dated = data.starting_at(self.constants["window_start"])
        return Objective.evaluate(own, point, warm_start, dated)


def full_search(request: Estimation, periods: int) -> Model:
    """Return the model at the best end of searches from all the starts of a fit."""
    if not request.objective.estimator.searches:  # It needs no start.
        return request.objective.model
    starts = request._starting_values()
    count = len(starts)
    maxima = _climb([request] * count, [periods] * count, lambda: starts, search=maximise)
    if not np.isfinite(maxima.value).any():
        return request.objective.model
    return request.objective.to_model(jax.numpy.asarray(maxima.best().evaluation.estimates[0]))


def search_from(
    requests: Sequence[Estimation],
    periods: Sequence[int],
    starts: Sequence[Model],
    on_progress: Callable[[int], None],
) -> tuple[Float[np.ndarray, "rows p"], Int[np.ndarray, " rows"], np.ndarray]:
    """Return the estimates, ``Outcome`` and whether a soft bound was passed, for each request.

    The requests must share one ``layout``.
    """
    objective = requests[0].objective

    def estimates() -> np.ndarray:
        adapted = (s.adapted_to(r.data) for s, r in zip(starts, requests, strict=True))
        return np.array([objective.flatten(start.params) for start in adapted])

    maxima = _climb(requests, periods, estimates, on_progress=on_progress)
    at_bound = (maxima.evaluation.slack < 0).any(1)
    return np.asarray(maxima.evaluation.estimates), maxima.outcome, np.asarray(at_bound)


def models_of(requests: Sequence[Estimation]) -> Any:
    """Return the requests' models as one, with a row for each. Their settings can differ."""
    return jax.tree.map(lambda *rows: np.stack(rows), *(r.objective.model for r in requests))


def layout(request: Estimation) -> Any:
    """Return what requests must share to be searched together. A preset can change it."""
    return jax.tree.structure((request.objective, request.data))


def _climb(
    requests: Sequence[Estimation],
    periods: Sequence[int],
    starts: Callable[[], Points],
    **settings: Any,
) -> Maxima:
    first = requests[0]
    fields = {f.name: getattr(first.objective, f.name) for f in dataclasses.fields(Objective)}
    constants = jax.tree.map(
        lambda *rows: np.stack(rows), *(r.objective.constants for r in requests)
    )
    constants["window_model"] = models_of(requests)
    constants["window_start"] = np.array([request.data.first_ordinal for request in requests])
    constants["window_share"] = np.array(periods) / first.data.periods
    tables = np.array([to_table(request.data) for request in requests])
    problems = Problems(_WindowObjective(**fields), first.data, tables, constants)

    def start() -> Start:
        problems.rows(np.zeros(1, int)).compile(estimates := starts())
        return problems.start_at(*problems.enter(estimates))

    limits: Any = {"tolerance": first.tolerance, "max_steps": first.max_steps}
    return first.objective.estimator.refit(problems, start, **limits, **settings)
