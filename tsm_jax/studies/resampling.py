"""The parametric bootstrap: simulate from a fit, and fit each sample again."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from jaxtyping import Int

from tsm_jax.core.model import require_stationary
from tsm_jax.data.panel import to_table
from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.result import Fit
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.devices import on_accelerator, on_cpu
from tsm_jax.runtime.execution import Claim, Execution, MaybeNone, Place, produce
from tsm_jax.runtime.executor import meanwhile
from tsm_jax.runtime.source import sources_of
from tsm_jax.runtime.store import Record
from tsm_jax.studies.batches import to_batch
from tsm_jax.studies.job import MODEL_CODE, Job, Progress, Rows, Span
from tsm_jax.studies.result import BOOTSTRAP, Bootstrap, bootstrap_request
from tsm_jax.studies.runner import run
from tsm_jax.studies.searches import Start, Tables, common_start, refit
from tsm_jax.studies.simulator import Simulator, describe_model

MAX_REPLICATIONS = 1_000_000

_BATCHES = "bootstrap-batches"  # Inside ``out``, which a fit and a Monte Carlo study may share.


def bootstrap(
    fit: Fit,
    replications: int = 1000,
    *,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    client: Any = None,
    shard: tuple[int, int] | None = None,
) -> Bootstrap | MaybeNone:
    """Run a parametric bootstrap: simulate samples from a fit, and estimate the model on each.

    Each sample has the length of the data and the same values missing. Each refit starts at the
    fit's estimate and searches for the nearest maximum. Refits that fail are counted, left out of
    every statistic, and reported in a warning.

    Args:
        fit: A fit that converged, with the data that it was estimated on.
        replications: The number of samples.
        seed: The seed of the samples. Replication ``i`` depends only on ``seed`` and ``i``.
        out: A folder for the result. An interrupted run resumes from the batches saved there.
        overwrite: Whether to replace a different bootstrap in ``out``.
        device: ``"cpu"`` or ``"gpu"``. The default is a GPU from 10,000 replications, if any.
        progress: Whether to show a progress bar on stderr.
        batch_size: A limit on the replications in one batch, if fewer than memory allows.
        client: A Dask client, or the address of a scheduler, to run the batches on.
        shard: ``(i, n)`` to run one of ``n`` shares of the work, as for ``monte_carlo``.

    Returns:
        The estimates from every sample, with their standard errors, bias and intervals. A shard
        that ends before the others returns None.

    Examples:
        Eight replications keep this example quick. Intervals need several hundred.

        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.Habitat.paper()
        fit = tsm.fit(model, model.simulate(jax.random.key(0), 143))
        print(tsm.bootstrap(fit, 8).summary())
        ```
    """
    check_request(fit, replications, seed)
    execution = Execution(out, overwrite, device, progress, batch_size, client, shard)
    claim = Claim(BOOTSTRAP, bootstrap_request(fit, seed), replications)
    compute = functools.partial(_run, BootstrapJob(fit, int(seed)), claim)
    return produce(compute, execution, claim, problems=replications)


def check_request(fit: Fit, replications: int, seed: int) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of `fit`, not {type(fit).__name__}.")
    require_count("replications", replications, 2, MAX_REPLICATIONS)
    seeded_key(seed)
    fit.require_estimated("A bootstrap")
    if not fit.converged:
        raise InputError("The fit did not converge, so there is no estimate to bootstrap.")
    require_stationary(fit.model)


def _run(job: "BootstrapJob", claim: Claim, execution: Execution) -> Bootstrap:
    saved = None
    if folder := execution.folder:
        saved = None if execution.overwrite else _saved_batch(folder, claim.request)
        execution = dataclasses.replace(execution, out=folder / _BATCHES)
    rows = run(job, int(claim.length), execution, saved)
    values, outcomes = rows.read()
    draws = values[:, :-1], outcomes.astype(int), values[:, -1] == 1
    return Bootstrap(job.fit, job.seed, *draws, rows.sources)


def simulated_tables(fit: Fit, seed: int, indices: Int[np.ndarray, " rows"]) -> Tables:
    """The samples of the given replications."""
    return BootstrapJob(fit, seed).simulator.tables(indices, fit.data)


@dataclasses.dataclass(frozen=True, eq=False)
class BootstrapJob(Job):
    """Its columns are the estimates, and whether the refit ended at a bound."""

    fit: Fit
    seed: int

    @functools.cached_property
    def simulator(self) -> Simulator:
        fit, data = self.fit, self.fit.data
        layout = data.periods, data.maturities, data.frequency
        return Simulator.of(fit.model, self.seed, *layout, lambda: fit.equilibrium)

    @functools.cached_property
    def start(self) -> Start:
        with meanwhile(self._compile), on_cpu():
            return common_start(self.fit)

    def _compile(self) -> None:
        """Compile the programs that finding the start does not need."""
        fit, objective = self.fit, self.fit.objective_function
        tables = self.simulator.tables(np.zeros(1, int), fit.data)
        if on_accelerator() and fit.estimator.searches:
            estimates = np.asarray(objective.flatten(objective.model.params))[None]
            Problems(objective, fit.data).of_samples(tables).compile(estimates)

    @functools.cached_property
    def design(self) -> Record:
        fields = {"kind": "Bootstrap", **describe_model(self.fit.model), "seed": self.seed}
        columns = [*self.fit.covariance.index, "at_bound"]
        return Record(fields | {"columns": columns, "grid": [{}]}, {})

    @property
    def identity(self) -> dict[str, Any]:
        fit = self.fit
        return {
            "the fit": (fit.request, fit.tolerance, fit.max_steps, np.isnan(to_table(fit.data))),
            MODEL_CODE: self.simulator.code(fit.data),
        }

    @property
    def largest_batch(self) -> int:
        return Problems(self.fit.objective_function, self.fit.data).at_once

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        start, tables = self.start, self.simulator.tables(span.indices, self.fit.data)
        maxima = refit(self.fit, tables, start, on_progress)
        values = np.column_stack(
            [maxima.evaluation.estimates, (maxima.evaluation.slack < 0).any(1)]
        )
        failed = maxima.outcome != Outcome.CONVERGED
        return Rows(np.where(failed[:, None], np.nan, values), maxima.outcome)


def _saved_batch(folder: Path, request: str) -> pa.Table | None:
    """The draws of a bootstrap that was saved whole, so that a longer one need not repeat them."""
    if BOOTSTRAP.peek(folder).get("request") == request and not (folder / _BATCHES).exists():
        with contextlib.suppress(InputError):  # If they are damaged, they are redone.
            fields, arrays = BOOTSTRAP.read(folder)
            rows = Rows(np.column_stack([arrays["draws"], arrays["at_bound"]]), arrays["outcomes"])
            return to_batch(rows, "unknown", sources_of(fields))
    return None
