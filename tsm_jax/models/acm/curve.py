"""The yields that the regressions need, and a way to get them from a sparse curve."""

import warnings

import numpy as np

from tsm_jax.core.bonds import whole_months
from tsm_jax.data.maturities import to_label
from tsm_jax.data.options import some
from tsm_jax.data.panel import Panel
from tsm_jax.errors import DataWarning, InputError

_FEWEST_KNOTS = 4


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


def interpolated(data: Panel, maturities: tuple[float, ...]) -> Panel:
    """Return these yields from a natural cubic spline through each date's own.

    Below a date's shortest maturity the spline continues as a straight line. A date with fewer than
    four yields, or without the longest that is wanted, is left empty.
    """
    from scipy.interpolate import CubicSpline  # Slow to import.

    if max(data.maturities) < max(maturities):
        raise InputError(
            f"The longest yield is {to_label(max(data.maturities))}, and ACM needs "
            f"{to_label(max(maturities))}. Choose shorter return_maturities."
        )
    order, wanted = np.argsort(data.maturities), np.array(maturities)
    years, given = np.array(data.maturities)[order], np.asarray(data.yields)[:, order]
    yields, shortest = np.full((data.periods, len(wanted)), np.nan), 0.0
    patterns, places = np.unique(~np.isnan(given), axis=0, return_inverse=True)
    for place, known in enumerate(patterns):
        if known.sum() >= _FEWEST_KNOTS and (knots := years[known])[-1] >= wanted[-1]:
            spline = CubicSpline(knots, given[places == place][:, known], 1, "natural")
            inside = np.maximum(wanted, knots[0])
            yields[places == place] = spline(inside) + spline(inside, 1) * (wanted - inside)
            shortest = max(shortest, knots[0])
    if shortest > wanted[0]:
        warnings.warn(
            f"The one-month yield is extrapolated, from as far as {to_label(float(shortest))}. "
            "The level of the ACM premia depends on it.",
            DataWarning,
            stacklevel=2,
        )
    return data.with_rates(yields, maturities)
