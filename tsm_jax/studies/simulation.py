"""Monte Carlo studies: simulate a model many times, and apply a statistic to each sample."""

from collections.abc import Iterable, Mapping
from typing import Any

from tsm_jax.core.model import Model, require_model
from tsm_jax.data.calendar import Frequency, period_length
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.execution import Execution, MaybeNone, Place, produce
from tsm_jax.studies.grid import GridJob, Point, for_each_estimator, make_points
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.refit_job import RefitJob
from tsm_jax.studies.refit_options import Refit
from tsm_jax.studies.rows import MAX_REPLICATIONS
from tsm_jax.studies.runner import run
from tsm_jax.studies.statistic_job import StatisticJob
from tsm_jax.studies.statistics import STATISTICS, Statistic

_Samples = tuple[Model, tuple[Point, ...], int, tuple[float, ...] | None, Frequency | None]


def monte_carlo(
    model: Model,
    statistic: Statistic | Refit | Mapping[str, Refit] | str = "moments",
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
    """Simulate many samples from a model, and apply a statistic to each.

    Replication ``i`` is the sample ``model.simulate(fold_in(key(seed), i), periods)``, however the
    work is divided. Replications that fail are counted and reported in a warning.

    Args:
        model: The model to simulate, at its true parameters.
        statistic: ``"moments"`` gives the mean, standard deviation and autocorrelation of each
            series. ``"regressions"`` gives the predictive slopes of Bansal and Shaliastovich (2012,
            Table 6). ``"refit"`` or a ``Refit`` estimates a model on each sample. A dict of
            them by name applies each to the same samples, and adds the level ``estimator`` to every
            table. You can also give a JAX function from a ``Panel`` to a number, an array or a dict
            of them.
        replications: The number of samples at each point of the grid.
        periods: The length of a sample, or several lengths to compare.
        seed: The seed of the samples.
        grid: Values of parameters or options, by name. Every combination is run.
        maturities: The maturities in each sample. The default is the model's.
        frequency: The frequency of each sample. The default is the model's.
        out: A folder to save batches in. An interrupted study resumes from there.
        overwrite: Whether to replace a different study in ``out``.
        device: ``"cpu"`` or ``"gpu"``. The default is a GPU from 10,000 replications, if any.
        progress: Whether to show a progress bar on stderr.
        batch_size: A limit on the replications in one batch, if fewer than memory allows.
        client: A Dask client, or the address of a scheduler, to run the batches on.
        shard: ``(i, n)`` to run one of ``n`` shares of the work, as in a cluster's job array.

    Returns:
        The statistic in every replication, with summaries of its sampling distribution. A shard
        that ends before the others returns None.

    Examples:
        ```python
        import tsm_jax as tsm

        study = tsm.monte_carlo(tsm.Habitat.paper(), "moments", 100, periods=143)
        print(study.summary()[["mean", "std"]])
        ```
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
        return MonteCarlo(rows.design, rows.replications, rows.batches, job.declarations)

    execution = Execution(out, overwrite, device, progress, batch_size, client, shard)
    return produce(compute, execution, problems=replications * len(job.points))


def _job(statistic: Any, samples: _Samples) -> GridJob:
    """Nothing is solved yet."""
    if isinstance(statistic, str):
        if statistic == "refit":
            return RefitJob(*samples, Refit())
        if statistic not in STATISTICS:
            raise unknown_name("statistic", statistic, [*STATISTICS, "refit"])
        return StatisticJob(*samples, STATISTICS[statistic], statistic)
    if isinstance(statistic, Refit):
        return RefitJob(*samples, statistic)
    if isinstance(statistic, Mapping) and all(isinstance(r, Refit) for r in statistic.values()):
        model, points, *rest = samples
        return RefitJob(model, for_each_estimator(points, statistic), *rest, dict(statistic))  # type: ignore[arg-type, call-arg]
    if not callable(statistic) or isinstance(statistic, type):
        raise InputError(f"statistic must be a name or a function of a sample, not {statistic!r}.")
    return StatisticJob(*samples, statistic, getattr(statistic, "__name__", "function"))
