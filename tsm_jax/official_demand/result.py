"""The effects of observed demand on yields."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.analysis.regression import regress
from tsm_jax.data.maturities import Maturities, in_years
from tsm_jax.errors import InputError
from tsm_jax.models.habitat.curves import HabitatCurves
from tsm_jax.official_demand import measures as checks
from tsm_jax.official_demand import storage
from tsm_jax.official_demand.measures import Names
from tsm_jax.official_demand.observed import place_of_demand
from tsm_jax.runtime.program_cache import cached_filter_jit
from tsm_jax.sampling.diagnostics import diagnose
from tsm_jax.sampling.paths import band_probabilities, band_table
from tsm_jax.sampling.result import Posterior

_MOST_VALUES = 50_000_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OfficialDemand:
    """The effects of observed measures of demand on yields, as ``explain_demand`` returns them.

    It holds joint draws of the habitat model and of ``γ``, the demand factor's slopes on the
    measures. Effects are decimals a year, and maturities default to those of the data. A table of
    effects gives the posterior ``mean`` and ``median``, and the ``lower`` and ``upper`` ends of a
    central interval with probability ``level``. Equations, tables and figures are those of Kaminska
    and Zinna (2014).

    Attributes:
        measures: The table of measures that was given.
        observed: Whether the model was estimated again with demand observed (equation 15).
        warnings: Anything about the result that needs care, in words.
    """

    measures: pd.DataFrame
    observed: bool
    warnings: tuple[str, ...]
    _posterior: Posterior
    _regression: pd.DataFrame  # Draws of equation 14, indexed by chain and draw.
    _latent: pd.Series  # The posterior mean of β from yields alone, at the regression's dates.
    _lags: int | None
    _slopes: Float[np.ndarray, "draws measures"]
    _equilibria: HabitatCurves  # With a first axis of draws.
    _states: Float[np.ndarray, "draws dates n"]

    def __repr__(self) -> str:
        kind, names = "observed" if self.observed else "latent", ", ".join(self.measures.columns)
        return f"<OfficialDemand, {kind}, on {names}, {self.dates[0]} to {self.dates[-1]}>"

    @property
    def dates(self) -> pd.PeriodIndex:
        """The regression's dates, which are the yields' dates at which every measure is known."""
        return pd.PeriodIndex(self._latent.index)

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Return the posterior of the regression of the demand factor on the measures.

        This is equation 14 and Table 3. The rows are the ``constant``, each measure's slope and the
        ``residual_std``. The columns are the ``mean``, ``std``, ``lower``, ``median`` and ``upper``
        values, followed by the chains' diagnostics. A slope is the change in the factor, in
        decimals a year, for one unit of its measure.
        """
        draws = self._regression
        by_chain = draws.to_numpy().reshape(*draws.index.levshape, -1)  # type: ignore[attr-defined]
        ends = {name: draws.quantile(p) for name, p in band_probabilities(level).items()}
        columns = {"mean": draws.mean(), "std": draws.std(), **ends, **diagnose(by_chain)}
        return pd.DataFrame(columns).rename_axis("term")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the table of ``coefficients``."""
        return self.coefficients(level)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the draws and their posterior to a folder.

        Raises:
            InputError: If the folder holds a different result, unless ``overwrite`` is true.
        """
        storage.save(self, Path(folder), overwrite=overwrite)

    @classmethod
    def load(
        cls, folder: str | os.PathLike[str], *, classes: Iterable[type] = ()
    ) -> "OfficialDemand":
        """Return the result saved in a folder.

        If it used prior classes of your own, pass them in ``classes``.
        """
        return cls(*storage.load(Path(folder), classes))

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Return the ``Posterior.summary`` of the habitat model from which the effects come.

        If demand is ``observed``, that is the posterior from the second estimation.
        """
        return self._posterior.summary(level)

    def factor(self) -> pd.DataFrame:
        """Return the demand factor at each date, as inferred from yields and as fitted.

        The column ``latent`` is the factor's posterior mean given the yields alone. ``fitted`` is
        the regression's value at the mean of ``γ`` (equation 15 and Figure 10). Both are decimals a
        year.
        """
        means = self._regression.mean()
        fitted = means["constant"] + self.measures.loc[self.dates] @ means[self.measures.columns]
        return pd.DataFrame({"latent": self._latent, "fitted": fitted})

    def effects(
        self,
        episodes: Mapping[str, tuple[Any, Any]],
        maturities: Maturities | None = None,
        *,
        groups: Mapping[str, Names] | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the effect on yields of the change in each measure over each episode.

        The effect on the yield of maturity ``τ`` is ``A_β(τ)/τ × γ × (D_end − D_start)``, as in
        equations 16 to 18 and Tables 4 and 5. The short rate is held constant.

        Args:
            episodes: The first and last date of each episode, by name, such as
                ``{"QE": ("2009-03", "2012-11")}``.
            maturities: Years, or labels such as ``"10y"``.
            groups: Lists of measures whose effects are summed, by name. By default each measure is
                reported alone.
            level: The probability of the interval.

        Returns:
            A table with a row for each episode, measure and maturity, in decimals a year.
        """
        changes = checks.episode_changes(self.measures, self._frequency, episodes, groups)
        years = self._years(maturities, len(changes))
        rows = [(*names, maturity) for names in changes.index for maturity in years]
        index = pd.MultiIndex.from_tuples(rows, names=["episode", "measure", "maturity"])
        return _bands(self._effects(changes.to_numpy(), years), level, index)

    def scenario(
        self,
        changes: Mapping[str, float],
        maturities: Maturities | None = None,
        *,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the effect on yields of changes in the measures that you choose.

        ``changes`` gives each change by name, in that measure's own units. The table has a row for
        each maturity, and is in decimals a year.
        """
        change, years = checks.scenario_change(self.measures, changes), self._years(maturities, 1)
        effects = self._effects(change.to_numpy()[None], years)
        return _bands(effects, level, pd.Index(years, name="maturity"))

    def counterfactual(
        self,
        held: Names,
        maturities: Maturities | None = None,
        *,
        since: Any = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Return the yields that would have prevailed had some measures not changed (Figure 9).

        Args:
            held: The names of the measures to hold constant.
            maturities: Years, or labels such as ``"10y"``.
            since: The date at whose values they are held. The default is the first of ``dates``.
            level: The probability of the interval.

        Returns:
            A table in decimals a year, with a row for each date from ``since`` on. Its columns are
            indexed by statistic, path and maturity. The paths are the model's ``baseline``, the
            ``counterfactual``, and the ``effect``, which is the first less the second. The short
            rate is the same in both.
        """
        changes = checks.changes_since(self.measures, self.dates, self._frequency, held, since)
        years = self._years(maturities, 3 * len(changes))
        intercept, slopes = self._loadings(years)
        states = self._states[:, self.dates.isin(changes.index)]
        baseline = intercept[:, None] + states @ slopes.mT
        effect = self._effects(changes.to_numpy(), years)
        paths = {"baseline": baseline, "counterfactual": baseline - effect, "effect": effect}
        columns = pd.MultiIndex.from_product([list(paths), years], names=["path", "maturity"])
        return band_table(np.dstack(list(paths.values())), level, changes.index, columns)

    def explain_residual(self, variables: pd.DataFrame) -> pd.DataFrame:
        """Return a regression of the demand that the measures leave unexplained on other variables.

        The outcome is ``fitted − latent`` from ``factor``, because demand is high when the factor
        is low (equation 19 and Table 6). ``variables`` is a table like ``measures``. The standard
        errors are Newey and West's with the ``lags`` given to ``explain_demand``, or White's if
        none were given.

        Returns:
            A table with a row for the constant and for each variable. Its columns are the
            ``coefficient``, ``std_error`` and ``t`` statistic, and the regression's ``adjusted_r2``
            and number of ``dates``. The constant has no standard error.
        """
        table = checks.checked_table(variables, self._frequency, "variables")
        rows, factor = checks.complete_rows(table, self.dates, "variables"), self.factor()
        dates = pd.period_range(rows.index[0], rows.index[-1])
        unexplained = (factor["fitted"] - factor["latent"]).reindex(dates)
        result = regress(
            unexplained.to_numpy(), rows.reindex(dates).to_numpy(), lags=self._lags or 0
        )
        count, size = rows.shape
        coefficients, errors = (
            np.append(result.intercept, result.slope),
            np.append(np.nan, result.std_error),
        )
        columns = {
            "coefficient": coefficients,
            "std_error": errors,
            "t": coefficients / errors,
            "adjusted_r2": 1 - (1 - float(result.r2)) * (count - 1) / (count - size - 1),
            "dates": count,
        }
        return pd.DataFrame(columns, pd.Index(["constant", *rows.columns], name="term"))

    @property
    def _frequency(self) -> Any:
        return self._posterior.fit.data.frequency

    def _years(self, maturities: Maturities | None, rows: int) -> tuple[float, ...]:
        years = self._posterior.fit.data.maturities if maturities is None else in_years(maturities)
        if len(self._slopes) * rows * len(years) > _MOST_VALUES:
            raise InputError("This table is too large. Ask for fewer maturities, dates or draws.")
        return years

    def _loadings(self, years: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        return jax.device_get(_loadings_by_draw(self._equilibria, years))

    def _demand_loadings(self, years: tuple[float, ...]) -> Float[np.ndarray, "draws m"]:
        return self._loadings(years)[1][..., place_of_demand(self._equilibria)]

    def _effects(
        self, changes: np.ndarray, years: tuple[float, ...]
    ) -> Float[np.ndarray, "draws rows m"]:
        return (self._slopes @ changes.T)[..., None] * self._demand_loadings(years)[:, None]


@cached_filter_jit
def _loadings_by_draw(equilibria: HabitatCurves, years: tuple[float, ...]) -> tuple[Any, Any]:
    terms = jax.vmap(lambda each: jnp.column_stack(each.loadings(years)))(equilibria)
    return terms[..., 0], terms[..., 1:]


def _bands(draws: np.ndarray, level: float, index: pd.Index) -> pd.DataFrame:
    table = band_table(draws.reshape(len(draws), -1, 1), level, index, pd.Index([0]))
    return table.droplevel(1, axis=1)
