"""The bootstrap likelihood-ratio test of restrictions on a model's parameters."""

import dataclasses
import functools
import operator
from typing import Any

import jax
import numpy as np

from tsm_jax.data.panel import to_table
from tsm_jax.errors import InputError
from tsm_jax.inference.optimiser import Maxima, Outcome
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.execution import Execution, MaybeNone, Place, produce
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.store import Record
from tsm_jax.studies.job import Failure, Job, Progress, Rows, Span
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.ratio_result import LikelihoodRatioTest, compare_with_draws
from tsm_jax.studies.resampling import BootstrapJob, check_request
from tsm_jax.studies.runner import run
from tsm_jax.studies.searches import Start, Tables, common_start, refit

_NO_GAIN = 2e-3  # A ratio this near zero is zero: searches stop just short of a bound.


def likelihood_ratio_test(
    restricted: Fit,
    unrestricted: Fit,
    replications: int = 999,
    *,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    client: Any = None,
    shard: tuple[int, int] | None = None,
) -> LikelihoodRatioTest | MaybeNone:
    """Test restrictions on parameters by a likelihood ratio, with a bootstrap p-value.

    The null hypothesis is that the parameters which only ``restricted`` fixes have the values that
    it gave them. Both models are estimated again on samples simulated from the restricted fit. The
    keywords are those of ``monte_carlo``.

    Args:
        restricted: A maximum-likelihood fit that fixes the parameters under test.
        unrestricted: A maximum-likelihood fit of the same model and data that estimates them.
        replications: The number of simulated samples.

    Returns:
        The statistic ``2 (log L_unrestricted − log L_restricted)`` with its bootstrap and
        chi-squared p-values. A shard that ends before the others returns None.

    Raises:
        InputError: If the fits are not nested, or the restricted one has the higher likelihood.
    """
    _require_nested(restricted, unrestricted, replications, seed)
    observed = float(_ratio(restricted.log_likelihood, unrestricted.log_likelihood))
    if observed < 0:
        raise InputError(
            "The restricted fit has the higher likelihood, so the unrestricted one is only a local "
            "maximum. Fit it again, starting from the restricted estimates."
        )

    def compute(execution: Execution) -> LikelihoodRatioTest:
        rows = run(_RatioJob(restricted, unrestricted, int(seed)), int(replications), execution)
        study = MonteCarlo(rows.design, rows.replications, rows.batches)
        degrees = len(unrestricted.covariance) - len(restricted.covariance)
        shared = [message for message in unrestricted.warnings if message in restricted.warnings]
        return compare_with_draws(observed, degrees, study, shared)

    execution = Execution(out, overwrite, device, progress, batch_size, client, shard)
    return produce(compute, execution, problems=replications)


def _require_nested(restricted: Fit, unrestricted: Fit, replications: int, seed: int) -> None:
    for fit in (restricted, unrestricted):
        check_request(fit, replications, seed)
        if fit.estimator.uses_priors or not fit.estimator.has_likelihood:
            raise InputError("A likelihood-ratio test needs fits with the objective 'likelihood'.")
    small, large = restricted.model, unrestricted.model
    if not _same_layout(small, large):
        raise InputError("Both fits must be of the same model, with the same options.")
    ours, theirs = restricted.data, unrestricted.data
    same_values = np.array_equal(to_table(ours), to_table(theirs), equal_nan=True)
    if not (same_values and _same_layout(ours, theirs)):
        raise InputError("Both fits must be to the same data.")
    if not set(restricted.covariance.index) < set(unrestricted.covariance.index):
        raise InputError(
            "The restricted fit comes first. It must fix every parameter that the unrestricted one "
            "fixes, and at least one more."
        )
    held = unrestricted.objective_function.held_masks()
    for name, value in large.params.items():
        fixed, other = held.get(name, name not in unrestricted.free), small.params[name]
        if value.shape != other.shape or (fixed & (value != other)).any():
            raise InputError(f"The fits differ in {name}, so one is not a case of the other.")


def _same_layout(*trees: Any) -> bool:
    """Whether two modules have the same class and static fields."""
    return operator.eq(*map(jax.tree.structure, trees))


def _ratio(restricted: Any, unrestricted: Any) -> np.ndarray:
    ratio = 2 * (np.asarray(unrestricted) - restricted)
    return np.where(np.abs(ratio) < _NO_GAIN, 0.0, ratio)


@dataclasses.dataclass(frozen=True, eq=False)
class _RatioJob(Job):
    restricted: Fit
    unrestricted: Fit
    seed: int

    @functools.cached_property
    def _null(self) -> BootstrapJob:
        return BootstrapJob(self.restricted, self.seed)

    @functools.cached_property
    def _start(self) -> Start:
        return common_start(self.unrestricted)

    @functools.cached_property
    def design(self) -> Record:
        tested = [name for name in self.restricted.fixed if name not in self.unrestricted.fixed]
        own = {"kind": "Likelihood ratio", "tested": tested, "columns": ["likelihood_ratio"]}
        return Record(self._null.design.fields | own, {})

    @property
    def identity(self) -> dict[str, Any]:
        return self._null.identity | {"the unrestricted fit": self.unrestricted.request}

    @property
    def largest_batch(self) -> int:
        return BootstrapJob(self.unrestricted, self.seed).largest_batch

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        """The unrestricted maximum is the better of two searches, as the data's may be far off."""
        tables = self._null.simulator.tables(span.indices, self.restricted.data)
        null = refit(self.restricted, tables, self._null.start)
        from_estimate = refit(self.unrestricted, tables, self._start)
        from_null = self._release(null, tables, on_progress)
        best = np.fmax(_height(from_estimate), _height(from_null))
        ratios = _ratio(_height(null), best)
        outcomes = np.select(
            [null.outcome != Outcome.CONVERGED, np.isnan(best), ratios < 0],
            [null.outcome, from_estimate.outcome, Failure.BELOW_RESTRICTED],
            0,
        )
        return Rows(np.where(outcomes == 0, ratios, np.nan)[:, None], outcomes)

    def _release(self, null: Maxima, tables: Tables, on_progress: Progress) -> Maxima:
        """Continue from the restricted maxima with the restrictions lifted.

        If a restricted value lies on a bound, this search fails at once.
        """
        wide = self.unrestricted.objective_function
        estimates = np.tile(wide.flatten(self.restricted.model.params), (len(tables), 1))
        shared = [wide.labels.index(label) for label in self.restricted.objective_function.labels]
        estimates[:, shared] = null.evaluation.estimates
        points, warm_starts = Problems(wide, self.unrestricted.data).enter(estimates)
        bases = take_rows(self._start[2], np.zeros(len(tables), int))
        return refit(self.unrestricted, tables, (points, warm_starts, bases), on_progress)


def _height(maxima: Maxima) -> np.ndarray:
    return np.where(maxima.outcome == Outcome.CONVERGED, maxima.evaluation.log_likelihood, np.nan)
