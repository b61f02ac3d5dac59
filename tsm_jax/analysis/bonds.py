"""Bond returns, forward rates and the regressions that predict them.

Equation numbers are those of Bansal and Shaliastovich (2012). ``horizon`` is the holding period in
years. ``maturities`` default to every one for which the panel has the yields that are needed.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.analysis.horizons import lags_for, whole_periods
from tsm_jax.analysis.regression import Regression, by_maturity, lead, mean_ahead, regress
from tsm_jax.data.maturities import Maturities, in_years, to_label
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError

Curves = Float[Array, "periods m"]


def excess_returns(
    data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0
) -> Curves:
    """``(n y_t(n) − (n − h) y_{t+h}(n − h) − h y_t(h)) / h``, a year, dated at purchase (1)."""
    years, shorter, periods = holding_periods(data, maturities, horizon)
    bought = data.at(years) * np.array([years])
    sold = lead(data.at(shorter), periods) * np.array([shorter])
    return (bought - sold) / horizon - data.at([horizon])


def forwards(data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0) -> Curves:
    """``(n y(n) − (n − h) y(n − h)) / h``: the rate from ``n − h`` to ``n`` years ahead."""
    years, shorter, _ = holding_periods(data, maturities, horizon)
    return (data.at(years) * np.array([years]) - data.at(shorter) * np.array([shorter])) / horizon


def realised_term_premia(
    data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0
) -> Curves:
    """Each yield, less the mean of the ``horizon``-year yields rolled over during its life."""
    years, step = _rollovers(data, maturities, horizon)
    short = data.at([horizon])[:, 0]
    rolled = [mean_ahead(short, range(0, whole_periods(n, data.frequency), step)) for n in years]
    return data.at(years) - jnp.stack(rolled, axis=1)


def campbell_shiller(
    data: Panel,
    maturities: Maturities | None = None,
    *,
    horizon: float = 1.0,
    lags: int | None = None,
) -> Regression:
    """``y_{t+h}(n − h) − y_t(n)`` on ``(y_t(n) − y_t(h)) h/(n − h)`` (Campbell and Shiller 1991).

    The slope is one under the expectations hypothesis.
    """
    years, shorter, periods = holding_periods(data, maturities, horizon)
    changes = lead(data.at(shorter), periods) - data.at(years)
    spreads = (data.at(years) - data.at([horizon])) * (horizon / np.array([shorter]))
    pairs = zip(changes.T, spreads.T, strict=True)
    return by_maturity([regress(*pair, lags=lags_for(periods, lags)) for pair in pairs], years)


def cochrane_piazzesi_factor(
    data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0
) -> Float[Array, " periods"]:
    """The mean excess return, as predicted by the ``horizon``-year yield and the forwards (2)."""
    returns = excess_returns(data, maturities, horizon=horizon)
    rates = jnp.hstack([data.at([horizon]), forwards(data, maturities, horizon=horizon)])
    return regress(returns.mean(1), rates).fitted


def cochrane_piazzesi(
    data: Panel,
    maturities: Maturities | None = None,
    *,
    horizon: float = 1.0,
    lags: int | None = None,
) -> Regression:
    """Each excess return on the single factor (3; Cochrane and Piazzesi 2005).

    The standard errors take the factor as given.
    """
    factor = cochrane_piazzesi_factor(data, maturities, horizon=horizon)
    return return_regression(data, factor, maturities, horizon=horizon, lags=lags)


def return_regression(
    data: Panel,
    factors: ArrayLike,
    maturities: Maturities | None = None,
    *,
    horizon: float = 1.0,
    lags: int | None = None,
) -> Regression:
    """Each excess return on ``factors``, which have one value or one row a date."""
    years, _, periods = holding_periods(data, maturities, horizon)
    returns = excess_returns(data, years, horizon=horizon).T
    return by_maturity([regress(r, factors, lags=lags_for(periods, lags)) for r in returns], years)


def term_premium_regression(
    data: Panel,
    factors: ArrayLike,
    maturities: Maturities | None = None,
    *,
    horizon: float = 1.0,
    lags: int | None = None,
) -> Regression:
    """Each realised term premium on ``factors``."""
    years, step = _rollovers(data, maturities, horizon)
    regressions = [
        regress(premium, factors, lags=lags_for(whole_periods(n, data.frequency) - step, lags))
        for n, premium in zip(
            years, realised_term_premia(data, years, horizon=horizon).T, strict=True
        )
    ]
    return by_maturity(regressions, years)


def holding_periods(
    data: Panel, maturities: Maturities | None, horizon: float
) -> tuple[tuple[float, ...], tuple[float, ...], int]:
    """The maturities at purchase and at sale, and the periods between."""
    require_panel(data)
    periods = whole_periods(horizon, data.frequency)
    held = [n for n in data.maturities if np.isclose(n - horizon, data.maturities).any()]
    years = _longer_than(horizon, held if maturities is None else in_years(maturities))
    return years, in_years([n - horizon for n in years]), periods


def _rollovers(
    data: Panel, maturities: Maturities | None, horizon: float
) -> tuple[tuple[float, ...], int]:
    """Maturities that are multiples of the horizon, and the periods in the horizon."""
    require_panel(data)
    step = whole_periods(horizon, data.frequency)
    wanted = data.maturities if maturities is None else in_years(maturities)
    uneven = [n for n in wanted if not np.isclose(n / horizon, round(n / horizon))]
    if maturities is None:
        wanted = tuple(n for n in wanted if n > horizon and n not in uneven)
    elif uneven:
        raise InputError(f"{to_label(uneven[0])} is not a multiple of {to_label(horizon)}.")
    return _longer_than(horizon, wanted), step


def _longer_than(horizon: float, years: list[float] | tuple[float, ...]) -> tuple[float, ...]:
    if not years or min(years) <= horizon:
        raise InputError(
            f"This needs maturities longer than the horizon of {to_label(horizon)}, and spaced by "
            "it, such as 1y, 2y and 3y for one year."
        )
    return tuple(years)
