"""The yields that the regressions need, and a way to get them from a curve with gaps."""

import warnings

import numpy as np

from tsm_jax.core.bonds import whole_months
from tsm_jax.data.maturities import to_label
from tsm_jax.data.options import some
from tsm_jax.data.panel import Panel
from tsm_jax.errors import DataWarning, InputError

_FEWEST_KNOTS = 4
_NEAR = 0.1  # A close maturity is within this share, or within two months.
_TWO_MONTHS = 0.17


def require_maturities(data: Panel, return_maturities: tuple[float, ...]) -> None:
    """Refuse data without the short rate, or without both prices behind each return."""
    months = whole_months(return_maturities)
    needed = np.unique([1, *months, *(months - 1)]) / 12
    if lacking := [to_label(float(years)) for years in needed if years not in data.maturities]:
        raise InputError(
            "ACM needs the one-month yield, and each bond's yield when it is bought and a month "
            f"later. The data lack the maturities {some(lacking)}. Compute 1 to {months.max()} "
            "months from a curve's parameters (--from-parameters), choose other "
            "return_maturities, or set interpolate=true."
        )


def completed(data: Panel, maturities: tuple[float, ...], *, anywhere: bool) -> Panel:
    """Return these yields, with any that a date lacks from a natural spline through its own.

    Beyond a date's maturities the spline continues as a straight line. It fills only yields close
    to one that the date has or, with ``anywhere``, all that are shorter than its longest too. A
    date with fewer than four yields is left as it is.
    """
    if max(data.maturities) < max(maturities):
        raise InputError(
            f"The longest yield is {to_label(max(data.maturities))}, and ACM needs "
            f"{to_label(max(maturities))}. Choose shorter return_maturities."
        )
    given = data.to_frame().sort_index(axis=1)
    years, wanted, rates = np.array(given.columns), np.array(maturities), given.to_numpy()
    yields, shortest = np.array(given.reindex(columns=wanted)), 0.0
    blank = np.isnan(yields)
    patterns, places = np.unique(~np.isnan(rates), axis=0, return_inverse=True)
    for place, known in enumerate(patterns):
        rows, knots = places == place, years[known]
        if len(knots) < _FEWEST_KNOTS or not blank[rows].any():
            continue
        reach = np.where(wanted < knots[-1], np.inf if anywhere else _NEAR * wanted, 0)
        near = np.abs(wanted[:, None] - knots).min(1) <= np.maximum(reach, _TWO_MONTHS)
        # A stretch between two yields is filled whole or not at all, so a second pass adds nothing.
        lacking, stretch = blank[rows][0], np.searchsorted(knots, wanted)
        columns = lacking & ~np.isin(stretch, stretch[lacking & ~near])
        yields[np.ix_(rows, columns)] = _spline(knots, rates[rows][:, known], wanted[columns])
        shortest = max(shortest, knots[0] * columns[0])
    notices = []
    gaps = int((blank & ~np.isnan(yields))[:, np.isin(wanted, years)].sum())
    if gaps and not anywhere:
        notices.append(
            f"Blank yields, {gaps:,} in all, were filled from their dates' other yields."
        )
    if shortest:
        notices.append(
            f"The one-month yield is extrapolated, from as far as {to_label(float(shortest))}. "
            "The level of the ACM premia depends on it."
        )
    for notice in notices:
        warnings.warn(notice, DataWarning, stacklevel=2)
    return data.with_rates(yields, maturities)


def _spline(knots: np.ndarray, yields: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    from scipy.interpolate import CubicSpline  # Slow to import.

    spline, inside = CubicSpline(knots, yields, 1, "natural"), wanted.clip(knots[0], knots[-1])
    return spline(inside) + spline(inside, 1) * (wanted - inside)
