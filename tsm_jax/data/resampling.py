"""The resampling of rows with any dates to one row for each month, quarter or year."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.calendar import PANDAS_CODE, PERIODS_A_YEAR, Frequency, bound, parse_period
from tsm_jax.data.dates import parse_dates, repeated_date, repeats_notice
from tsm_jax.data.options import ReadingOptions, setting, some
from tsm_jax.data.table import Table
from tsm_jax.errors import InputError

_PERIOD = {"monthly": "month", "quarterly": "quarter", "annual": "year"}
_HOLIDAYS = 3  # Weekdays that may lack a value at the edge of a whole period.


def with_dates(
    values: pd.DataFrame, table: Table, options: ReadingOptions
) -> tuple[pd.DataFrame, list[str]]:
    """The table's values on its dates, oldest first and none repeated."""
    lines = np.array(table.lines)
    cells = list(zip(table.lines, table.dates, strict=True))
    dates, notices = parse_dates(cells, options.date_order)
    repeated = dates.duplicated("last" if options.duplicates == "last" else "first")
    if repeated.any():
        whole_rows = pd.DataFrame(np.column_stack([dates.asi8, values]))
        differing = repeated & ~whole_rows.duplicated().to_numpy()
        if options.duplicates is None and differing.any():
            row = int(np.argmax(differing))
            raise repeated_date(lines[dates == dates[row]][0], lines[row], dates[row])
        notices.append(repeats_notice(int(repeated.sum()), options))
    return values.set_axis(dates)[~repeated].sort_index(), notices


def on_regular_dates(
    frame: pd.DataFrame, curve: list[Any], options: ReadingOptions
) -> tuple[pd.DataFrame, Frequency, list[str]]:
    """Return a table with a row for every period, its frequency, and notices of what changed.

    The columns of ``curve`` are all taken from the same row. Each other column is resampled alone.
    """
    dates = _dates(frame)
    daily = dates.asfreq("M").has_duplicates
    if daily:
        frame = up_to_end(frame, curve, options)
    own = _frequency(_dates(_filled(frame, curve)) if daily else dates)
    frequency: Frequency = options.frequency or own
    if not daily and PERIODS_A_YEAR[frequency] > PERIODS_A_YEAR[own]:
        raise InputError(
            f"The table is {own}, and cannot be made {frequency}. Leave out {setting('frequency')}."
        )
    notices = [] if daily else _early_last_day(dates, options)
    if not daily:
        frame = frame.set_axis(dates.asfreq(PANDAS_CODE[own]))
    if daily or frequency != own:
        frame = up_to_end(frame, curve, options)
        taken = f"the last with any {'yield' if curve else 'value'} was kept"
        notices.append(
            f"The table has several rows a {_PERIOD[frequency]}; "
            f"{'they were averaged' if options.average else taken}."
        )
        notices += _partial_periods(frame, curve, dates[-1], frequency, options)
        frame = _resampled(frame, curve, frequency, options.average)
    elif options.average:
        notices.append(f"The table has one row a {_PERIOD[frequency]}, so nothing was averaged.")
    every = pd.period_range(frame.index[0], frame.index[-1], name="date")
    if len(absent := every[~every.isin(frame.index)]):
        notices.append(
            f"Dates without a row count as missing: {len(absent):,}, the first of them {absent[0]}."
        )
    return frame.reindex(every), frequency, notices


def within(dates: pd.PeriodIndex, frequency: Frequency, options: ReadingOptions) -> np.ndarray:
    """Which of the dates lie from ``start`` to ``end``."""
    inside = np.ones(len(dates), bool)
    if options.start is not None:
        inside &= dates >= bound("start", options.start, frequency)
    if options.end is not None:
        inside &= dates <= bound("end", options.end, frequency)
    return inside


def _dates(frame: pd.DataFrame) -> pd.PeriodIndex:
    return pd.PeriodIndex(frame.index)


def _filled(frame: pd.DataFrame, columns: list[Any]) -> pd.DataFrame:
    return frame.dropna(how="all", subset=columns or None)


def _frequency(dates: pd.PeriodIndex) -> Frequency:
    months = dates.asfreq("M")
    steps = np.diff(months.year * 12 + months.month)
    spacing = {"Q": 3, "Y": 12}.get(dates.freqstr[0]) or int(np.gcd.reduce(steps, initial=0)) or 1
    return [name for name, count in PERIODS_A_YEAR.items() if spacing % (12 // count) == 0][-1]


def _last_day(options: ReadingOptions) -> pd.Period | None:
    end = None if options.end is None else parse_period(str(options.end))
    return None if end is None else end.asfreq("D", "E")


def up_to_end(frame: pd.DataFrame, curve: list[Any], options: ReadingOptions) -> pd.DataFrame:
    """Return the rows up to ``end``. They are cut before resampling, as it may be mid-period."""
    if (last := _last_day(options)) is None:
        return frame
    cut = frame[_dates(frame).asfreq("D", "S") <= last]
    return cut if len(_filled(cut, curve)) else frame


def _resampled(
    frame: pd.DataFrame, curve: list[Any], frequency: Frequency, average: bool
) -> pd.DataFrame:
    frame = frame.set_axis(_dates(frame).asfreq(PANDAS_CODE[frequency]))
    filled = _filled(frame, curve)
    groups = frame.groupby(level=0)
    result = groups.mean() if average else groups.last()
    if curve and not average:
        result[curve] = filled.loc[~filled.index.duplicated("last"), curve]
    return result.loc[filled.index[0] : filled.index[-1]]


def _weekdays(first: pd.PeriodIndex, last: pd.PeriodIndex) -> np.ndarray:
    """The number of weekdays after each first day, up to and including the last."""
    begin, end = ((days.asi8 + 1).astype("datetime64[D]") for days in (first, last))
    return np.busday_count(begin, end)


def _early_last_day(dates: pd.PeriodIndex, options: ReadingOptions) -> list[str]:
    """A notice if a table of month ends stops on another day."""
    if dates.freqstr != "D" or (len(dates) == 1 and dates[0].day == 1):
        return []
    early = _weekdays(dates, dates.asfreq("M").asfreq("D", "E")) > _HOLIDAYS
    if early[:-1].any() or not early[-1] or not within(dates.asfreq("M"), "monthly", options)[-1]:
        return []
    return [f"The last period is partial: its date is {dates[-1]}, not the end of the month."]


def _partial_periods(
    frame: pd.DataFrame,
    curve: list[Any],
    last_row: pd.Period,
    frequency: Frequency,
    options: ReadingOptions,
) -> list[str]:
    """Notices of the periods whose values stop early or, for averages, cover only a part."""
    groups = {"the yields": curve} if curve else {}
    groups |= {str(name): [name] for name in frame.columns if name not in curve}
    horizon = min(filter(None, [last_row.asfreq("D", "E"), _last_day(options)]))
    names: dict[str, list[str]] = {}
    for name, columns in groups.items():
        if not len(dates := _dates(_filled(frame, columns))):
            continue
        periods = dates.asfreq(PANDAS_CODE[frequency])
        firsts, lasts = dates[~periods.duplicated("first")], dates[~periods.duplicated("last")]
        counts, periods = periods.value_counts().sort_index().to_numpy(), periods.unique()
        starts, ends = periods.asfreq(dates.freqstr, "S"), periods.asfreq(dates.freqstr, "E")
        if dates.freqstr == "D":
            days = np.median(np.diff(dates.asi8)) if len(dates) > 1 else 1
            step = 1 if days < 5 else 5 if days < 25 else 23  # Weekdays from one value to the next.
            partial = _weekdays(lasts, ends) >= step + _HOLIDAYS
            partial[-1] |= _weekdays(pd.PeriodIndex([horizon]), ends[-1:])[0] >= step
            partial |= options.average & (_weekdays(starts, firsts) >= step + _HOLIDAYS)
        else:
            whole = (ends[0] - starts[0]).n + 1
            partial = counts < whole if options.average else lasts != ends
        rows = np.flatnonzero(partial & within(periods, frequency, options))[::-1]
        spans = [f"{periods[row]} has values from {firsts[row]} to {lasts[row]}" for row in rows]
        if spans:
            names.setdefault(some(spans, 3), []).append(name)
    return [f"Partial periods in {some(found, 4)}: {spans}." for spans, found in names.items()]
