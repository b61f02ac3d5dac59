"""The parametric bootstrap: simulate from a fit, and fit each sample again."""

import contextlib
import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Int

from tsm_jax.data.panel import to_table
from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.optimiser import Outcome
from tsm_jax.inference.result import Fit, seeded_key
from tsm_jax.runtime.store import Record
from tsm_jax.studies.job import Job, Progress, Rows, Span
from tsm_jax.studies.result import BOOTSTRAP, Bootstrap, require_free
from tsm_jax.studies.runner import Execution, MaybeNone, run, with_warnings
from tsm_jax.studies.searches import Start, Tables, common_start, refit, refits_at_once
from tsm_jax.studies.simulator import Simulator, describe_model

MAX_REPLICATIONS = 1_000_000

_BATCHES = "bootstrap-batches"  # Inside ``out``, which a fit and a Monte Carlo study may share.


def bootstrap(
    fit: Fit, replications: int = 1000, *, seed: int = 0, progress: bool = False, **execution: Any
) -> Bootstrap | MaybeNone:
    """Simulate samples like the data, with the same values missing, and estimate each.

    Replication ``i`` depends only on ``seed`` and ``i``. Each refit states from the estimate to the
    nearest maximum. Refits that fail are counted, left out of every statistic, and warned of.
    ``execution`` is as for ``monte_carlo``; with ``out``, the result is also saved there.
    """
    return with_warnings(lambda: run_bootstrap(fit, replications, seed, progress, **execution))


def check_request(fit: Fit, replications: int, seed: int) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"bootstrap needs the result of `fit`, not {type(fit).__name__}.")
    require_count("replications", replications, 2, MAX_REPLICATIONS)
    seeded_key(seed)
    if not fit.converged:
        raise InputError("The fit did not converge, so there is no estimate to bootstrap.")


def run_bootstrap(
    fit: Fit, replications: int, seed: int, progress: bool, **options: Any
) -> Bootstrap:
    """``bootstrap``, leaving the warnings in the result."""
    check_request(fit, replications, seed)
    execution, saved = Execution(progress=progress, **options), None
    if out := None if execution.out is None else Path(execution.out):
        request = require_free(out, fit, replications, seed, execution.overwrite)
        saved = None if execution.overwrite else _saved_rows(out, request)
        execution = dataclasses.replace(execution, out=out / _BATCHES)
    study = run(BootstrapJob(fit, int(seed)), int(replications), execution, saved)
    values, outcomes = study._all_rows()
    result = Bootstrap(fit, int(seed), values[:, :-1], outcomes.astype(int), values[:, -1] == 1)
    if out:
        result.save(out, overwrite=execution.overwrite)
    return result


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
        data = self.fit.data
        return Simulator.of(
            self.fit.model, self.seed, data.periods, data.maturities, data.frequency
        )

    @functools.cached_property
    def start(self) -> Start:
        return common_start(self.fit)

    @functools.cached_property
    def design(self) -> Record:
        fields = {"kind": "Bootstrap", **describe_model(self.fit.model), "seed": self.seed}
        columns = [*self.fit.covariance.index, "at_bound"]
        return Record(fields | {"columns": columns, "grid": [{}]}, {})

    @property
    def identity(self) -> Any:
        fit = self.fit
        settings = fit.request, fit.tolerance, fit.max_steps
        return settings, np.isnan(to_table(fit.data)), self.simulator.code(fit.data)

    @property
    def largest_batch(self) -> int:
        return refits_at_once(self.fit.objective_function, self.fit.data)

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        tables = self.simulator.tables(span.indices, self.fit.data)
        maxima = refit(self.fit, tables, self.start, on_progress)
        values = np.column_stack(
            [maxima.evaluation.estimates, (maxima.evaluation.slack < 0).any(1)]
        )
        failed = maxima.outcome != Outcome.CONVERGED
        return Rows(np.where(failed[:, None], np.nan, values), maxima.outcome)


def _saved_rows(folder: Path, request: str) -> Rows | None:
    """The draws of a bootstrap that was saved whole, so that a longer one need not repeat them."""
    if BOOTSTRAP.peek(folder).get("request") == request and not (folder / _BATCHES).exists():
        with contextlib.suppress(InputError):  # If they are damaged, they are redone.
            arrays = BOOTSTRAP.read(folder).arrays
            return Rows(np.column_stack([arrays["draws"], arrays["at_bound"]]), arrays["outcomes"])
    return None
