"""Frequencies, and the dates that people type."""

import datetime
import re
from typing import Any, Literal

import numpy as np
import pandas as pd

from tsm_jax.errors import InputError, unknown_name

Frequency = Literal["monthly", "quarterly", "annual"]

PERIODS_A_YEAR: dict[Frequency, int] = {"monthly": 12, "quarterly": 4, "annual": 1}
PANDAS_CODE: dict[Frequency, str] = {"monthly": "M", "quarterly": "Q", "annual": "Y"}
SPELLINGS = "2001-01-31, 2001-01, 2001Q1 or 2001"

_DAY = re.compile(r"(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[ T]\d\d:\d\d[\d:.]*(?:Z|[+-][\d:]+)?)?")
_YEAR_LAST = re.compile(r"(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})")
_COMPACT_DAY = re.compile(r"(\d{4})(\d\d)(\d\d)")
_MONTH = re.compile(r"(\d{4})(?:[-/]|[-: ]?M)(\d{1,2})|(\d{4})(\d\d)", re.IGNORECASE)
_QUARTER = re.compile(r"(\d{4})[-:/ ]?Q([1-4])", re.IGNORECASE)


def period_length(frequency: Frequency) -> float:
    """The length of one period in years."""
    if frequency not in PERIODS_A_YEAR:
        raise unknown_name("frequency", frequency, PERIODS_A_YEAR)
    return 1 / PERIODS_A_YEAR[frequency]


def parse_period(text: str) -> pd.Period | None:
    """The day, month, quarter or year that a year-first date names; None for any other text."""
    text = text.strip()
    if match := _DAY.fullmatch(text) or _COMPACT_DAY.fullmatch(text):
        try:
            return pd.Period(datetime.date(int(match[1]), int(match[2]), int(match[3])), "D")
        except ValueError:
            return None
    if match := _MONTH.fullmatch(text):
        year, month = (int(group) for group in match.groups() if group)
        return pd.Period(year=year, month=month, freq="M") if 1 <= month <= 12 else None
    if match := _QUARTER.fullmatch(text):
        return pd.Period(year=int(match[1]), quarter=int(match[2]), freq="Q")
    if re.fullmatch(r"[12]\d{3}", text):
        return pd.Period(year=int(text), freq="Y")
    return None


def bound(name: Literal["start", "end"], date: Any, frequency: Frequency) -> pd.Period:
    """The first period that ``date`` covers for ``start``, and the last for ``end``."""
    period = date if isinstance(date, pd.Period) else parse_period(str(date))
    if period is None:
        raise InputError(f"Cannot read the {name} date {date!r}. Write it as {SPELLINGS}.")
    return period.asfreq(PANDAS_CODE[frequency], name)


def parse_dates(cells: list[tuple[int, str]]) -> pd.PeriodIndex:
    """A column of ``(line, text)`` dates, all of one kind and none repeated."""
    lines: dict[pd.Period, int] = {}
    for (line, original), text in zip(cells, _year_first([text for _, text in cells]), strict=True):
        period = parse_period(text)
        if period is None:
            raise InputError(
                f"Line {line}: cannot read the date {original[:40]!r}. Use {SPELLINGS}."
            )
        if period in lines:
            raise InputError(f"Lines {lines[period]} and {line} both have the date {period}.")
        if lines and period.freqstr != (first := next(iter(lines))).freqstr:
            raise InputError(
                f"Line {line}: the date {original!r} is not of the same kind as {first}."
            )
        lines[period] = line
    return pd.PeriodIndex(list(lines))


def _year_first(texts: list[str]) -> list[str]:
    """Reorder dates such as 31/01/2001, if the column shows which number is the day."""
    matches = [_YEAR_LAST.fullmatch(text) for text in texts]
    found = [match for match in matches if match]
    day_first, month_first = (any(int(match[k]) > 12 for match in found) for k in (1, 2))
    if found and day_first == month_first:
        raise InputError(
            f"Dates such as {found[0][0]!r} do not show whether the day or the month comes first. "
            "Write them as year-month-day."
        )
    order = r"\3-\2-\1" if day_first else r"\3-\1-\2"
    return [m.expand(order) if m else text for m, text in zip(matches, texts, strict=True)]


def on_regular_dates(frame: pd.DataFrame, end: Any) -> tuple[pd.DataFrame, Frequency, list[str]]:
    """One row a month, quarter or year, oldest first; the frequency; and what was changed."""
    frame, notices = frame.sort_index(), []
    if pd.PeriodIndex(frame.index).asfreq("M").has_duplicates:
        frame = frame.dropna(how="all")
        last = None if end is None else parse_period(str(end))
        if last is not None and frame.index[0] <= last.asfreq("D", "end"):
            frame = frame[frame.index <= last.asfreq("D", "end")]  # An end day may be mid-month.
        frame = frame[~pd.PeriodIndex(frame.index).asfreq("M").duplicated(keep="last")]
        notices.append("The table has several rows a month; the last with any yield was kept.")
    months = pd.PeriodIndex(frame.index).asfreq("M")
    ordinals = months.year * 12 + months.month
    native = {"Q": 3, "Y": 12}.get(pd.PeriodIndex(frame.index).freqstr[0])
    spacing = native or int(np.gcd.reduce(np.diff(ordinals), initial=0)) or 1
    frequency = [name for name, count in PERIODS_A_YEAR.items() if spacing % (12 // count) == 0][-1]
    frame = frame.set_axis(months.asfreq(PANDAS_CODE[frequency]))
    dates = pd.period_range(frame.index[0], frame.index[-1])
    if len(absent := dates[~dates.isin(frame.index)]):
        notices.append(
            f"Dates without a row count as missing: {len(absent):,}, the first of them {absent[0]}."
        )
    return frame.reindex(dates), frequency, notices
