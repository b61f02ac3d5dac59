"""Bauer and Hamilton's (2018) test of whether other variables predict returns beyond the yields."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.analysis.components import principal_components
from tsm_jax.analysis.regression import Regression, regress
from tsm_jax.data.calendar import period_length
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.choices import listed_names
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.batching import searches_at_once
from tsm_jax.runtime.execution import Execution, MaybeNone, Place, produce
from tsm_jax.runtime.executor import map_devices
from tsm_jax.runtime.store import Record
from tsm_jax.studies.autoregression import Autoregression
from tsm_jax.studies.job import Failure, Job, Progress, Rows, Span
from tsm_jax.studies.monte_carlo_result import MonteCarlo
from tsm_jax.studies.rows import MAX_REPLICATIONS
from tsm_jax.studies.runner import run
from tsm_jax.studies.spanning_result import SpanningTest

_LANES = 32
_SHORTEST_BOND = 2.0  # Years, by default.
_LONGEST_UNAGED = 0.25  # The longest horizon over which a bond's yield may ignore its ageing.


def spanning_test(
    data: Panel,
    predictors: Iterable[str] | str,
    replications: int = 5000,
    *,
    horizon: float | str | None = None,
    maturities: Maturities | None = None,
    components: int = 3,
    lags: int | None = None,
    bias_corrected: bool = True,
    seed: int = 0,
    out: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool = False,
    batch_size: int | None = None,
    client: Any = None,
    shard: tuple[int, int] | None = None,
) -> SpanningTest | MaybeNone:
    """Test whether series predict bond returns, given the yields' principal components.

    The mean over bonds of ``n y_t(n) − (n − h) y_{t+h}(n − h) − h y_t(h)`` is regressed on the
    components and the series. With persistent regressors the usual t-test rejects far too often. So
    the regression is repeated on samples in which the series predict nothing: they and the
    components follow separate first-order autoregressions (Bauer and Hamilton 2018).

    Args:
        data: Zero-coupon yields and the series, with no value missing.
        predictors: The names of the series to test.
        replications: The number of samples.
        horizon: The holding period ``h``, in years or as a label. The default is one period. Up to
            a quarter, ``y(n)`` stands in for ``y(n − h)`` unless the data have that for every bond.
        maturities: The bonds ``n``. The default is all of two years or more.
        components: The number of principal components.
        lags: The Newey-West lags. The default is 1.5 times the horizon, or none for one period.
        bias_corrected: Whether to correct the autoregressions' small-sample bias (Pope 1990).
        seed: The seed of the samples.
        out: A folder for the draws. It and the later arguments are as for ``monte_carlo``.
        overwrite: Whether to replace a different study in ``out``.
        device: ``"cpu"``, which is the default, or ``"gpu"``.
        progress: Whether to show a progress bar on stderr.
        batch_size: A limit on the replications in one batch.
        client: A Dask client, or the address of a scheduler.
        shard: ``(i, n)`` to run one of ``n`` shares of the work.

    Returns:
        The coefficients with ordinary and bootstrap p-values, and each test's size. A shard that
        ends before the others returns None.
    """
    require_panel(data)
    require_count("replications", replications, 2, MAX_REPLICATIONS)
    require_count("components", components, 1, len(data.maturities))
    seeded_key(seed)
    names = [*dict.fromkeys(listed_names(predictors))]
    require_count("The number of predictors", len(names), 1, 20)
    series = np.column_stack(data.require_series(*names))
    if data.kind != "zero" or not np.isfinite(np.hstack([data.yields, series])).all():
        raise InputError("A spanning test needs zero-coupon yields, and no value may be missing.")
    bought, sold, step = _return_weights(data, horizon, maturities)
    lags = (0 if step == 1 else math.ceil(1.5 * step)) if lags is None else lags
    loadings = np.asarray(principal_components(data, components).loadings)
    design = _Design(loadings, bought, sold, step, lags, bool(bias_corrected))
    regression, gain = design.regress(data.yields, series)
    if not np.isfinite(regression.slope).all():
        raise InputError("A predictor is constant, or a combination of the other regressors.")
    job = _SpanningJob(design, data, series, tuple(names), int(seed))

    def compute(execution: Execution) -> SpanningTest:
        rows = run(job, int(replications), execution)
        slopes, errors = (
            np.asarray(x[components:]) for x in (regression.slope, regression.std_error)
        )
        study = MonteCarlo(rows.design, rows.replications, rows.batches)
        return SpanningTest(tuple(names), slopes, errors, float(regression.r2), float(gain), study)

    execution = Execution(out, overwrite, device, progress, batch_size, client, shard)
    return produce(compute, execution)


def _return_weights(data: Panel, horizon: Any, maturities: Any) -> tuple[Any, Any, int]:
    """The mean excess return is ``y_t'bought − y_{t+step}'sold``."""
    length, held = period_length(data.frequency), np.array(data.maturities)
    years = length if horizon is None else in_years([horizon])[0]
    if abs((step := round(years / length)) * length - years) > 1e-9 or step > data.periods / 2:
        raise InputError("The horizon must be whole periods, and at most half of the sample.")
    bonds = held[held >= _SHORTEST_BOND] if maturities is None else np.array(in_years(maturities))
    if not bonds.size or bonds.min() <= years:
        raise InputError(f"The test needs bonds that are longer than {to_label(years)}.")

    def columns(wanted: np.ndarray) -> np.ndarray:
        found = np.isclose(wanted[:, None], held)
        if lacking := [*map(to_label, wanted[~found.any(1)])]:
            raise InputError(f"The returns need yields that the data lack: {', '.join(lacking)}.")
        return found

    aged = np.isclose((bonds - years)[:, None], held).any(1).all() or years > _LONGEST_UNAGED
    bought = bonds @ columns(bonds) / len(bonds) - years * columns(np.array([years]))[0]
    return bought, (bonds - years) @ columns(bonds - years * aged) / len(bonds), step


class _Design(eqx.Module):
    loadings: Float[np.ndarray, "m k"]
    bought: Float[np.ndarray, " m"]
    sold: Float[np.ndarray, " m"]
    step: int = eqx.field(static=True)
    lags: int = eqx.field(static=True)
    bias_corrected: bool = eqx.field(static=True)

    def regress(self, yields: Any, series: Any) -> tuple[Regression, Array]:
        """The regression with the series, and their gain in R²."""
        now, step = yields[: -self.step], self.step
        returns, scores = now @ self.bought - yields[step:] @ self.sold, now @ self.loadings
        whole = regress(returns, jnp.hstack([scores, series[:-step]]), lags=self.lags)
        return whole, whole.r2 - regress(returns, scores).r2

    def resample(self, yields: Array, series: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        """A sample like this one, in which the series predict nothing.

        Both autoregressions take the residuals of the same dates, which keeps their correlation.
        """
        keys, scores = jax.random.split(key, 4), yields @ self.loadings
        dates = jax.random.randint(keys[0], (len(yields) - 1,), 0, len(yields) - 1)
        new_scores, new_series = (
            Autoregression.fit(path, bias_corrected=self.bias_corrected).simulate(own, dates)
            for path, own in ((scores, keys[1]), (series, keys[2]))
        )
        errors = yields - scores @ self.loadings.T
        noise = (errors - errors.mean(0)).std() * jax.random.normal(keys[3], yields.shape)
        return new_scores @ self.loadings.T + errors.mean(0) + noise, new_series


@eqx.filter_jit
def _draws(
    design: _Design, yields: Array, series: Array, key: PRNGKeyArray, indices: Array
) -> Array:
    def figures(sample: tuple[Array, Array]) -> tuple[Array, Array]:
        regression, gain = design.regress(*sample)
        return jnp.abs(regression.slope / regression.std_error)[-series.shape[1] :], gain

    def one(index: Array) -> Array:
        first, second = jax.random.split(jax.random.fold_in(key, index))
        sample = design.resample(yields, series, first)
        return jnp.hstack([*figures(sample), figures(design.resample(*sample, second))[0]])

    return jax.vmap(one)(indices)


@dataclasses.dataclass(frozen=True, eq=False)
class _SpanningJob(Job):
    """Each sample also gives one bootstrap draw of its own, from which the test's size follows."""

    regression: _Design
    data: Panel
    series: np.ndarray
    names: tuple[str, ...]
    seed: int

    precision = 1e-7

    @functools.cached_property
    def design(self) -> Record:
        own, data = [f"abs_t[{name}]" for name in self.names], self.data
        fields: dict[str, Any] = {
            "kind": "Spanning",
            "model": "spanning",
            "statistic": "regressions under the null",
            "periods": data.periods,
            "maturities": data.maturities,
            "frequency": data.frequency,
            "seed": self.seed,
            "columns": [*own, "r2_gain", *(f"bootstrap[{name}]" for name in own)],
            "grid": [{}],
        }
        return Record(fields, {})

    @property
    def identity(self) -> dict[str, Any]:
        own = self.regression
        choices = own.bought, own.sold, own.step, own.lags, own.bias_corrected, own.loadings.shape
        return {"the data": (np.asarray(self.data.yields), self.series), "the regression": choices}

    @property
    def largest_batch(self) -> int:
        return searches_at_once(_LANES, 8 * len(self.design.fields["columns"]))

    def compute(self, span: Span, on_progress: Progress) -> Rows:
        shared = self.regression, self.data.yields, self.series, seeded_key(self.seed)
        sizes = {"lanes": _LANES, "row_bytes": self.data.yields.nbytes}
        values = map_devices(_draws, *shared, span.indices, by_row=(4,), **sizes)
        known = np.isfinite(values)
        outcomes = np.where(known.all(1), 0, Failure.UNDEFINED_STATISTIC)
        return Rows(np.where(known, values, np.nan), outcomes)
