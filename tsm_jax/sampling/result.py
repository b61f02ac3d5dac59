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
from tsm_jax.inference.bands import (
    MAX_HORIZON,
    Bands,
    Draws,
    function_bands,
    includes,
    mixture_quantile,
    over_equilibria,
)
from tsm_jax.inference.display import Shown, with_warnings
from tsm_jax.inference.result import Fit
from tsm_jax.inference.storage import warn_if_superseded
from tsm_jax.numerics.draws import seeded_key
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
    """Draws of the free parameters from their posterior, as returned by ``sample``.

    Rates are decimals a year, and maturities are years. A method with a ``draws`` argument uses at
    most that many draws, evenly spaced. The statistics in its table are the ``mean``, ``lower``,
    ``median`` and ``upper`` values, with probability ``level`` between ``lower`` and ``upper``.

    Attributes:
        fit: The fit that supplied the model, the data and the free parameters.
        priors: The priors that were in force. A free parameter without one has a flat prior in its
            own units.
        settings: The ``sampler``, ``chains``, ``draws``, ``warmup``, ``steps`` and
            ``target_acceptance`` that were used.
        warnings: A message for each thing that needs care, such as chains that disagree.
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
        """A hash of everything that decided the draws, except their number."""
        return self._request

    @property
    def draws(self) -> pd.DataFrame:
        """A table of the draws, with a row for each (chain, draw) and a column per parameter."""
        estimates = self._trace.estimates
        index = pd.MultiIndex.from_product(map(range, estimates.shape[:2]), names=["chain", "draw"])  # type: ignore[call-overload]
        rows = estimates.reshape(len(index), -1)
        return pd.DataFrame(rows, index, self.fit.covariance.index, copy=True)

    @property
    def mean(self) -> dict[str, Any]:
        """The posterior mean of each free parameter by name, as a float or an array."""
        return self.fit.by_name(self._trace.estimates.mean((0, 1)), estimates=True)

    @property
    def max_rhat(self) -> float:
        """The largest R-hat of any parameter. Above 1.01, the chains have not converged."""
        return float(self._diagnostics["rhat"].max(skipna=False))

    @property
    def min_ess_bulk(self) -> float:
        """The smallest bulk effective sample size of any parameter. Below 400, take more draws."""
        return float(self._diagnostics["ess_bulk"].min(skipna=False))

    @property
    def divergences(self) -> int:
        """The number of trajectories after warm-up that met an invalid or very improbable point."""
        return int(self._trace.divergent.sum())

    @property
    def failed(self) -> int:
        """The number of proposals after warm-up that were rejected because the solver failed."""
        return int(self._trace.failed.sum())

    @property
    def log_marginal_likelihood(self) -> float | None:
        """The log of the marginal likelihood, ``log ∫ p(y | θ) p(θ) dθ``, for comparing models.

        It is None unless the sampler is ``"smc"`` and the priors are proper.
        """
        each = self._log_evidence
        return float(logsumexp(each) - np.log(len(each))) if len(each) else None

    @property
    def log_marginal_likelihood_error(self) -> float | None:
        """The standard error of ``log_marginal_likelihood``, from its spread across the chains.

        It is None if there is no marginal likelihood, or only one chain.
        """
        each = self._log_evidence
        return float(each.std(ddof=1) / np.sqrt(len(each))) if len(each) > 1 else None

    @with_warnings
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Summarise the posterior and the convergence of each free parameter.

        Returns:
            A table with a row for each parameter. Its ``mean``, ``std``, ``lower``, ``median`` and
            ``upper`` are in its own units. ``rhat``, ``ess_bulk`` and ``ess_tail`` are the
            rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021). ``nse`` is the
            numerical standard error of the mean, and ``cd`` is the difference between the means of
            the chains' two halves, in standard errors (Geweke 1992).
        """
        draws = self.draws
        ends = {name: draws.quantile(p) for name, p in paths.band_probabilities(level).items()}
        table = pd.DataFrame({"mean": draws.mean(), "std": draws.std(), **ends})
        return table.join(self._diagnostics).rename_axis("parameter")

    def bands(
        self, function: Callable[[Model], Any], level: float = 0.95, *, draws: int = 1000
    ) -> Bands:
        """Compute pointwise credible bands for any function of the model.

        Args:
            function: A JAX function from a model to an array, or to a pytree of arrays.
            level: The posterior probability between the bands.
            draws: The largest number of draws to use.

        Returns:
            Bands whose ``estimate`` is the function's posterior mean, and whose ``std_error`` is
            its posterior standard deviation.
        """
        rows = self.spaced_estimates(draws)
        return function_bands(function, self.fit.objective_function, rows, level)

    def states(self, level: float = 0.95, *, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Return the states in their own units, by date, with columns (statistic, state).

        The bands allow for uncertainty about both the parameters and the states.
        """
        data = self.fit.data
        values = self._over(lambda e, key: e.draw_states(data, key), level, draws, seed)
        names = pd.Index(self.fit.equilibrium.names_of_states(values.shape[2]), name="state")
        return paths.band_table(values, level, data.dates, names)

    def loadings(
        self, maturities: Maturities | None = None, level: float = 0.95, *, draws: int = 1000
    ) -> pd.DataFrame:
        """Return each yield's intercept and its slope on each state, with credible bands.

        The table has a row for each maturity, and columns indexed by (statistic, term). The terms
        are ``intercept``, in decimals a year, and the names of the states.
        """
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
        """Return the ``fitted`` yields and their components, with credible bands.

        The table is in decimals a year. It has a row for each date, and columns indexed by
        (statistic, component, maturity). The bands allow for uncertainty about both the parameters
        and the states, as ``attrs["includes"]`` says.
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
        """Return the predictive distribution of observed yields, 1 to ``horizon`` periods ahead.

        The table is in decimals a year. It has a row for each future date, and columns indexed by
        (statistic, maturity), where the statistics include ``std``. The bands allow for the
        parameters, the state, future shocks and measurement error.
        """
        require_count("horizon", horizon, 1, MAX_HORIZON)
        data, years = self.fit.data, self._years(maturities)
        size = 4 * horizon * len(years)
        means, stds = self._over(
            lambda e, _: e.forecast_yields(data, int(horizon), years), level, draws, 0, size
        )
        values = {"mean": means.mean(0), "std": np.sqrt(means.var(0) + (stds**2).mean(0))}
        for name, probability in paths.band_probabilities(level).items():
            values[name] = mixture_quantile(means, stds, probability)
        dates = pd.period_range(data.dates[-1] + 1, periods=horizon, name="date")
        return paths.by_statistic(values, dates, pd.Index(years, name="maturity"))

    def check(self, *, samples: int = 999, seed: int = 0, device: str | None = None) -> "Check":
        """Return a posterior predictive check (Gelman, Meng and Stern 1996).

        It works like ``Fit.check``, except that each sample is simulated from a posterior draw.
        """
        from tsm_jax.evaluation.check import check

        with on_device(device):
            return check(self, samples=samples, seed=seed)

    def plot(self, kind: str = "histograms", *, maturity: float | str | None = None) -> "Figure":
        """Return a Matplotlib figure of the posterior.

        Args:
            kind: ``"histograms"`` or ``"traces"`` of the parameters; or ``"decomposition"``,
                ``"loadings"`` or ``"states"``, with 95% bands.
            maturity: The yield to decompose. The default is the data's maturity nearest ten years.
        """
        from tsm_jax.report.plots import plot_posterior  # Matplotlib is slow to load.

        return plot_posterior(self, kind, maturity)

    def to_arviz(self) -> Any:
        """Return an ArviZ object with the groups ``posterior`` and ``sample_stats``.

        This needs the optional dependency ``arviz``.
        """
        return storage.to_arviz(self)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws and their fit. Only ``overwrite`` replaces a different or longer run."""
        record = storage.to_record(self)
        storage.POSTERIOR.write(Path(folder), record, self.request, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> "Posterior":
        """Return a saved posterior. Give any model and prior classes of your own as ``classes``."""
        posterior = cls(**storage.from_record(storage.POSTERIOR.read(Path(folder)), list(classes)))
        warn_if_superseded(Path(folder), storage.POSTERIOR, posterior.fit)
        return posterior

    @functools.cached_property
    def _diagnostics(self) -> pd.DataFrame:
        columns = diagnostics.diagnose(self._trace.estimates, self.settings.groups)
        return pd.DataFrame(columns, self.fit.covariance.index)

    def _years(self, maturities: Maturities | None) -> tuple[float, ...]:
        return self.fit.data.maturities if maturities is None else in_years(maturities)

    def spaced_estimates(self, draws: int) -> Float[np.ndarray, "draws p"]:
        """Return at most this many draws, evenly spaced, with shape (draws, free parameters)."""
        require_count("draws", draws, 2, _MOST_USED)
        rows = self._trace.estimates.reshape(-1, len(self.fit.covariance))
        count = min(draws, len(rows))
        return rows[np.arange(count) * len(rows) // count]

    def draws_for_bands(self, most: int) -> Draws:
        """Return ``spaced_estimates``, with words for a band's note."""
        return Draws(rows := self.spaced_estimates(most), f"{len(rows):,} posterior draws")

    def _over(
        self, function: Callable, level: float, draws: int, seed: int = 0, size: int | None = None
    ) -> Any:
        """``size`` is about the number of values that ``function`` gives."""
        paths.band_probabilities(level)
        estimates, size = self.spaced_estimates(draws), size or self.fit.data.periods
        if len(estimates) * size > _MOST_VALUES:
            raise InputError(f"draws must be at most {_MOST_VALUES // size:,} for this table.")
        return over_equilibria(function, self.fit.objective_function, estimates, seeded_key(seed))
