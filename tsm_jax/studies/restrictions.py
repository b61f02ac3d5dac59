"""The bootstrap likelihood-ratio test of restrictions on a model's parameters."""

import dataclasses
import functools
import operator
import os
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tsm_jax.data.panel import to_table
from tsm_jax.errors import InputError
from tsm_jax.inference.optimiser import Maxima, Outcome
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.executor import take_rows
from tsm_jax.runtime.store import Record
from tsm_jax.studies.job import Failure, Job, Progress, Rows, Span, list_causes
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.resampling import BootstrapJob, check_request
from tsm_jax.studies.runner import Execution, MaybeNone, run, with_warnings
from tsm_jax.studies.searches import SpreadProblems, Start, Tables, common_start, refit

_NO_GAIN = 2e-3  # A ratio this near zero is zero: searches stop just short of a bound.


@dataclasses.dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """``LR = 2 (log L_unrestricted − log L_restricted)``, against samples of the restricted fit.

    Attributes:
        p_value: ``(1 + #{LR* ≥ LR}) / (1 + B)``, over the ``B`` replications that did not fail.
        p_value_mcse: its Monte Carlo standard error, ``√(p (1 − p) / B)``.
        chi_squared_p_value: the asymptotic one, which is wrong for a restriction on a bound.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float
    p_value_mcse: float
    chi_squared_p_value: float
    replications: int
    failed: int
    failures: dict[str, int]
    warnings: tuple[str, ...]
    _study: MonteCarlo = dataclasses.field(repr=False)

    @property
    def draws(self) -> pd.Series:
        """The ratio in each replication; NaN where it failed."""
        return self._study.draws["likelihood_ratio"]

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every replication to a file whose name ends in ``.csv`` or ``.parquet``."""
        self._study.export(path, overwrite=overwrite)


def likelihood_ratio_test(
    restricted: Fit, unrestricted: Fit, replications: int = 999, *, seed: int = 0, **execution: Any
) -> LikelihoodRatioTest | MaybeNone:
    """Test that the parameters which only ``restricted`` holds fixed have the values it gave them.

    Both are maximum-likelihood fits of one model to the same data. ``execution`` is as for
    ``monte_carlo``.
    """
    where = Execution(**execution)
    return with_warnings(lambda: run_test(restricted, unrestricted, replications, seed, where))


def run_test(
    restricted: Fit, unrestricted: Fit, replications: int, seed: int, execution: Execution
) -> LikelihoodRatioTest:
    """``likelihood_ratio_test``, leaving the warnings in the result."""
    _require_nested(restricted, unrestricted, replications, seed)
    observed = float(_ratio(restricted.log_likelihood, unrestricted.log_likelihood))
    if observed < 0:
        raise InputError(
            "The restricted fit has the higher likelihood, so the unrestricted one is only a local "
            "maximum. Fit it again, starting from the restricted estimates."
        )
    study = run(_RatioJob(restricted, unrestricted, int(seed)), int(replications), execution)
    draws = study.draws["likelihood_ratio"].dropna()
    count, extreme = len(draws), 1 + int((draws >= observed).sum())
    p_value = extreme / (1 + count) if count else np.nan
    degrees = len(unrestricted.covariance) - len(restricted.covariance)
    lowest, highest = np.array([extreme, extreme + study.failed]) / (1 + replications)
    message = (
        f"{study.failed:,} of {replications:,} replications failed and are left out: "
        f"{list_causes(study.failures)}. With them, the p-value would be between "
        f"{lowest:.3g} and {highest:.3g}."
    )
    return LikelihoodRatioTest(
        statistic=observed,
        degrees_of_freedom=degrees,
        p_value=p_value,
        p_value_mcse=float(np.sqrt(p_value * (1 - p_value) / max(count, 1))),
        chi_squared_p_value=float(chdtrc(degrees, observed)),
        replications=study.replications,
        failed=study.failed,
        failures=study.failures,
        warnings=(message,) if study.failed else (),
        _study=study,
    )


def _require_nested(restricted: Fit, unrestricted: Fit, replications: int, seed: int) -> None:
    for fit in (restricted, unrestricted):
        check_request(fit, replications, seed)
        if fit.objective != "likelihood":
            raise InputError("A likelihood-ratio test needs fits with the objective 'likelihood'.")
    small, large = restricted.model, unrestricted.model
    if not _same_layout(small, large):
        raise InputError("Both fits must be of the same model, with the same options.")
    ours, theirs = restricted.data, unrestricted.data
    same_values = np.array_equal(to_table(ours), to_table(theirs), equal_nan=True)
    if not (same_values and _same_layout(ours, theirs)):
        raise InputError("Both fits must be to the same data.")
    if not set(restricted.free) < set(unrestricted.free):
        raise InputError(
            "The restricted fit comes first. It must fix every parameter that the unrestricted one "
            "fixes, and at least one more."
        )
    for name, value in large.params.items():
        held = name not in unrestricted.free and not np.array_equal(value, small.params[name])
        if held or value.shape != small.params[name].shape:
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
        tested = [name for name in self.unrestricted.free if name not in self.restricted.free]
        own = {"kind": "Likelihood ratio", "tested": tested, "columns": ["likelihood_ratio"]}
        return Record(self._null.design.fields | own, {})

    @property
    def identity(self) -> Any:
        return self._null.identity, self.unrestricted.request, self.unrestricted.params

    @property
    def largest_batch(self) -> int:
        return BootstrapJob(self.unrestricted, self.seed).largest_batch

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        """The unrestricted maximum is the better of two states, since the data's may be far off."""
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
        """Search on from the restricted maxima. From a bound this fails at once."""
        wide = self.unrestricted.objective_function
        estimates = np.tile(wide.flatten(self.restricted.model.params), (len(tables), 1))
        shared = [wide.labels.index(label) for label in self.restricted.objective_function.labels]
        estimates[:, shared] = null.evaluation.estimates
        points, warm_starts = SpreadProblems(wide, self.unrestricted.data).enter(estimates)
        bases = take_rows(self._start[2], np.zeros(len(tables), int))
        return refit(self.unrestricted, tables, (points, warm_starts, bases), on_progress)


def _height(maxima: Maxima) -> np.ndarray:
    return np.where(maxima.outcome == Outcome.CONVERGED, maxima.evaluation.log_likelihood, np.nan)
