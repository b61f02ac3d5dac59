"""From yields as they are quoted to continuously compounded zero-coupon yields."""

import re

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.data.curve import Curve
from tsm_jax.data.options import ReadingOptions, setting
from tsm_jax.errors import InputError

Yields = Float[np.ndarray, "dates m"]

_TIMES_A_YEAR = {"annual": 1, "semiannual": 2}
_DISCRETE = re.compile(r"annual(ly)?\W+compound|compound\w*\W+(semi\W?)?annual(ly)?\b", re.I)


def to_zero_yields(
    quoted: pd.DataFrame, curve: Curve, options: ReadingOptions
) -> tuple[pd.DataFrame, list[str]]:
    """Return the yields converted as the options ask, and notices of any conversion due or done."""
    if options.bootstrap_par:
        return _bootstrapped(quoted, curve, options.compounding or curve.quoting.coupons)
    notices = []
    if curve.kind == "par":
        notices.append(
            "These appear to be par yields, not the zero-coupon yields that the models need, and "
            f"were not bootstrapped. To convert them, set {setting('bootstrap_par')}."
        )
    elif curve.kind in ("forward", "other") and options.kind is None:
        what = "forward rates" if curve.kind == "forward" else "other figures"
        notices.append(f"These appear to be {what}, not the zero-coupon yields the models need.")
    if options.compounding in _TIMES_A_YEAR:
        times = _TIMES_A_YEAR[options.compounding]
        notices.append(f"Converted from {options.compounding} to continuous compounding.")
        return quoted.apply(lambda column: times * np.log1p(column / times)), notices
    doubt = curve.quoting.compounding_doubt
    if any(map(_DISCRETE.search, [*curve.table.notes, *curve.titles])):
        doubt = "The file mentions annual or semiannual compounding"
    if options.compounding is None and doubt:
        notices.append(
            f"{doubt}, but the yields were taken as continuously compounded. Set "
            f"{setting('compounding')}."
        )
    return quoted, notices


def _bootstrapped(
    par: pd.DataFrame, curve: Curve, compounding: str
) -> tuple[pd.DataFrame, list[str]]:
    if curve.quoting.labelled and curve.kind != "par":
        raise InputError(
            f"The file's names say that these are not par yields. Leave out "
            f"{setting('bootstrap_par')}, or choose others with {setting('columns')}."
        )
    if compounding not in _TIMES_A_YEAR:
        raise InputError("Par yields have annual or semiannual compounding, as their coupons do.")
    if par.shape[1] < 2:
        raise InputError("Bootstrapping needs par yields at two maturities or more.")
    zero = bootstrap_par(par.to_numpy(), par.columns.to_numpy(float), _TIMES_A_YEAR[compounding])
    for date in par.index[(np.isfinite(zero) != par.notna().to_numpy()).any(axis=1)]:
        raise InputError(f"The par yields of {date} imply a bond price below zero.")
    notice = (
        f"Zero-coupon yields were bootstrapped from par yields with {compounding} coupons, taking "
        "the par curve as linear between maturities and flat before the first."
    )
    return pd.DataFrame(zero, par.index, par.columns), [notice]


def bootstrap_par(par: Yields, years: Float[np.ndarray, " m"], coupons: int) -> Yields:
    """Zero yields that price each par bond at 1, given ascending maturities and coupons a year.

    With coupon c a period, discount factors solve c·(d₁ + … + dₙ) + dₙ = 1. A maturity between
    coupon dates has a short first coupon, so a bill earns simple interest.
    """
    grid = np.arange(1, np.floor(years[-1] * coupons) + 1) / coupons
    on_grid = np.full((len(par), len(grid)), np.nan)
    for row, known in enumerate(np.isfinite(par)):
        if known.any():
            on_grid[row] = np.interp(grid, years[known], par[row, known]) / coupons
    discounts = np.ones((len(par), len(grid) + 1))
    for n, coupon in enumerate(on_grid.T, 1):
        discounts[:, n] = (1 - coupon * discounts[:, 1:n].sum(axis=1)) / (1 + coupon)

    zero = np.empty_like(par)
    with np.errstate(invalid="ignore", divide="ignore"):  # The caller reports negative prices.
        for column, maturity in enumerate(years):
            count = int(np.ceil(maturity * coupons))
            first = maturity * coupons - (count - 1)  # The first coupon's share of a period.
            earlier = discounts[:, : count - 1] ** (1 - first) * discounts[:, 1:count] ** first
            shares = np.r_[first, np.ones(count - 1)]
            coupon = par[:, column] / coupons
            last = (1 - coupon * (earlier @ shares[:-1])) / (1 + coupon * shares[-1])
            zero[:, column] = -np.log(last) / maturity
    return zero
