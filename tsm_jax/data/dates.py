"""The parsing of a column of dates, however they are spelt."""

import datetime
import functools
import re
import unicodedata
from typing import NamedTuple

import pandas as pd

from tsm_jax.data.calendar import SPELLINGS, parse_period
from tsm_jax.data.options import ReadingOptions, setting
from tsm_jax.errors import InputError

_MONTH_NAMES = (  # English, French, German, Spanish, Italian, Portuguese and Dutch, unaccented.
    "january janvier januar janner enero gennaio janeiro januari",
    "february fevrier februar febrero febbraio fevereiro februari",
    "march mars marz maerz mrz marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juin juni junio giugno junho",
    "july juillet juli julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october octobre oktober octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dicembre dezembro",
)
_CLOCK = re.compile(r",?[ t:]\d{1,2}:\d\d[\d:.]*( ?[ap]m)?( ?(z|utc|gmt))?( ?[+-][\d:]+)?$")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]* ")
_THREE_NUMBERS = re.compile(r"(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d\d)\.?")
_REWRITES = [
    (r"(\d{4}|\d{6}|\d{8})\.0", r"\1"),
    (r"(\d{4})[.: ](\d\d)", r"\1-\2"),
    (r"(\d{1,2})[-/ ](\d{4})", r"\2-\1"),
    (r"(0[1-9]|1[0-2])\.((?:19|20)\d\d)", r"\2-\1"),
    (r"(\d{4})[年년. ] ?(\d{1,2})[月월. ] ?(\d{1,2})[日일.]?", r"\1-\2-\3"),
    (r"(\d{4})[年년] ?(\d{1,2})[月월]", r"\1-\2"),
    (r"[qt]([1-4])[-/ ]?(\d{4})", r"\2Q\1"),
    (r"([1-4])[qt][-/ ]?(\d{4})", r"\2Q\1"),
    (r"(\d{4})[-:._ ]?[qt]0?([1-4])", r"\1Q\2"),
]
_ERAS = {"m明治": 1868, "t大正": 1912, "s昭和": 1926, "h平成": 1989, "r令和": 2019}  # Each year 1.
_ERA_DATE = re.compile(
    r"([mtshr]|明治|大正|昭和|平成|令和) ?(0?[1-9]|[1-6]\d|元)"
    r"(?:[./-] ?(\d\d?)[./-] ?(\d\d?)|年 ?(\d\d?)月(?: ?(\d\d?)日)?)"
)
_SHORT_QUARTER = re.compile(r"(?:q([1-4])[-/ ']+|([1-4])q[-/ ']?)(\d\d)")
_SHORT_YEARS = "Two-digit years were taken to lie in the past"
_SERIALS = "The dates are numbers, and were taken for Excel's count of days from 1900"
_SECONDS = "The dates are numbers, and were taken for Unix time"


class _Date(NamedTuple):
    period: pd.Period
    assumption: str | None = None


def is_date(text: str) -> bool:
    """Whether the text could be a date, in some order of day and month."""
    return len(text) < 60 and any(_read(text, order) for order in ("dmy", "mdy", "ymd"))


def parse_dates(
    cells: list[tuple[int, str]], order: str | None
) -> tuple[pd.PeriodIndex, list[str]]:
    """Return the dates in a column of ``(line, text)`` cells, and notices of what was assumed."""
    order = order or _order([text for _, text in cells])
    dates: list[_Date] = []
    for line, text in cells:
        if (date := _read(text, order)) is None:
            as_told = f" in the order {order}" if is_date(text) else ""
            raise InputError(
                f"Line {line}: cannot read the date {text[:40]!r}{as_told}. Use {SPELLINGS}."
            )
        if dates and date.period.freq != dates[0].period.freq:
            raise InputError(
                f"Line {line}: the date {text!r} is not of the same kind as {dates[0].period}."
            )
        dates.append(date)
    index = pd.PeriodIndex([date.period for date in dates])
    assumptions = sorted({date.assumption for date in dates if date.assumption})
    return index, [f"{text}: they run from {index.min()} to {index.max()}." for text in assumptions]


def repeated_date(first_line: int, second_line: int, date: object) -> InputError:
    """Return the error for two lines that give one date different values."""
    return InputError(
        f"Lines {first_line} and {second_line} both have the date {date}, with different values. "
        f"Set {setting('duplicates')}."
    )


def repeats_notice(count: int, options: ReadingOptions) -> str:
    kept = f"the {options.duplicates} was kept" if options.duplicates else "their values agree"
    return f"Rows that repeat a date were dropped: {count:,}; {kept}."


def _order(texts: list[str]) -> str:
    """The one order in which dates such as 31/01/2001 can all be read."""
    doubtful = [text for text in texts if _THREE_NUMBERS.fullmatch(_bare(text)) and is_date(text)]
    if not doubtful:
        return "dmy"
    readings = {}
    for order in ("dmy", "mdy", "ymd"):
        dates = [date for text in doubtful if (date := _read(text, order))]
        if len(dates) == len(doubtful):
            readings[order] = pd.PeriodIndex([date.period for date in dates])
    if "ymd" in readings:  # A day can pass for a short year, but then the rows lose their order.
        readings = {
            order: index
            for order, index in readings.items()
            if index.is_monotonic_increasing or index.is_monotonic_decreasing
        } or readings
    if not readings:
        raise InputError(
            f"Dates such as {doubtful[0]!r} do not agree on whether the day or the month comes "
            "first. Write them all as year-month-day."
        )
    if len(readings) > 1:
        raise InputError(
            f"Dates such as {doubtful[0]!r} do not show whether the day or the month comes first"
            f"{', or the year' if 'ymd' in readings else ''}. Set {setting('date_order')}."
        )
    return next(iter(readings))


@functools.lru_cache(maxsize=1 << 16)
def _bare(text: str) -> str:
    """Return the text in lower case, without any weekday or time of day."""
    return _CLOCK.sub("", _WEEKDAY.sub("", " ".join(text.lower().split())))


def _read(text: str, order: str) -> _Date | None:
    text = _bare(text)
    if match := _THREE_NUMBERS.fullmatch(text):
        parts = dict(zip(order, match.groups(), strict=True))
        return _from_parts(parts["y"], f"-{parts['m']}-{parts['d']}")
    return _read_unambiguous(text)


@functools.lru_cache(maxsize=1 << 16)
def _read_unambiguous(text: str) -> _Date | None:
    if match := _ERA_DATE.fullmatch(text):  # Japan counts years from the start of each reign.
        era, year, *rest = filter(None, match.groups())
        first = next(first for names, first in _ERAS.items() if era in names)
        text = "-".join([str(first + int(year.replace("元", "1")) - 1), *rest])
    for pattern, replacement in _REWRITES:
        if match := re.fullmatch(pattern, text):
            text = match.expand(replacement)
            break
    if (period := parse_period(text)) is not None:
        return _Date(period)
    if match := _SHORT_QUARTER.fullmatch(text):
        return _from_parts(match[3], f"Q{match[1] or match[2]}")
    if match := re.fullmatch(r"([1-6]\d{4})(\.\d+)?", text):
        return _days_after(datetime.date(1899, 12, 30), int(match[1]), _SERIALS)
    if match := re.fullmatch(r"(-?\d{9,10})(000)?", text):
        days, seconds = divmod(int(match[1]), 86_400)  # Only at midnight is the day certain.
        return None if seconds else _days_after(datetime.date(1970, 1, 1), days, _SECONDS)
    return _with_month_name(text)


def _days_after(origin: datetime.date, days: int, assumption: str) -> _Date:
    return _Date(pd.Period(origin + datetime.timedelta(days), "D"), assumption)


def _from_parts(year: str, rest: str) -> _Date | None:
    short = len(year) == 2
    if short:
        now = datetime.date.today().year
        year = str(now - (now - int(year)) % 100)
    period = parse_period(year + rest)
    return None if period is None else _Date(period, _SHORT_YEARS if short else None)


def _with_month_name(text: str) -> _Date | None:
    """Parse a date such as 31 January 2001, Jan 31, 2001, 2001-Jan-31 or Jan-01."""
    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = re.sub(r"(?<=\d)(st|nd|rd|th|er)\b|\b(de|of)\b", " ", text)
    words, numbers = re.findall(r"[^\W\d_]+", text), re.findall(r"\d+", text)
    if len(words) != 1 or len(words[0]) < 3 or len(numbers) not in (1, 2):
        return None
    months = [n for n, names in enumerate(_MONTH_NAMES, 1) if f" {words[0]}" in f" {names}"]
    if len(numbers[0]) == 4:
        numbers.reverse()
    *day, year = numbers
    yearless = not day and len(year) < 4 and text[0].isdigit()  # 31-Jan
    if len(months) != 1 or yearless:
        return None
    return _from_parts(year, "-".join(["", str(months[0]), *day]))
