"""Profile-likelihood intervals for a parameter, or for any function of the model."""

import dataclasses
import warnings
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
import pandas as pd

from tsm_jax.core.model import Model
from tsm_jax.errors import EstimationWarning, InputError
from tsm_jax.evaluation.quantities import Quantity, quantity_named
from tsm_jax.inference.bands import tail_probabilities
from tsm_jax.inference.constrained import Constrained, Held
from tsm_jax.inference.optimiser import Outcome

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tsm_jax.inference.result import Fit

MOST_POINTS = 1000

_SPACING = np.array([0.35, 0.7, 1.0, 1.35, 1.9, 3.0])  # In half-widths of the Wald interval.
_HIGHER = 0.01
_UNREACHED = "could not reach this value"


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """A profile likelihood and its confidence interval, as ``Fit.profile`` returns them.

    One quantity is held at each value of a grid, and the fit's objective is maximised subject to
    that. The interval holds the values that a likelihood-ratio test does not reject (Wilks 1938).
    Values are in the quantity's own units, so decimals a year for a rate.

    Attributes:
        fit: The fit that was profiled.
        name: The quantity's name.
        level: The interval's confidence level, such as 0.95.
        estimate: The quantity's value at the fit's estimate.
        maximum: The highest value of the objective, at the estimate or on the grid.
        lower: The interval's lower end, or −inf if the grid does not reach it.
        upper: The interval's upper end, or inf if the grid does not reach it.
        estimates: The free parameters, with a row for each value of the grid. A row is NaN if its
            refit failed.
        warnings: Anything about the profile that needs care, in words.
    """

    fit: "Fit"
    name: str
    level: float
    estimate: float
    maximum: float
    lower: float
    upper: float
    estimates: pd.DataFrame
    warnings: tuple[str, ...]
    _table: pd.DataFrame

    def __repr__(self) -> str:
        return (
            f"<Profile of {self.name}: {self.estimate:.4g}, with a {100 * self.level:g}% interval "
            f"from {self.lower:.4g} to {self.upper:.4g}>"
        )

    @property
    def grid(self) -> np.ndarray:
        """The values at which the quantity was held, in increasing order."""
        return self._table.index.to_numpy(copy=True)

    @property
    def objective(self) -> np.ndarray:
        """The maximised log-likelihood, plus any log prior, at each value of ``grid``.

        It is NaN where the refit failed.
        """
        return self._table["objective"].to_numpy(copy=True)

    @property
    def failed(self) -> int:
        """The number of values of the grid at which the refit failed."""
        return int(np.isnan(self.objective).sum())

    @property
    def cutoff(self) -> float:
        """The objective at the interval's ends. At the 95% level it is 1.92 below ``maximum``."""
        return self.maximum - _critical(self.level) ** 2 / 2

    @property
    def models(self) -> list[Model | None]:
        """A list of the refitted model at each value of the grid, or None where that failed."""
        rows, objective = self.estimates.to_numpy(), self.fit.objective_function
        return [None if np.isnan(r).any() else objective.to_model(jnp.asarray(r)) for r in rows]

    def summary(self) -> pd.DataFrame:
        """Return a table of the refits, with a row for each value of the grid.

        The columns are the maximised ``objective``, its ``drop`` from the maximum, the refit's
        ``outcome``, its number of ``evaluations``, and whether it ended ``at_bound``. Even for a
        refit that failed, ``last_value`` and ``last_objective`` give the quantity and the objective
        where it stopped.
        """
        return self._table.copy()

    def plot(self) -> "Figure":
        """Return a figure of the objective less its maximum, with the interval's cut-off."""
        from tsm_jax.report.plots import plot_profile  # Matplotlib is slow to load.

        return plot_profile(self)


def profile(fit: "Fit", of: Any, *, grid: Any = None, level: float = 0.95) -> Profile:
    """Return the fit's objective maximised at each value of a quantity, and the interval it gives.

    The interval holds the values that a likelihood-ratio test does not reject (Wilks 1938). Priors
    and anchors stay in force. Anything that needs care is raised as an ``EstimationWarning``.

    Args:
        of: a free parameter, such as ``"rho"`` or ``"f[0]"``; a moment, such as ``"mean(10y)"``;
            an entry of the equilibrium's ``describe``, such as ``"yield_std[5y]"``; or a JAX
            function from the equilibrium to a number.
        grid: at most 1,000 values, with rates as decimals a year. By default there are 13, which
            reach three times as far as an interval from the standard error.
        level: the interval's coverage.
    """
    if not hasattr(fit, "objective_function"):
        raise InputError(f"profile takes a Fit, not {type(fit).__name__}.")
    if not fit.converged:
        raise InputError("The fit did not converge, so it has no maximum to profile around.")
    fit.require_estimated("A profile")
    if fit.targets and fit.targets.weights != "optimal":
        raise InputError(
            "A profile of matched moments gives an interval only under the weights 'optimal'. "
            "Fit again with those, or use the standard errors or a bootstrap."
        )
    critical, quantity = _critical(level), quantity_named(fit, of)
    values = None if grid is None else _checked(grid, quantity)
    search = Constrained(fit.objective_function, fit.data, quantity.moment)
    if values is None:
        targets = search.reach(critical * np.concatenate([-_SPACING[::-1], [0], _SPACING]))
        values = quantity.to_values(targets)
    else:
        targets = quantity.to_coordinates(values)
    ends = search.hold(targets, fit.max_steps)
    # What remains between each refit and its target is bridged by the profile's own slope.
    heights = np.where(ends.held, ends.height + ends.slope * (targets - ends.moment), np.nan)

    known = np.append(search.estimate, targets[ends.held])
    known, first = np.unique(known, return_index=True)
    tops = np.append(search.top, heights[ends.held])[first]
    lower, upper, gaps = _interval(known, tops, critical)
    closed = np.isfinite([lower, upper])
    interval = np.where(closed, quantity.to_values(np.array([lower, upper])), [lower, upper])
    index = pd.Index(values, name=quantity.name)
    table = _table(index, quantity, ends, heights, tops.max())
    messages = _warnings(table, search.top, closed, gaps)
    for message in messages:
        warnings.warn(message, EstimationWarning, stacklevel=3)
    refits = np.where(ends.held[:, None], ends.estimates, np.nan)
    return Profile(
        fit=fit,
        name=quantity.name,
        level=level,
        estimate=float(quantity.to_values(np.array([search.estimate]))[0]),
        maximum=float(tops.max()),
        lower=float(interval[0]),
        upper=float(interval[1]),
        estimates=pd.DataFrame(refits, index, fit.covariance.index),
        warnings=(*messages, *fit.warnings),
        _table=table,
    )


def _critical(level: float) -> float:
    return NormalDist().inv_cdf(tail_probabilities(level)[1])


def _checked(grid: Any, quantity: Quantity) -> np.ndarray:
    try:
        values = np.atleast_1d(np.asarray(grid, float))
    except (TypeError, ValueError):
        raise InputError(f"grid must be a list of numbers, not {grid!r}.") from None
    if values.ndim > 1 or not 1 <= len(values) <= MOST_POINTS or not np.isfinite(values).all():
        raise InputError(f"grid must be a list of 1 to {MOST_POINTS:,} finite numbers.")
    if (outside := ~np.isfinite(quantity.to_coordinates(values))).any() and quantity.entry:
        raise InputError(
            f"The grid must lie strictly inside the range of {quantity.name} "
            f"({quantity.entry.constraint}), unlike {values[outside][0]:g}."
        )
    return np.unique(values)


def _interval(
    points: np.ndarray, heights: np.ndarray, critical: float
) -> tuple[float, float, bool]:
    """Return the outermost crossings of the cut-off, and if the profile dips below it between.

    The signed root of the likelihood ratio is nearly linear, so that is what is interpolated.
    """
    roots = np.sign(points - points[heights.argmax()]) * np.sqrt(2 * (heights.max() - heights))
    inside = np.flatnonzero(np.abs(roots) <= critical)

    def crossing(inner: int, side: int) -> float:
        if not 0 <= inner + side < len(points):
            return side * np.inf
        # Every command imports this module, and these two are slow to load.
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import brentq

        curve, (start, end) = PchipInterpolator(points, roots), points[[inner, inner + side]]
        precision = 1e-10 * abs(end - start)
        return brentq(lambda x: curve(x) - side * critical, start, end, xtol=precision)

    return crossing(inside[0], -1), crossing(inside[-1], 1), bool((np.diff(inside) > 1).any())


def _table(
    index: pd.Index, quantity: Quantity, ends: Held, heights: np.ndarray, top: float
) -> pd.DataFrame:
    outcomes = [
        _UNREACHED if code == Outcome.CONVERGED and not held else Outcome(code).message
        for code, held in zip(ends.outcome, ends.held, strict=True)
    ]
    columns = {
        "objective": heights,
        "drop": top - heights,
        "outcome": outcomes,
        "evaluations": ends.evaluations,
        "at_bound": (ends.slack < 0).any(1),
        "last_value": quantity.to_values(ends.moment),
        "last_objective": ends.height,
    }
    return pd.DataFrame(columns, index)


def _warnings(table: pd.DataFrame, top: float, closed: np.ndarray, gaps: bool) -> list[str]:
    name, messages = table.index.name, []
    if len(failed := table[table["objective"].isna()]):
        causes = (f"{count} {cause}" for cause, count in failed["outcome"].value_counts().items())
        messages.append(
            f"{len(failed)} of {len(table)} refits failed, and the interval leaves them out: "
            f"{'; '.join(causes)}."
        )
    if (gain := table["objective"].max() - top) > _HIGHER:
        messages.append(
            f"The refit with {name} at {table['objective'].idxmax():.4g} is {gain:.2f} higher than "
            "the estimate, which is thus not the highest maximum. The interval is measured from "
            "that refit. Fit again from its model."
        )
    if not closed.all():
        sides = " and ".join(np.array(["below", "above"])[~closed])
        messages.append(
            f"The interval is open {sides}: no refit on that side fell far enough. Try a wider "
            "grid, although the data may set no limit."
        )
    if gaps:
        messages.append("The profile has several peaks. Some values inside the interval fit badly.")
    if count := (table["at_bound"] & table["objective"].notna()).sum():
        messages.append(
            f"{count} of {len(table)} refits ended at a bound, where the interval's coverage is "
            "only approximate."
        )
    return messages
