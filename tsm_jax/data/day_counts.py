"""Maturities that a file counts in days or weeks, and the whole months that they stand for."""

import collections

from tsm_jax.data.maturities import in_years
from tsm_jax.data.options import ReadingOptions, setting
from tsm_jax.errors import InputError

_YEARS = 365, 365.25, 364, 360  # The days in a year, by the markets' conventions.
_NEAR = 0.07  # Months, or two days.


def whole_months(days: dict[float, float], options: ReadingOptions) -> dict[float, float]:
    """Return the years of whole months for each maturity, such as 90 days, that stands for them.

    ``days`` are by the maturity's years, and are 0 if it was not counted in days or weeks.
    """
    asked = () if options.maturities is None else in_years(options.maturities)
    meant = {}
    for years, count in days.items():
        months = min((12 * count / year for year in _YEARS), key=lambda n: abs(n - round(n)))
        near = round(months) and abs(months - round(months)) < _NEAR
        meant[years] = round(months) / 12 if near and years not in asked else years
    rivals = collections.Counter(meant.values())  # In a daily grid, no one day is the month.
    return {old: new for old, new in meant.items() if rivals[new] == 1 and new not in days}


def business_day_doubts(days: list[float], options: ReadingOptions) -> list[str]:
    """Refuse days such as 63, 252 and 504, which look like business days, unless the user says."""
    counts = [count for count in days if count > 20]
    if len(counts) < 2 or any(n % 21 for n in counts) or all(n % 252 for n in counts):
        return []
    doubt = "The maturities are multiples of 21 days, as if a year had 252 business days"
    option = setting("maturity_unit", choices=False)
    if options.maturity_unit != "days":
        raise InputError(f"{doubt}. Set {option} to 'business_days', or to 'days' if it has 365.")
    return [f"{doubt}, but were read as calendar days. To change, set {option} to 'business_days'."]
