"""Monte Carlo studies: simulate a model many times, and apply a statistic to each sample."""

from collections.abc import Iterable, Mapping
from typing import Any

from tsm_jax.core.model import Model, require_model
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.inference.result import seeded_key
from tsm_jax.runtime.execution import Execution, MaybeNone, Place, produce
from tsm_jax.studies.grid import GridJob, Point, make_points
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.refit_job import Refit, RefitJob
from tsm_jax.studies.rows import MAX_REPLICATIONS
from tsm_jax.studies.runner import run
from tsm_jax.studies.statistic_job import StatisticJob
from tsm_jax.studies.statistics import STATISTICS, Statistic

_Samples = tuple[Model, tuple[Point, ...], int, tuple[float, ...] | None, Frequency | None]


def monte_carlo(
    model: Model,
    statistic: Statistic | Refit | str = "moments",
    replications: int = 1000,
    *,
    periods: int | Iterable[int],
    seed: int = 0,
    grid: Mapping[str, Iterable[Any]] | None = None,
    maturities: Maturities | None = None,
    frequency: Frequency | None = None,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    client: Any = None,
    shard: tuple[int, int] | None = None,
) -> MonteCarlo | MaybeNone:
    """Return the sampling distribution of a statistic. Failures are counted and warned of.

    Replication ``i`` is the sample ``model.simulate(fold_in(key(seed), i), periods)``.

    Args:
        statistic: ``"moments"``, ``"regressions"``, ``"refit"`` or a ``Refit``; or a JAX function
            from a ``Panel`` to a number, an array or a dict of them.
        replications: at each point of the grid.
        periods: the length of a sample, or several to sweep.
        grid: values of parameters or options, by name. Every combination is run.
        out: the folder to save batches in, and to resume from.
        overwrite: whether to replace a different study in ``out``.
        device: ``"cpu"`` or ``"gpu"``; a GPU by default, if there is one.
        progress: whether to show a bar on stderr.
        batch_size: the most replications in a batch, if fewer than memory allows.
        client: a Dask client, or the address of a scheduler.
        shard: ``(i, n)`` to run one of ``n`` shares. One that ends before the others returns None.
    """
    require_model(model)
    seeded_key(seed)
    if frequency is not None:
        period_length(frequency)
    years = None if maturities is None else in_years(maturities)
    job = _job(statistic, (model, make_points(model, periods, grid), int(seed), years, frequency))
    require_count("replications", replications, 2, MAX_REPLICATIONS)

    def compute(execution: Execution) -> MonteCarlo:
        rows = run(job, int(replications), execution)
        return MonteCarlo(rows.design, rows.replications, rows.batches)

    return produce(compute, Execution(out, overwrite, device, progress, batch_size, client, shard))


def _job(statistic: Statistic | Refit | str, samples: _Samples) -> GridJob:
    """Nothing is solved yet."""
    if isinstance(statistic, str):
        if statistic == "refit":
            return RefitJob(*samples, Refit())
        if statistic not in STATISTICS:
            raise unknown_name("statistic", statistic, [*STATISTICS, "refit"])
        return StatisticJob(*samples, STATISTICS[statistic], statistic)
    if isinstance(statistic, Refit):
        return RefitJob(*samples, statistic)
    if not callable(statistic) or isinstance(statistic, type):
        raise InputError(f"statistic must be a name or a function of a sample, not {statistic!r}.")
    return StatisticJob(*samples, statistic, getattr(statistic, "__name__", "function"))
