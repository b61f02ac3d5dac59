"""Find the values in a table of rates that look like slips rather than markets.

A market moves neighbouring maturities together, however violently, and a slip does not. So each
change is set against its neighbours' on the same date. The scales are medians, which a slip cannot
inflate.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import RateKind

Rates = Float[np.ndarray, "dates m"]
Marks = Bool[np.ndarray, "dates m"]

_POINT = 0.01
_MOST_NAMED = 6
_NEARBY = 25  # The dates over which a rate's usual jump is measured.
_RUN = 12  # The dates for which two rates, or a rate and zero, are not equal by chance.
_FLAT = 12  # So many equal maturities are a flat curve, not a copy.
_POWERS = (-4, -2, -1, 1, 2, 4)
_OTHER_UNITS = 25  # A hundredfold change, with room for the market's own move.
_REVISED = 1e-4  # Rounding to two decimals of a percent is less.


def screen(table: pd.DataFrame, kind: RateKind = "zero") -> list[str]:
    """Return a sentence for each kind of slip found, which names its dates and maturities.

    ``table`` has a row for each date and a column for each maturity, in decimals a year.
    """
    table = table.sort_index(axis=1)
    names = Names(table, kind)
    rates = table.to_numpy(float, copy=True)
    daily = getattr(table.index, "freqstr", None) == "D"  # From day to day, rates do repeat.
    zeros = _false_zeros(rates, _RUN * (21 if daily else 1))
    rates[zeros] = np.nan
    found = {
        "Some rates are exactly zero where those around them are not: {}. If zero stands for a "
        "missing value, read the file with missing=[0] (--missing 0).": names.spans(zeros),
        "The units seem to change: {}. Put the whole table in one unit.": [
            *_rescaled_dates(rates, names),
            *_rescaled_columns(rates, names),
        ],
        "Some rates jump while their neighbours on the curve do not, as after a typing error: {}. "
        "Check them against the source, because one wrong value can move every estimate.": _jumps(
            rates, names
        ),
        "Some rates look copied: {}. Check them against the source.": []
        if daily
        else list(_copies(rates, names)),
    }
    return [text.format(listed(items)) for text, items in found.items() if items]


def revisions(old: pd.DataFrame, new: pd.DataFrame, kind: RateKind = "zero") -> list[str]:
    """Return sentences on how ``new`` differs from a fit's ``old`` rates, on the dates of both."""
    old, new = old.align(new, "inner")
    names, before, after = Names(new, kind), old.to_numpy(), new.to_numpy()
    gaps, messages = np.nan_to_num(np.abs(after - before)), []
    if (revised := gaps > _REVISED).any():
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        with np.errstate(all="ignore"):
            power = np.median(np.log10(np.abs(after / before))[revised])
        rescaled = revised.sum() > 1 and any(abs(power - each) < 0.05 for each in _POWERS)
        what = f"are about {10.0 ** round(power):g} times" if rescaled else "differ from"
        messages.append(
            f"{revised.sum():,} of the {np.isfinite(before + after).sum():,} rates that these data "
            f"share with the fit's sample {what} the values that it was estimated on, from "
            f"{names.dates[revised.any(1)][0]} to {names.dates[revised.any(1)][-1]}. The largest "
            f"revision is to {names.cell(row, column)}, from {percent(before[row, column])} to "
            f"{percent(after[row, column])}. "
            + ("Check the units." if rescaled else "If the new values are right, estimate again.")
        )
    if lost := names.spans(np.isnan(after) & ~np.isnan(before)):
        messages.append(f"These data lack rates that the fit's sample had: {listed(lost)}.")
    return messages


class Names:
    """The words for the cells of a table of rates."""

    def __init__(self, table: pd.DataFrame, kind: RateKind = "zero") -> None:
        self.dates, self.years = table.index, table.columns.to_numpy(float)
        self._noun = "yield" if kind == "zero" else "forward rate"

    def rate(self, column: Any) -> str:
        return f"the {to_label(float(self.years[column]))} {self._noun}"

    def cell(self, row: Any, column: Any) -> str:
        return f"{self.rate(column)} in {self.dates[row]}"

    def spans(self, marks: Marks) -> list[str]:
        """Return the dates that are marked throughout, and then each column's other marks."""
        whole = marks.all(1) & (marks.shape[1] > 1)
        columns = {"every rate": whole} | {
            self.rate(column): marks[:, column] & ~whole for column in np.flatnonzero(marks.any(0))
        }
        return [
            f"{name} in {date_spans(self.dates, marked)}"
            for name, marked in columns.items()
            if marked.any()
        ]


def date_spans(dates: pd.Index, marked: Bool[np.ndarray, " dates"]) -> str:
    """Return the marked dates in words, such as ``2001-03 to 2001-05, 2004-01``."""
    spans = (
        f"{dates[a]} to {dates[b - 1]}" if b - a > 1 else f"{dates[a]}" for a, b in _runs(marked)
    )
    return listed(list(spans), ", ")


def listed(items: list[str], separator: str = "; ") -> str:
    """Return the first few items, and the number of the others."""
    more = [f"and {len(items) - _MOST_NAMED:,} more"] * (len(items) > _MOST_NAMED)
    return separator.join(items[:_MOST_NAMED] + more)


def percent(rate: Any) -> str:
    return f"{100 * rate:.4g}%"


def _runs(marked: Bool[np.ndarray, " dates"]) -> np.ndarray:
    """The start and the stop of each run of marks."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)


def _false_zeros(rates: Rates, run: int) -> Marks:
    """Zeros with no small rate beside them, and those that fill a date or last for long."""
    zeros = rates == 0
    if not zeros.any():
        return zeros
    sizes = pd.DataFrame(np.abs(np.where(zeros, np.nan, rates)))
    beside = [fill(axis=axis) for fill in (sizes.ffill, sizes.bfill) for axis in (0, 1)]
    false = ~(np.fmin.reduce(beside) < 0.15 * _POINT)
    false[(zeros.sum(1) > 2) & sizes.isna().all(axis=1)] = True
    for column in np.flatnonzero(zeros.sum(0) >= run):
        for start, stop in _runs(zeros[:, column]):
            false[start:stop, column] |= stop - start >= run
    return zeros & false


def _rescaled_dates(rates: Rates, names: Names) -> Iterator[str]:
    """Dates at which the whole curve grows or shrinks by a power of ten."""
    rows = np.flatnonzero(~np.isnan(rates).all(1))
    shared = ~np.isnan(rates[rows[1:]] + rates[rows[:-1]])
    sizes = [pd.DataFrame(np.abs(rates[each])).where(shared) for each in (rows[:-1], rows[1:])]
    before, after = (each.median(axis=1).to_numpy() for each in sizes)
    large, small = np.maximum(before, after), np.minimum(before, after)
    lower, higher = np.sort([each.max(axis=1) for each in sizes], axis=0)
    # One rate may pass through zero, and short rates fell tenfold in a month in 2008 and 2020.
    curve = (shared.sum(1) > 2) & (shared & (names.years >= 5)).any(1)
    changed = (large > _OTHER_UNITS * small) & (large > np.where(curve, 0.03, 2) * _POINT)
    sudden = large - small > np.maximum(5 * _usual((after - before)[:, None])[:, 0], 1.5 * _POINT)
    changed |= (large > 7 * small) & sudden
    for edge in np.flatnonzero(changed & (higher > 5 * lower)):
        yield (
            f"the typical rate goes from {percent(before[edge])} in {names.dates[rows[edge]]} to "
            f"{percent(after[edge])} in {names.dates[rows[edge + 1]]}"
        )


def _rescaled_columns(rates: Rates, names: Names) -> Iterator[str]:
    """Maturities whose rates are on another scale than those of the next maturity."""
    sizes = pd.DataFrame(np.abs(rates)).dropna(axis=1, how="all")
    for short, long in zip(sizes.columns[:-1], sizes.columns[1:], strict=True):
        both = sizes[[short, long]].dropna().to_numpy()
        if not len(both):
            continue
        first, second = both.mean(0)
        # At a lower bound a bill's yield can be a fiftieth of a bond's.
        least = (
            6 if names.years[long] <= 2.5 * names.years[short] and names.years[short] >= 2 else 60
        )
        if first > 6 * second or second > least * first:
            yield (
                f"{names.rate(short)} averages {percent(first)} in size, and {names.rate(long)} "
                f"{percent(second)}"
            )


def _jumps(rates: Rates, names: Names) -> list[str]:
    """Cells that leave their neighbours, the largest first."""
    rows = np.flatnonzero(~np.isnan(rates).all(1))
    if len(rows) < 2:
        return []
    values, found = rates[rows], []
    gaps, steps, spikes = _out_of_line(values, np.diff(rows), np.log(names.years))
    for row, column in np.argwhere(steps | spikes):
        before, value, *after = map(percent, values[row : row + 3, column])
        context = f"after {before} in {names.dates[rows[row]]}"
        if spikes[row, column]:
            context = f"between {before} and {after[0]}"
        text = f"{names.cell(rows[row + 1], column)} is {value}, {context}"
        found.append((-abs(gaps[row, column]), text))
    return [text for _, text in sorted(found)]


def _out_of_line(
    values: Rates, elapsed: Int[np.ndarray, " changes"], places: Float[np.ndarray, " m"]
) -> tuple[Rates, Marks, Marks]:
    """Return each change less its neighbours', and which changes are suspect.

    A spike is reversed at the next date. A step is not, as in the last row, so it needs more
    evidence. Either needs less if moving the decimal point puts the value back in line.
    """
    moves = np.diff(values, axis=0)
    beside = _between_neighbours(moves, places)
    gaps = moves - np.nan_to_num(beside)
    size, market = np.abs(gaps), np.nan_to_num(np.abs(beside))
    usual = _usual(gaps) * np.sqrt(elapsed)[:, None]
    # A slip also puts its neighbours out of line, but they move less and are out by less.
    padded = np.pad(size, ((0, 0), (1, 1)), constant_values=np.nan)
    own = (np.abs(moves) > market) | (size > np.maximum(padded[:, 2:], padded[:, :-2]))

    def unmended(value: Rates, expected: Rates) -> Rates:
        return np.min([np.abs(value * 10.0**power - expected) for power in _POWERS], axis=0)

    either = unmended(values[1:], values[1:] - gaps), unmended(values[:-1], values[:-1] + gaps)
    slipped = (np.minimum(*either) < 0.2 * size) & (size > np.maximum(6 * usual, 0.12 * _POINT))
    slipped &= size > np.where(np.isnan(beside), 2 * _POINT, np.minimum(3 * market, 30 * usual))
    steps = own & (slipped | (size > np.maximum(20 * usual, 1.5 * _POINT + 2 * market)))
    steps |= own & np.isnan(usual) & (np.minimum(*either) < 0.1 * size) & (size > 5 * _POINT)
    # Slips side by side vouch for each other, so the whole curve's move is a second yardstick.
    common = np.abs(pd.DataFrame(moves).median(axis=1).to_numpy())[:, None]
    steps |= np.abs(moves) > np.maximum(20 * _usual(moves), 2.5 * _POINT + 8 * common)

    unusual = size > np.maximum(3 * usual, 0.04 * _POINT)
    left = unmended(values[1:-1], values[1:-1] - (gaps[:-1] - gaps[1:]) / 2)
    spikes = unusual[:-1] & unusual[1:] & (left < 0.25 * np.minimum(size[:-1], size[1:]))
    spikes = (spikes & (own[:-1] | own[1:])) | (steps[:-1] & steps[1:])
    spikes = np.pad(spikes & (gaps[:-1] * gaps[1:] < 0), ((0, 1), (0, 0)))
    return gaps, steps & ~spikes & ~np.roll(spikes, 1, axis=0), spikes


def _between_neighbours(moves: Rates, places: Float[np.ndarray, " m"]) -> Rates:
    """Each move as the nearest other maturities imply it; NaN if there are none."""
    frames = pd.DataFrame(moves.T), pd.DataFrame(np.where(np.isnan(moves), np.nan, places).T)
    left, start = (each.ffill().shift(1).to_numpy().T for each in frames)
    right, end = (each.bfill().shift(-1).to_numpy().T for each in frames)
    between = left + (right - left) * (places - start) / (end - start)
    return np.where(np.isnan(between), np.fmin(left, right), between)


def _usual(values: Rates) -> Rates:
    """A robust standard deviation of each column, from the dates nearby; NaN with too few."""
    nearby = pd.DataFrame(np.abs(values)).rolling(_NEARBY, min_periods=6, center=True)
    return 1.48 * nearby.median().to_numpy()


def _copies(rates: Rates, names: Names) -> Iterator[str]:
    """Maturities that equal another for a run of dates, and dates that repeat the one before."""
    same = (np.diff(rates, axis=0) == 0) | (np.isnan(rates[1:]) & np.isnan(rates[:-1]))
    repeats = np.append(False, same.all(1) & (np.isfinite(rates[1:]).sum(1) > 3))
    if repeats.any():
        yield f"the whole curve repeats the date before in {date_spans(names.dates, repeats)}"
    if len(rates) < _RUN:
        return
    # Equal runs have equal weighted sums, which sorting brings together.
    count = len(rates) - _RUN + 1
    sums = sum(np.sqrt(2 + lag) * rates[lag : lag + count] for lag in range(_RUN))
    order = np.argsort(sums, axis=1, kind="stable")
    ties = np.diff(np.take_along_axis(sums, order, 1), axis=1) == 0
    rows, places = np.nonzero(ties & (ties.sum(1, keepdims=True) < _FLAT))
    pairs = np.column_stack([order[rows, places], order[rows, places + 1]])
    for first, second in np.unique(pairs, axis=0):
        short, long = names.years[[first, second]]
        if long >= min(1.1 * short, short + 1):  # Closer maturities can be equal when rounded.
            starts = rows[(pairs == [first, second]).all(1)]
            equal = np.convolve(np.isin(np.arange(count), starts), np.ones(_RUN)) > 0
            spans = date_spans(names.dates, equal)
            yield f"{names.rate(second)} equals {names.rate(first)} in {spans}"
