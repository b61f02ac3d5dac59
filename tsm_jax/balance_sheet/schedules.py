"""The trades behind the usual plans, as arrays by month and by whole months to maturity."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.data.maturities import in_years
from tsm_jax.errors import DataWarning, InputError

ByMaturity = Float[np.ndarray, " maturities"]
Schedule = Float[np.ndarray, "months maturities"]


def positive(name: str, given: Any) -> float:
    """Return a plain positive number, or refuse it."""
    if isinstance(given, bool) or not (
        isinstance(given, numbers.Real) and 0 < float(given) < np.inf
    ):
        raise InputError(f"{name} must be a plain positive number, not {given!r:.60}.")
    return float(given)


def by_month(years: Any, amounts: Any) -> ByMaturity:
    """Split each amount between the two nearest whole months, which keeps its duration."""
    months = 12 * np.asarray(years)
    if months.min() < 1:
        raise InputError("A bond in a plan must have at least a month to run.")
    grid = np.arange(np.ceil(months.max()) + 1)
    return np.asarray(amounts) @ np.maximum(1 - np.abs(months[:, None] - grid), 0)


def shares(maturities: Any) -> ByMaturity:
    """Return shares that sum to one, from maturities or from weights by maturity."""
    if isinstance(maturities, Mapping | pd.Series):
        years, weights = _amounts(maturities, "The weights of the maturities")
    else:
        years = in_years(maturities)
        weights = np.ones(len(years))
    return by_month(years, weights / weights.sum())


def maturing(ladder: Any) -> Float[np.ndarray, " months"]:
    """Return what matures in each month. A rung does so evenly since the rung before it."""
    if not isinstance(ladder, Mapping | pd.Series):
        raise InputError("A ladder maps years to maturity to the amount held: {1: 0.03, 5: 0.1}.")
    years, amounts = _amounts(ladder, "The holdings in a ladder")
    order = np.argsort(years)
    ends, totals = np.append(0, 12 * np.array(years)[order]), np.append(0, amounts[order].cumsum())
    return np.diff(np.interp(np.arange(np.ceil(ends[-1]) + 1), ends, totals), prepend=0)


def with_reinvestment(flows: np.ndarray, mix: ByMaturity, until: int) -> Schedule:
    """Buy ``flows`` in this mix, and replace what matures up to the month ``until``."""
    bought, due = np.zeros(max(len(flows), until + 1)), np.zeros(until + len(flows) + len(mix))
    bought[: len(flows)] = flows
    for month in range(len(bought)):
        bought[month] += due[month] * (month <= until)
        due[month : month + len(mix)] += bought[month] * mix
    return np.outer(bought, mix)


def redemptions(ladder: np.ndarray, cap: Any, first: int, last: int, mix: ByMaturity) -> Any:
    """Return what is not reinvested in each month. Anything above the cap is, in this mix."""
    if cap is not None and positive("cap", cap) > ladder.sum():
        raise InputError(
            f"The cap of {cap:g} a month is more than the whole ladder, {ladder.sum():g}. Give "
            "both in the same units, or cap=None."
        )
    due, redeemed = np.pad(ladder, (0, last + len(mix))), np.zeros(last + 1)
    for month in range(last + 1):
        redeemed[month] = min(cap or np.inf, due[month]) * (month >= first)
        due[month : month + len(mix)] += (due[month] - redeemed[month]) * mix
    if cap and 0 < redeemed.sum() < 0.99 * (allowed := cap * (last + 1 - first)):
        message = f"Only {redeemed.sum():.4g} matures and runs off, of the caps' {allowed:.4g}."
        warnings.warn(message, DataWarning, stacklevel=3)
    return redeemed


def held(schedule: Schedule) -> Float[np.ndarray, " months"]:
    """Return the net amount held in each month, up to the last in which a bond is."""
    ends = np.add.outer(*map(np.arange, schedule.shape))
    size = sum(schedule.shape)
    due = np.bincount(ends.ravel(), schedule.ravel(), size)
    total = np.cumsum(np.pad(schedule.sum(1), (0, size - len(schedule))) - due)
    return total[: ends[schedule != 0].max(initial=1)]


def rolled(position: Float[np.ndarray, " months"], mix: ByMaturity) -> Schedule:
    """Hold this position at constant maturities, by selling last month's bonds each month."""
    aged = np.append(mix[1:], 0) * (np.arange(len(mix)) > 0)
    return np.outer(np.append(position, 0), mix) - np.outer(np.append(0, position), aged)


def fading(rate: float, most: int) -> Float[np.ndarray, " months"]:
    """Return each month's average of ``exp(−rate t)``, until it is negligible."""
    rate = positive("decay", rate)
    months = min(most, int(np.ceil(12 * np.log(1e4) / rate)))
    return -np.diff(np.exp(-rate * np.arange(months + 1) / 12)) * 12 / rate


def _amounts(given: Any, what: str) -> tuple[tuple[float, ...], np.ndarray]:
    amounts = pd.to_numeric(pd.Series(given), errors="coerce").to_numpy(float)
    if not (np.isfinite(amounts).all() and (amounts >= 0).all() and amounts.sum() > 0):
        raise InputError(f"{what} must be numbers that are not negative, and not all zero.")
    return in_years(list(given.keys())), amounts
