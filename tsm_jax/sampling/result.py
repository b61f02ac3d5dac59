"""The result of sampling."""

import dataclasses
import functools
import os
from collections import OrderedDict
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Float, PRNGKeyArray
from scipy.special import logsumexp

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.bands import Bands, includes
from tsm_jax.inference.display import Shown
from tsm_jax.inference.result import MAX_HORIZON, Fit, seeded_key
from tsm_jax.inference.storage import warn_if_superseded
from tsm_jax.priors import Prior
from tsm_jax.runtime.devices import on_device
from tsm_jax.sampling import diagnostics, paths, storage
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Trace

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tsm_jax.evaluation.check import Check

_MOST_USED = 1_000_000
_MOST_VALUES = 100_000_000  # Draws × dates × columns: 800 MB.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior(Shown):
    """Draws of the free parameters. Rates are decimals a year, and maturities are years.

    Methods with a ``draws`` argument use at most that many, evenly spaced. Their tables hold the
    ``mean``, ``lower``, ``median`` and ``upper`` values, with central probability ``level``.

    Attributes:
        priors: those in force. A free parameter without one is flat in its own units.
        settings: the sampler, and the chains, draws, warm-up and steps that it used.
        warnings: whatever needs care, in words.
    """

    fit: Fit
    priors: Mapping[str, Prior]
    settings: Settings
    warnings: tuple[str, ...]
    _trace: Trace
    _log_evidence: Float[np.ndarray, " chains"]  # Empty if it is not known.
    _request: str

    def __repr__(self) -> str:
        sampler, chains, draws, *_ = self.settings
        return f"<Posterior by {sampler}, {chains} chains of {draws} draws>"

    @property
    def request(self) -> str:
        """A digest of everything that decided the draws, but not their number."""
        return self._request

    @property
    def draws(self) -> pd.DataFrame:
        """One row a (chain, draw), and one column a free parameter."""
        estimates = self._trace.estimates
        index = pd.MultiIndex.from_product(map(range, estimates.shape[:2]), names=["chain", "draw"])  # type: ignore[call-overload]
        rows = estimates.reshape(len(index), -1)
        return pd.DataFrame(rows, index, self.fit.covariance.index, copy=True)

    @property
    def mean(self) -> dict[str, Any]:
        """Of each free parameter: a float, or an array."""
        return self.fit.by_name(self._trace.estimates.mean((0, 1)))

    @property
    def max_rhat(self) -> float:
        return float(self._diagnostics["rhat"].max(skipna=False))

    @property
    def min_ess_bulk(self) -> float:
        return float(self._diagnostics["ess_bulk"].min(skipna=False))

    @property
    def divergences(self) -> int:
        """NUTS trajectories after warm-up that ended at an invalid or wildly improbable point."""
        return int(self._trace.divergent.sum())

    @property
    def failed(self) -> int:
        """Proposals after warm-up that were rejected because the solver failed."""
        return int(self._trace.failed.sum())

    @property
    def log_marginal_likelihood(self) -> float | None:
        """``log ∫ likelihood × prior``; None but for the sampler ``"smc"`` with proper priors."""
        each = self._log_evidence
        return float(logsumexp(each) - np.log(len(each))) if len(each) else None

    @property
    def log_marginal_likelihood_error(self) -> float | None:
        """Its standard error, from the spread across two or more chains."""
        each = self._log_evidence
        return float(each.std(ddof=1) / np.sqrt(len(each))) if len(each) > 1 else None

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row a free parameter: moments, a central interval, and the diagnostics."""
        draws = self.draws
        ends = {name: draws.quantile(p) for name, p in paths.band_probabilities(level).items()}
        table = pd.DataFrame({"mean": draws.mean(), "std": draws.std(), **ends})
        return table.join(self._diagnostics).rename_axis("parameter")

    def bands(
        self, function: Callable[[Model], Any], level: float = 0.95, *, draws: int = 1000
    ) -> Bands:
        """Pointwise bands for a JAX function from a model to an array, or a pytree.

        ``estimate`` is the posterior mean, and ``std_error`` the posterior standard deviation.
        """
        return paths.function_bands(function, self.fit, self.spaced_estimates(draws), level)

    def states(self, level: float = 0.95, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Each state, by (statistic, state). The bands allow for the parameters and the states."""
        data = self.fit.data
        values = self._over(lambda e, key: paths.draw_states(e, data, key), level, draws, seed)
        names = pd.Index(self.fit.equilibrium.names_of_states(values.shape[2]), name="state")
        return paths.band_table(values, level, data.dates, names)

    def loadings(
        self, maturities: Maturities | None = None, level: float = 0.95, *, draws: int = 1000
    ) -> pd.DataFrame:
        """A row a maturity: the yield's intercept and slope on each state, by (statistic, term)."""
        years, frequency = self._years(maturities), self.fit.data.frequency
        values = self._over(lambda e, _: paths.loadings(e, years, frequency), level, draws)
        names = ["intercept", *self.fit.equilibrium.names_of_states(values.shape[2] - 1)]
        rows, columns = pd.Index(years, name="maturity"), pd.Index(names, name="term")
        return paths.band_table(values, level, rows, columns)

    def decompose(
        self,
        maturities: Maturities | None = None,
        level: float = 0.95,
        *,
        draws: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The ``fitted`` yields and their parts, by (statistic, component, maturity).

        The bands allow for the parameters and the states, as ``attrs["includes"]`` says.
        """
        data, years = self.fit.data, self._years(maturities)

        def draw(equilibrium: Equilibrium, key: PRNGKeyArray) -> OrderedDict:
            parts = equilibrium.draw_decomposition(data, key, 1, years)
            return OrderedDict((name, np.asarray(part)[0]) for name, part in parts.items())

        parts = self._over(draw, level, draws, seed, 4 * data.periods * len(years))
        parts = {"fitted": sum(parts.values()), **parts}
        columns = pd.MultiIndex.from_product([list(parts), years], names=["component", "maturity"])
        values = np.dstack(list(parts.values()))
        table = paths.band_table(values, level, data.dates, columns)
        table.attrs["includes"] = includes(f"{len(values):,} posterior draws")
        return table

    def forecast(
        self,
        horizon: int = 12,
        *,
        maturities: Maturities | None = None,
        level: float = 0.95,
        draws: int = 1000,
    ) -> pd.DataFrame:
        """Observed yields after the sample, by (statistic, maturity), with their ``std`` too.

        The bands allow for the parameters, the state, future shocks and measurement error.
        """
        require_count("horizon", horizon, 1, MAX_HORIZON)
        data, years = self.fit.data, self._years(maturities)
        size = 4 * horizon * len(years)
        means, stds = self._over(
            lambda e, _: e.forecast_yields(data, int(horizon), years), level, draws, 0, size
        )
        values = {"mean": means.mean(0), "std": np.sqrt(means.var(0) + (stds**2).mean(0))}
        for name, probability in paths.band_probabilities(level).items():
            values[name] = paths.mixture_quantile(means, stds, probability)
        dates = pd.period_range(data.dates[-1] + 1, periods=horizon, name="date")
        return paths.by_statistic(values, dates, pd.Index(years, name="maturity"))

    def check(self, *, samples: int = 999, seed: int = 0, device: str | None = None) -> "Check":
        """Return a verdict from comparing the data with samples, each from its own draw."""
        from tsm_jax.evaluation.check import check

        with on_device(device):
            return check(self, samples=samples, seed=seed)

    def plot(self, kind: str = "histograms", *, maturity: float | str | None = None) -> "Figure":
        """``histograms`` or ``traces``; or ``decomposition``, ``loadings`` or ``states``."""
        from tsm_jax.report.plots import plot_posterior  # Matplotlib is slow to load.

        return plot_posterior(self, kind, maturity)

    def to_arviz(self) -> Any:
        """The draws and the sampler's statistics, for ArviZ (the extra ``arviz``)."""
        return storage.to_arviz(self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws with their fit. A different or longer run is kept, unless told."""
        record = storage.to_record(self)
        storage.POSTERIOR.write(Path(folder), record, self.request, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> "Posterior":
        """Read saved draws. Pass your own model and prior classes, if they used any."""
        posterior = cls(**storage.from_record(storage.POSTERIOR.read(Path(folder)), list(classes)))
        warn_if_superseded(Path(folder), storage.POSTERIOR, posterior.fit)
        return posterior

    @functools.cached_property
    def _diagnostics(self) -> pd.DataFrame:
        columns = diagnostics.diagnose(self._trace.estimates, self.settings.groups)
        return pd.DataFrame(columns, self.fit.covariance.index)

    def _years(self, maturities: Maturities | None) -> tuple[float, ...]:
        return self.fit.data.maturities if maturities is None else in_years(maturities)

    def spaced_estimates(self, draws: int) -> paths.Estimates:
        """Return at most this many draws, evenly spaced, with a column a free parameter."""
        require_count("draws", draws, 2, _MOST_USED)
        rows = self._trace.estimates.reshape(-1, len(self.fit.covariance))
        count = min(draws, len(rows))
        return rows[np.arange(count) * len(rows) // count]

    def _over(
        self, function: Callable, level: float, draws: int, seed: int = 0, size: int | None = None
    ) -> Any:
        """``size`` is about the number of values that ``function`` gives."""
        paths.band_probabilities(level)
        estimates, size = self.spaced_estimates(draws), size or self.fit.data.periods
        if len(estimates) * size > _MOST_VALUES:
            raise InputError(f"draws must be at most {_MOST_VALUES // size:,} for this table.")
        return paths.over_equilibria(
            function, self.fit.objective_function, estimates, seeded_key(seed)
        )
