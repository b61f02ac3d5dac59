"""Monte Carlo studies: simulate a model many times, and apply a statistic to each sample."""

from collections.abc import Iterable, Mapping
from typing import Any

from tsm_jax.core.model import Model
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.inference.result import seeded_key
from tsm_jax.studies.grid import GridJob, make_points
from tsm_jax.studies.monte_carlo_result import MAX_REPLICATIONS, MonteCarlo
from tsm_jax.studies.refit_job import Refit, RefitJob
from tsm_jax.studies.runner import Execution, MaybeNone, run, with_warnings
from tsm_jax.studies.statistic_job import StatisticJob
from tsm_jax.studies.statistics import STATISTICS, Statistic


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
    **execution: Any,
) -> MonteCarlo | MaybeNone:
    """The sampling distribution of a statistic. Failed replications are counted and warned of.

    Replication ``i`` is the sample ``model.simulate(fold_in(key(seed), i), periods)``.

    Args:
        statistic: ``"moments"``, ``"regressions"``, ``"refit"`` or a ``Refit``; or a JAX function
            from a ``Panel`` to a number, an array or a dict of them.
        replications: at each point of the grid.
        periods: the length of a sample, or several to sweep.
        grid: values of parameters or options, by name. Every combination is run.
        execution: ``out``, ``overwrite``, ``batch_size``, ``device``, ``client``, ``shard`` and
            ``progress``. A shard that finishes before the others returns None.
    """
    job = make_job(model, statistic, periods, seed, grid, maturities, frequency)
    return with_warnings(lambda: run_monte_carlo(job, replications, Execution(**execution)))


def run_monte_carlo(job: GridJob, replications: int, execution: Execution) -> MonteCarlo:
    require_count("replications", replications, 2, MAX_REPLICATIONS)
    return run(job, int(replications), execution)


def make_job(
    model: Model,
    statistic: Statistic | Refit | str,
    periods: int | Iterable[int],
    seed: int,
    grid: Mapping[str, Iterable[Any]] | None,
    maturities: Maturities | None,
    frequency: Frequency | None,
) -> GridJob:
    """From the arguments of ``monte_carlo``. Nothing is solved yet."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model, such as Habitat.paper(), not {model!r}.")
    seeded_key(seed)
    if frequency is not None:
        period_length(frequency)
    years = None if maturities is None else in_years(maturities)
    samples = model, make_points(model, periods, grid), int(seed), years, frequency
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
