"""Find the values in a table of rates that look like slips rather than markets."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from tsm_jax.data.cell_names import Names, date_spans, listed, percent, runs
from tsm_jax.data.jumps import POINT, POWERS, Marks, Rates, out_of_line, usual_size
from tsm_jax.data.panel import RateKind

_RUN = 12  # The dates for which two rates, or a rate and zero, are not equal by chance.
_FLAT = 12  # So many equal maturities are a flat curve, not a copy.
_OTHER_UNITS = 25  # A hundredfold change, with room for the market's own move.
_REVISED = 1e-4  # Rounding to two decimals of a percent is less.

_ZEROS = (
    "Some rates are exactly zero where those around them are not: {}. If zero stands for a missing "
    "value, read the file with missing=[0] (--missing 0)."
)
_UNITS = "The units seem to change: {}. Put the whole table in one unit."
_JUMPS = (
    "Some rates jump while their neighbours on the curve do not, as after a typing error: {}. "
    "Check them against the source, because one wrong value can move every estimate."
)
_COPIES = "Some rates look copied: {}. Check them against the source."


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
        _ZEROS: names.spans(zeros),
        _UNITS: [*_rescaled_dates(rates, names), *_rescaled_columns(rates, names)],
        _JUMPS: _jumps(rates, names),
        _COPIES: [] if daily else list(_copies(rates, names)),
    }
    return [text.format(listed(items)) for text, items in found.items() if items]


def revisions(
    old: pd.DataFrame, new: pd.DataFrame, kind: RateKind = "zero", least: float = _REVISED
) -> list[str]:
    """Return sentences on how ``new`` differs from a fit's ``old`` rates, on the dates of both."""
    old, new = old.align(new, "inner")
    names, before, after = Names(new, kind), old.to_numpy(), new.to_numpy()
    gaps, messages = np.nan_to_num(np.abs(after - before)), []
    if (revised := gaps > least).any():
        row, column = np.unravel_index(gaps.argmax(), gaps.shape)
        with np.errstate(all="ignore"):
            power = np.median(np.log10(np.abs(after / before))[revised])
        rescaled = revised.sum() > 1 and any(abs(power - each) < 0.05 for each in POWERS)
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


def _false_zeros(rates: Rates, run: int) -> Marks:
    """Zeros with no small rate beside them, and those that fill a date or last for long."""
    zeros = rates == 0
    if not zeros.any():
        return zeros
    sizes = pd.DataFrame(np.abs(np.where(zeros, np.nan, rates)))
    beside = [fill(axis=axis) for fill in (sizes.ffill, sizes.bfill) for axis in (0, 1)]
    false = ~(np.fmin.reduce(beside) < 0.15 * POINT)
    false[(zeros.sum(1) > 2) & sizes.isna().all(axis=1)] = True
    for column in np.flatnonzero(zeros.sum(0) >= run):
        for start, stop in runs(zeros[:, column]):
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
    times = np.where(np.diff(rows) > _RUN, 2, 1) * _OTHER_UNITS  # Markets move more over a gap.
    changed = (large > times * small) & (large > np.where(curve, 0.03, 2) * POINT)
    sudden = large - small > np.maximum(
        5 * usual_size((after - before)[:, None])[:, 0], 1.5 * POINT
    )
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
    gaps, steps, spikes = out_of_line(values, np.diff(rows), np.log(names.years))
    for row, column in np.argwhere(steps | spikes):
        before, value, *after = map(percent, values[row : row + 3, column])
        context = f"after {before} in {names.dates[rows[row]]}"
        if spikes[row, column]:
            context = f"between {before} and {after[0]}"
        text = f"{names.cell(rows[row + 1], column)} is {value}, {context}"
        found.append((-abs(gaps[row, column]), text))
    return [text for _, text in sorted(found)]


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
