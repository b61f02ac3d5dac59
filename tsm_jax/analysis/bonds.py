"""Bond returns, forward rates and the regressions that predict them.

Throughout, ``y_t(n)`` is the yield of maturity ``n`` years at date ``t``, and ``h`` is the holding
period in years.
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
    """Return the annualised log excess return from holding each bond for ``horizon`` years.

    With ``y_t(n)`` the yield of maturity ``n`` and ``h`` the horizon, the return is

        (n y_t(n) − (n − h) y_{t+h}(n − h) − h y_t(h)) / h

    This is equation 1 of Bansal and Shaliastovich (2012), divided by ``h``.

    Args:
        data: Zero-coupon yields, which must include the maturities ``h``, ``n`` and ``n − h``.
        maturities: The bonds' maturities at purchase. The default is every maturity ``n`` for which
            the panel also has ``n − h``.
        horizon: The holding period in years, which must be a whole number of the data's periods.

    Returns:
        An array of shape (periods, maturities) in decimals a year. Each return is dated at
        purchase, so the rows for the last ``horizon`` years are NaN.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        data = tsm.LongRunRisks.paper().simulate(jax.random.key(0), 168)
        print(tsm.analysis.excess_returns(data, [2, 5])[:4])
        ```
    """
    years, shorter, periods = holding_periods(data, maturities, horizon)
    bought = data.at(years) * np.array([years])
    sold = lead(data.at(shorter), periods) * np.array([shorter])
    return (bought - sold) / horizon - data.at([horizon])


def forwards(data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0) -> Curves:
    """Return the forward rates for loans from ``n − h`` to ``n`` years ahead.

    The rate is ``(n y(n) − (n − h) y(n − h)) / h``, where ``n`` is each of ``maturities`` and ``h``
    is ``horizon``. The default maturities are those for which the panel also has ``n − h``.

    Returns:
        An array of shape (periods, maturities) in decimals a year.
    """
    years, shorter, _ = holding_periods(data, maturities, horizon)
    return (data.at(years) * np.array([years]) - data.at(shorter) * np.array([shorter])) / horizon


def realised_term_premia(
    data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0
) -> Curves:
    """Return each yield less the average short yield that was realised over the bond's life.

    The short yield has a maturity of ``horizon`` years, and is rolled over every ``horizon`` years.
    Each maturity must be a multiple of the horizon, and longer than it. The default is every such
    maturity in the panel.

    Returns:
        An array of shape (periods, maturities) in decimals a year, dated at purchase. An entry is
        NaN if its last short yield lies beyond the sample.
    """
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
    """Return the regressions of Campbell and Shiller (1991) that test the expectations hypothesis.

    For each maturity ``n``, with ``h`` the horizon, the regression is

        y_{t+h}(n − h) − y_t(n) = intercept + slope × (y_t(n) − y_t(h)) h/(n − h) + error

    The slope is one under the expectations hypothesis.

    Args:
        data: Zero-coupon yields, which must include the maturities ``h``, ``n`` and ``n − h``.
        maturities: The maturities ``n``. The default is every one for which the panel has
            ``n − h``.
        horizon: The holding period in years.
        lags: The number of Newey-West lags. The default is one and a half times the number of
            periods in the horizon, rounded down.

    Returns:
        One regression for each maturity, so that ``slope`` has shape (maturities,).

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        data = tsm.LongRunRisks.paper().simulate(jax.random.key(0), 168)
        print(tsm.analysis.campbell_shiller(data).to_frame())
        ```
    """
    years, shorter, periods = holding_periods(data, maturities, horizon)
    changes = lead(data.at(shorter), periods) - data.at(years)
    spreads = (data.at(years) - data.at([horizon])) * (horizon / np.array([shorter]))
    pairs = zip(changes.T, spreads.T, strict=True)
    return by_maturity([regress(*pair, lags=lags_for(periods, lags)) for pair in pairs], years)


def cochrane_piazzesi_factor(
    data: Panel, maturities: Maturities | None = None, *, horizon: float = 1.0
) -> Float[Array, " periods"]:
    """Return the single factor with which Cochrane and Piazzesi (2005) predict bond returns.

    The factor is the fitted value from regressing the average of the bonds' excess returns on a
    constant, the ``horizon``-year yield and the bonds' forward rates (Bansal and Shaliastovich
    2012, equation 2). The arguments are those of ``excess_returns``.

    Returns:
        An array of shape (periods,) in decimals a year. It also covers the last dates, whose
        returns are not yet known.
    """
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
    """Return the regression of each bond's excess return on the Cochrane-Piazzesi factor.

    This is equation 3 of Bansal and Shaliastovich (2012), after Cochrane and Piazzesi (2005). The
    standard errors treat the factor as known, although it is estimated. The arguments are those of
    ``campbell_shiller``.

    Returns:
        One regression for each maturity, so that ``slope`` has shape (maturities,).

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        data = tsm.LongRunRisks.paper().simulate(jax.random.key(0), 168)
        print(tsm.analysis.cochrane_piazzesi(data).to_frame())
        ```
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
    """Return the regression of each bond's excess return on predictors of your own.

    ``factors`` has shape (periods,) or (periods, k), and is dated at the bond's purchase. The other
    arguments are those of ``campbell_shiller``.

    Returns:
        One regression for each maturity, so that ``slope`` has shape (maturities,) or (maturities,
        k).
    """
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
    """Return the regression of each bond's realised term premium on predictors of your own.

    The outcomes are those of ``realised_term_premia``. ``factors`` has shape (periods,) or
    (periods, k). By default the number of Newey-West lags is one and a half times the number of
    periods between the bond's purchase and its last short yield.

    Returns:
        One regression for each maturity, so that ``slope`` has shape (maturities,) or (maturities,
        k).
    """
    years, step = _rollovers(data, maturities, horizon)
    premia = realised_term_premia(data, years, horizon=horizon).T
    regressions = [
        regress(premium, factors, lags=lags_for(whole_periods(n, data.frequency) - step, lags))
        for n, premium in zip(years, premia, strict=True)
    ]
    return by_maturity(regressions, years)


def holding_periods(
    data: Panel, maturities: Maturities | None, horizon: float
) -> tuple[tuple[float, ...], tuple[float, ...], int]:
    """Return the maturities at purchase and at sale, and the number of periods in between."""
    require_panel(data)
    periods = whole_periods(horizon, data.frequency)
    held = [n for n in data.maturities if np.isclose(n - horizon, data.maturities).any()]
    years = _longer_than(horizon, held if maturities is None else in_years(maturities))
    return years, in_years([n - horizon for n in years]), periods


def _rollovers(
    data: Panel, maturities: Maturities | None, horizon: float
) -> tuple[tuple[float, ...], int]:
    """Return the maturities that are multiples of the horizon, and the horizon in periods."""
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
