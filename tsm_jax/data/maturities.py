"""Maturities: years in the API, labels such as ``3m`` and ``10y`` in tables."""

import math
import re
from collections.abc import Iterable
from typing import Any

from tsm_jax.errors import InputError

Maturities = Iterable[float | str] | str

LONGEST = 100.0
MOST = 1200
_LABEL = re.compile(
    r"(\d+\.?\d*|\.\d+)[\s_-]*(?:(m|mo|mos|months?)|y|yr|yrs|years?)", re.IGNORECASE
)


class TracedYears:
    """Maturities that are an array inside a compiled program. None exceeds ``horizon``."""

    def __init__(self, years: Any, horizon: float) -> None:
        self.years, self.horizon = years, horizon

    def __len__(self) -> int:
        return len(self.years)


def from_label(label: str) -> float | None:
    """The years that a label with a unit stands for, or None for any other text."""
    match = _LABEL.fullmatch(label.strip())
    return None if match is None else float(match[1]) / (12 if match[2] else 1)


def to_label(years: float) -> str:
    """``10y`` for whole years, ``18m`` for whole months, and otherwise decimal years."""
    months = round(years * 12)
    if months % 12 and months / 12 == years:
        return f"{months}m"
    return f"{years:.15g}y"


def same_maturity(first: float, second: float) -> bool:
    """Whether two numbers of years differ only as 4 weeks, 30 days and 0.08 do from a month."""
    if all(abs(12 * years - round(12 * years)) < 0.01 < years * 6 for years in (first, second)):
        return round(12 * first) == round(12 * second)
    return math.isclose(first, second, rel_tol=0.015, abs_tol=min(0.007, 0.1 * max(first, second)))


def in_years(maturities: Maturities | float) -> tuple[float, ...]:
    """Return checked maturities in years, given numbers, labels or one comma-separated string."""
    if isinstance(maturities, TracedYears):
        return maturities  # They were checked before they became an array.
    if isinstance(maturities, str):
        maturities = maturities.split(",")
    several = isinstance(maturities, Iterable) and getattr(maturities, "ndim", 1) > 0
    given = list(maturities) if several else [maturities]  # type: ignore[arg-type]
    if not 0 < len(given) <= MOST:
        raise InputError(f"Give from 1 to {MOST:,} maturities, not {len(given):,}.")
    years = tuple(_one_in_years(maturity) for maturity in given)
    if repeated := next((value for value in years if years.count(value) > 1), None):
        raise InputError(f"Maturity {to_label(repeated)} is given twice.")
    return years


def _one_in_years(maturity: Any) -> float:
    years = from_label(maturity) if isinstance(maturity, str) else None
    if years is None:
        try:
            years = float(maturity)
        except (ValueError, TypeError):
            raise InputError(
                f"Cannot read maturity {maturity!r}. Write years, such as 2 or 0.25, or labels, "
                "such as 3m or 10y."
            ) from None
    if not 0 < years <= LONGEST:
        raise InputError(f"Maturity {maturity} must be above 0 and at most {LONGEST:g} years.")
    # 0.0833 is one month, as people write it.
    months = round(years * 12)
    return months / 12 if months and math.isclose(years * 12, months, abs_tol=1e-3) else years
