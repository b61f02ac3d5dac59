"""The result of a backtest."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.evaluation.scores import SCORES, score
from tsm_jax.inference.cautions import large_premia, premium_limit
from tsm_jax.inference.components import by_component
from tsm_jax.inference.display import Shown, with_warnings
from tsm_jax.runtime.store import Format, Record
from tsm_jax.studies.folders import STUDY
from tsm_jax.studies.job import cause, list_causes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BACKTEST = Format("backtest", version=2)
BATCHES = "backtest-batches"  # Inside ``out``, which a fit may share.
QUANTITIES = ("mean", "std", "expected_short_rate", "term_premium")

# Outcomes besides those of a search. Result folders hold these numbers.
UNUSABLE_WINDOW = 200
BROKEN_FORECAST = 201
ABSURD_PREMIUM = 202
_CAUSES = {
    UNUSABLE_WINDOW: "had a window that a fit would refuse",
    BROKEN_FORECAST: "had a forecast or premium that was not finite",
    ABSURD_PREMIUM: "had a term premium above ten percentage points and every rate in size",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest(Shown):
    """Out-of-sample forecasts and real-time term premia, as ``backtest`` returns them.

    An *origin* is a date at which the model was estimated and forecasts were made. Rates are
    decimals a year, maturities are years, and horizons are periods of the data.

    Attributes:
        model: The model's name.
        horizons: The numbers of periods ahead that were forecast.
        window: The number of dates in the rolling window, or None if the window expanded.
        realised: The observed yields from the first origin to the end of the data.
        design: The model's values and options and the choices of estimation, as JSON holds them.
            It is empty if an earlier release saved the backtest without its batches.
    """

    model: str
    horizons: tuple[int, ...]
    window: int | None
    realised: Panel
    _labels: tuple[str, ...]
    _values: Float[np.ndarray, "origins columns"]
    _outcomes: Int[np.ndarray, " origins"]
    _request: str
    _cautions: tuple[str, ...] = ()
    design: dict[str, Any] = dataclasses.field(default_factory=dict)

    def __repr__(self) -> str:
        dates = self.dates
        return (
            f"<Backtest of {self.model} at {self.origins:,} origins, {dates[0]} to {dates[-1]}, "
            f"{self.failed:,} failed>"
        )

    @property
    def origins(self) -> int:
        """The number of origins, including those that failed."""
        return len(self._outcomes)

    @property
    def dates(self) -> pd.PeriodIndex:
        """The date of each origin, in order."""
        return self.realised.dates[:-1]

    @property
    def maturities(self) -> tuple[float, ...]:
        """The maturities that were forecast, in years."""
        return self.realised.maturities

    @property
    def failed(self) -> int:
        """The number of origins at which the estimation or the forecast failed."""
        return int((self._outcomes != 0).sum())

    @property
    def failed_origins(self) -> pd.Series:
        """A series of the cause of each failure, indexed by the date of its origin."""
        failed = self._outcomes != 0
        causes = [_CAUSES.get(code) or cause(code) for code in self._outcomes[failed]]
        return pd.Series(causes, self.dates[failed], dtype=str, name="failure")

    @property
    def failures(self) -> dict[str, int]:
        """A dictionary from each cause of failure to the number of origins that it affected."""
        return {str(why): int(count) for why, count in self.failed_origins.value_counts().items()}

    @property
    def warnings(self) -> tuple[str, ...]:
        """Anything about the backtest that needs care, in words."""
        messages = list(self._cautions)
        if self.failed:
            messages.append(
                f"{self.failed:,} of {self.origins:,} origins failed and are left out of every "
                f"score, the random walk's too: {list_causes(self.failures)}."
            )
        if at_bound := int((self._values[:, -1] == 1).sum()):
            messages.append(
                f"At {at_bound:,} of {self.origins:,} origins the estimate is at one of the "
                "model's bounds. Their forecasts are kept."
            )
        premia = pd.DataFrame(self._parts["term_premium"])
        return (*messages, *large_premia(premia, premium_limit(self.realised) / 2))

    @with_warnings
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the forecasts' scores, in a table with a row for each horizon and maturity.

        The benchmark is the random walk, whose forecast is the yield at the origin. Origins that
        failed are left out of both. The columns are these:

        - ``forecasts`` is the number of forecasts whose outcome is known.
        - ``rmse`` and ``random_walk_rmse`` are root mean square errors, in decimals a year.
          ``ratio`` is the first over the second, so it is below one where the model does better.
        - ``bias`` is the mean of the outcome less the forecast, in decimals a year.
        - ``dm_statistic`` and ``dm_p_value`` are the two-sided test of equal squared errors of
          Diebold and Mariano (1995), with the variance of Lazarus, Lewis, Stock and Watson (2018).
          A negative statistic favours the model. Both are NaN with fewer than four forecasts, no
          more than twice as many as the horizon, or differences that are constant.
        - ``log_score`` is the mean log density of the outcomes, as decimals, under normal
          forecasts. Higher is better.
        - ``coverage`` is the share of outcomes within the forecast interval of probability
          ``level``.
        """
        return self.scores(np.ones(self._outcomes_ahead.shape, bool), level)

    def scores(self, kept: Bool[np.ndarray, "origins horizons m"], level: float) -> pd.DataFrame:
        """Return the table of ``summary``, computed from only some of the forecasts.

        ``kept`` is a boolean array of shape (origins, horizons, maturities) that marks those to
        use.
        """
        (mean, std), outcomes = self._moments, np.where(kept, self._outcomes_ahead, np.nan)
        errors, changes = outcomes - mean, outcomes - np.asarray(self.realised.yields)[:-1, None]
        rows = [
            score(errors[:, i, j], std[:, i, j], changes[:, i, j], self.horizons[i], level)
            for i, j in np.ndindex(mean.shape[1:])
        ]
        axes: list = [self.horizons, self.maturities]
        index = pd.MultiIndex.from_product(axes, names=["horizon", "maturity"])
        return pd.DataFrame(rows, index, list(SCORES))

    @with_warnings
    def forecasts(self) -> pd.DataFrame:
        """Return every forecast, in a table with a row for each origin, horizon and maturity.

        The columns are the forecast's ``mean`` and ``std``, the ``outcome``, and the forecast of
        the ``random_walk``, all in decimals a year. The first two are NaN at an origin that failed,
        and the outcome is NaN if it lies beyond the data.
        """
        mean, std = self._moments
        walk = np.broadcast_to(np.asarray(self.realised.yields)[:-1, None], mean.shape)
        columns = {"mean": mean, "std": std, "outcome": self._outcomes_ahead, "random_walk": walk}
        axes: list = [self.dates, self.horizons, self.maturities]
        index = pd.MultiIndex.from_product(axes, names=["origin", "horizon", "maturity"])
        return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index)

    @with_warnings
    def premia(self) -> pd.DataFrame:
        """Return the ``expected_short_rate`` and ``term_premium`` as estimated at each origin.

        Each row uses only the data up to its origin, for both the parameters and the state. The
        columns are indexed by component and maturity, as in ``Fit.premia``, and the values are
        decimals a year.
        """
        return self._parts

    @property
    def _parts(self) -> pd.DataFrame:
        count = len(self.maturities)
        parts = np.hsplit(self._values[:, 2 * len(self.horizons) * count :][:, : 2 * count], 2)
        named = dict(zip(QUANTITIES[2:], parts, strict=True))
        return by_component(named, list(self.maturities), self.dates)

    @with_warnings
    def estimates(self) -> pd.DataFrame:
        """Return a table of the estimates, with a row for each origin and a column for each.

        They are in the parameters' own units, and are NaN at an origin that failed.
        """
        values = self._values[:, -len(self._labels) - 1 : -1]
        return pd.DataFrame(values, self.dates, list(self._labels), copy=True)

    def plot(self) -> "Figure":
        """Return a figure of the model's RMSE over the random walk's, by maturity and horizon."""
        from tsm_jax.report.plots import lines_figure  # Matplotlib is slow to load.

        ratios = self.summary()["ratio"].unstack("horizon").rename(columns="{} ahead".format)
        title = "RMSE over that of the random walk"
        return lines_figure({title: ratios.assign(**{"random walk": 1.0})}, "ratio", columns=1)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the backtest to a folder.

        Raises:
            InputError: If the folder holds a different backtest, unless ``overwrite`` is true.
        """
        fields = {
            "model": self.model,
            "horizons": self.horizons,
            "window": self.window,
            "maturities": self.maturities,
            "frequency": self.realised.frequency,
            "first": str(self.dates[0]),
            "labels": self._labels,
            "cautions": self._cautions,
            "design": self.design,
            **({} if self.realised.kind == "zero" else {"rates": self.realised.kind}),
        }
        yields = np.asarray(self.realised.yields)
        arrays = {"yields": yields, "values": self._values, "outcomes": self._outcomes}
        BACKTEST.write(Path(folder), Record(fields, arrays), self._request, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Backtest":
        """Return the backtest saved in a folder. The model's class is not needed."""
        fields, arrays = BACKTEST.read(Path(folder))
        beside = STUDY.peek(Path(folder) / BATCHES)  # Version 1 has its design only there.
        try:
            dates = {"frequency": fields["frequency"], "start": fields["first"]}
            kind = fields.get("rates", "zero")
            result = cls(
                fields["model"],
                tuple(fields["horizons"]),
                fields["window"],
                Panel(arrays["yields"], fields["maturities"], kind=kind, **dates),
                tuple(fields["labels"]),
                arrays["values"],
                arrays["outcomes"],
                fields["request"],
                tuple(fields.get("cautions", ())),  # Version 1 has none.
                fields.get("design", beside if beside.get("request") == fields["request"] else {}),
            )
            width = 2 * (len(result.horizons) + 1) * len(result.maturities) + len(result._labels)
        except (KeyError, TypeError) as error:
            raise InputError(f"The saved backtest is damaged: {error!r}.") from None
        if result._values.shape != (len(result.dates), width + 1):
            raise InputError("The saved backtest is damaged: its labels do not match its values.")
        return result

    @property
    def _moments(self) -> Float[np.ndarray, "2 origins horizons m"]:
        shape = 2, len(self.horizons), len(self.maturities)
        return self._values[:, : np.prod(shape)].reshape(-1, *shape).swapaxes(0, 1)

    @property
    def _outcomes_ahead(self) -> Float[np.ndarray, "origins horizons m"]:
        padding = (0, max(self.horizons)), (0, 0)
        yields = np.pad(np.asarray(self.realised.yields), padding, constant_values=np.nan)
        return yields[np.arange(self.origins)[:, None] + np.array(self.horizons)]
