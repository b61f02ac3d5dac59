"""Recognise the prices of zero-coupon bonds, and convert them to yields."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.data.curve import Curve
from tsm_jax.data.labels import DISCOUNT_WORDS
from tsm_jax.data.numbers import Values
from tsm_jax.data.options import ReadingOptions, flag, setting
from tsm_jax.errors import InputError

_USUAL = -0.02, 0.25  # Yields that prices must imply, to be suspected without a name.
_POSSIBLE = -0.1, 1.0
_WIDEST_SLOPE = 0.06
_MOST_DIGITS = 8


def are_discount_factors(values: Values, curve: Curve, options: ReadingOptions) -> bool:
    """Whether the values are prices. If they only look like prices, the user must say."""
    if curve.kind == "discount":
        return True
    if options.kind is not None or curve.coded:
        return False
    texts = [text.lower().replace("_", " ") for text in curve.titles]
    titled = any(re.search(rf"\b({DISCOUNT_WORDS})\b", text) for text in texts)
    if not _priced_like_bonds(values, _years(curve), titled=titled):
        return False
    if titled and not any(re.search(r"\byields?\b", text) for text in texts):
        return True
    raise InputError(
        "These values look like discount factors, the prices of zero-coupon bonds, and not like "
        f"yields. Set {setting('kind', choices=False)} to 'discount' to convert them, or to 'zero' "
        "if they are zero-coupon yields."
    )


def discount_yields(
    prices: Values, curve: Curve, options: ReadingOptions
) -> tuple[Values, int, list[str]]:
    """Return continuously compounded yields in decimals, the face value (1 or 100) and notices."""
    for name in {"compounding", "bootstrap_par"} & set(options.given):
        raise InputError(f"These are discount factors, to which {flag(name)} does not apply.")
    years, face = _years(curve), _face_value(prices)
    yields = _implied(prices, years)
    impossible = np.isfinite(prices) & ~((yields > _POSSIBLE[0]) & (yields < _POSSIBLE[1]))
    for row, column in np.argwhere(impossible):
        raise InputError(
            f"Line {curve.table.lines[row]} holds {prices[row, column]:g}, which cannot be the "
            f"discount factor of {years[column]:g} years. List missing-value codes in "
            f"{setting('missing')}, or set {setting('kind')}."
        )
    notice = (
        f"These are discount factors with a face value of {face}, not yields. They were converted "
        "to continuously compounded yields."
    )
    known = prices[np.isfinite(prices)]
    places = next((n for n in range(_MOST_DIGITS) if (known.round(n) == known).all()), None)
    if places is not None and (error := 5000 / 10**places * np.nanmax(1 / prices / years)) > 0.1:
        notice += f" Their rounding leaves errors of up to {error:.1f} basis points."
    return yields, face, [notice]


def _years(curve: Curve) -> Float[np.ndarray, " m"]:
    return np.array(list(curve.years.values()))


def _face_value(prices: Values) -> int:
    return 100 if np.nanmedian(prices) > 5 else 1


def _implied(prices: Values, years: Float[np.ndarray, " m"]) -> Values:
    with np.errstate(divide="ignore", invalid="ignore"):  # Callers look at the range.
        return -np.log(prices / _face_value(prices)) / years


def _priced_like_bonds(values: Values, years: Float[np.ndarray, " m"], *, titled: bool) -> bool:
    """Whether nine rows in ten, read as prices, give a usual yield curve."""
    known = np.isfinite(values)
    rows = known.sum(axis=1) >= (1 if titled else 2)
    if not rows.any():
        return False
    known, implied = known[rows], np.nan_to_num(_implied(values, years)[rows], nan=9, posinf=9)
    lowest = implied.min(axis=1, where=known, initial=9)
    highest = implied.max(axis=1, where=known, initial=-9)
    if titled:
        return bool(np.mean((lowest > _POSSIBLE[0]) & (highest < _POSSIBLE[1])) >= 0.9)
    # High rates come with steep curves.
    flat = highest - lowest < np.maximum(_WIDEST_SLOPE, lowest)
    usual = flat & (lowest > _USUAL[0]) & (lowest < _USUAL[1])
    order = np.argsort(years)
    prices = pd.DataFrame(values[rows][:, order] / _face_value(values))
    short, long = prices.bfill(axis=1).to_numpy()[:, 0], prices.ffill(axis=1).to_numpy()[:, -1]
    shortest = years[order][known[:, order].argmax(axis=1)]
    # Low yields also pass for the prices of long bonds, but seldom fall with the maturity.
    like_prices = (shortest <= 1) | (long < short) | ((shortest <= 5) & (highest - lowest < 0.01))
    usual &= (short > 0.5) & like_prices
    return bool(usual.mean() >= 0.9)
