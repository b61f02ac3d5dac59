"""Forecast from each past date with only what was known then."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from tsm_jax.core import released
from tsm_jax.core.model import Model, observed_data, require_model
from tsm_jax.core.pricing_errors import ErrorKind
from tsm_jax.data.calendar import bound
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.evaluation.backtest_job import BacktestJob
from tsm_jax.evaluation.backtest_result import BACKTEST, BATCHES, Backtest
from tsm_jax.inference import cautions
from tsm_jax.inference.choices import listed_names
from tsm_jax.inference.objective import Kind
from tsm_jax.inference.specification import Anchors, PresetName
from tsm_jax.inference.surveys import Surveys, listed_surveys, with_surveys
from tsm_jax.inference.windows import Windows
from tsm_jax.priors import Prior
from tsm_jax.runtime.execution import Claim, Execution, MaybeNone, Place, produce
from tsm_jax.runtime.source import changed_code
from tsm_jax.runtime.store import to_json
from tsm_jax.studies.runner import run

NO_MOMENTS = "A backtest maximises the likelihood or the posterior. It cannot match moments."

_MOST_HORIZONS = 120
_MOST_ORIGINS = 10_000


def backtest(
    model: Model,
    data: Panel,
    *,
    first: Any,
    horizons: Iterable[int] | int = (1, 6, 12),
    window: int | None = None,
    maturities: Maturities | None = None,
    fixed: Iterable[str] | str = (),
    free: Iterable[str] | str = (),
    objective: Kind | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: PresetName = "paper",
    anchors: Anchors = (),
    surveys: Surveys = (),
    errors: ErrorKind | None = None,
    starts: int | None = None,
    search_every: int = 12,
    tolerance: float = 1e-4,
    max_steps: int = 1000,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    client: Any = None,
    shard: tuple[int, int] | None = None,
) -> Backtest | MaybeNone:
    """Return out-of-sample forecasts and term premia, from estimating the model at each past date.

    Every date from ``first`` to the last but one is an *origin*. At each, the model is estimated on
    the data up to that date, and then forecasts the yields. Anchors, starting values and derived
    series also use no later data. An origin fails if its search does not converge or its premium
    is absurd. It is then counted, warned of, and left out of every score. The data and each
    window's estimate get the warnings that a fit would give.

    The keywords that are not listed here are those of ``fit`` and ``monte_carlo``.

    Args:
        model: The first starting point, and the values of the fixed parameters. These should not
            have been estimated on later data.
        data: The whole sample. It should not hold series that were derived from later dates.
        first: The first origin, such as ``"2010-01"``.
        horizons: The numbers of periods ahead to forecast.
        window: The number of dates in a rolling window. By default the window expands from the
            first date of the data.
        maturities: The yields to fit and forecast. Derived series may still use the others.
        search_every: The number of origins between full searches from all the ``starts``. At each
            origin in between, one search starts from the latest full search's estimate.
        out: A folder for the result. A run that was stopped resumes from it.

    Returns:
        The forecasts with their scores. With ``shard``, a share that ends before the others returns
        None.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.ACM.paper()
        data = model.simulate(jax.random.key(0), 143)  # 2000-01 to 2011-11
        backtest = tsm.backtest(model, data, first="2011-01", horizons=[1, 3])
        print(backtest.summary().xs(10.0, level="maturity"))
        ```
    """
    require_model(model)
    require_panel(data)
    if not released.has_equilibrium(model):
        raise InputError(f"{type(model).__name__} has no equilibrium, so it cannot forecast.")
    if objective == "moments":
        raise InputError(NO_MOMENTS)
    require_count("search_every", search_every, 1, _MOST_ORIGINS)
    row = _first_row(data, first, window)
    origins = data.periods - 1 - row
    require_count("The number of origins", origins, 1, _MOST_ORIGINS)
    execution = Execution(out, overwrite, device, progress, batch_size, client, shard)
    surveys = listed_surveys(surveys)
    for survey in (each for each in surveys if each.statistic == "dispersion"):
        raise InputError(
            f"The mean dispersion in {survey.name} would tell each window about later dates. Give "
            "an anchor instead, such as Anchor('dispersion(3m_in_1y)', 0.005, 0.001)."
        )
    model, data = with_surveys(model, data, surveys)
    once = isinstance(anchors, Iterable) and iter(anchors) is anchors  # Each window reads them.
    choices = {
        "fixed": listed_names(fixed),
        "free": listed_names(free),
        "objective": objective,
        "priors": priors,
        "preset": preset,
        "errors": errors,
        "anchors": list(anchors) if once else anchors,  # type: ignore[arg-type]
    }
    starts = model.default_starts if starts is None else starts
    search = {"starts": starts, "tolerance": tolerance, "max_steps": max_steps, "seed": seed}
    years = None if maturities is None else in_years(maturities)
    windows = Windows(model, data, years, window, choices, search)
    job = BacktestJob(windows, row, _checked_horizons(horizons, origins), int(search_every))
    fields = job.description.fields

    def compute(execution: Execution) -> Backtest:
        execution.note(f"Estimating at {origins:,} origins. A first run also compiles.")
        if folder := execution.folder:
            execution = dataclasses.replace(execution, out=folder / BATCHES)
        saved = run(job, origins, execution)
        rows, doubts = job.reviewed(saved.read())
        doubts = [*cautions.about_sample(model, windows.chosen(data)), *doubts]
        doubts += changed_code(saved.sources)
        observed = observed_data(model, windows.chosen(data)).with_series({})
        realised = observed.select(start=data.dates[row], maturities=fields["maturities"])
        labels = tuple(job.earliest.objective.labels)
        settings = fields["model"], job.horizons, window, realised, labels
        design = to_json({name: value for name, value in fields.items() if name != "columns"})
        return Backtest(*settings, *rows, fields["request"], tuple(doubts), design)

    return produce(compute, execution, Claim(BACKTEST, fields["request"]))


def _first_row(data: Panel, first: Any, window: int | None) -> int:
    dates, date = data.dates, bound("start", first, data.frequency)
    if not dates[0] <= date < dates[-1]:
        raise InputError(
            f"The first origin is {date}. It must lie from the data's first date, {dates[0]}, to "
            f"their last but one, {dates[-1] - 1}."
        )
    row = date.ordinal - dates[0].ordinal
    if window is not None:
        require_count("window", window, 2, 10**6)
        if window > row + 1:
            raise InputError(
                f"A window of {window:,} dates cannot end in {date}: the data have {row + 1:,} up "
                "to then. Shorten the window, or begin later."
            )
    return row


def _checked_horizons(horizons: Any, origins: int) -> tuple[int, ...]:
    given = list(horizons) if isinstance(horizons, Iterable) else [horizons]
    require_count("The number of horizons", len(given), 1, _MOST_HORIZONS)
    for horizon in given:
        require_count("A horizon", horizon, 1, _MOST_ORIGINS)
        if given.count(horizon) > 1:
            raise InputError(f"The horizon {horizon} is given twice.")
    if min(given) > origins:
        raise InputError(
            f"The data end {origins} periods after the first origin, so no forecast {min(given)} "
            "periods ahead could be scored. Begin earlier, or choose shorter horizons."
        )
    return tuple(map(int, given))
