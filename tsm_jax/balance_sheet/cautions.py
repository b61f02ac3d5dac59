"""Refuse a plan in the wrong units, and say when its effects need care."""

import numpy as np

from tsm_jax.balance_sheet.plan import Plan
from tsm_jax.balance_sheet.pricing import Paths
from tsm_jax.core.model import Model
from tsm_jax.errors import InputError
from tsm_jax.numerics.status import is_concrete

BELTON_EFFECT = -0.0006

_WHOLE_ECONOMY, _VERY_LARGE, _VERY_SMALL = 1.0, 0.35, 5e-4  # Shares of GDP.
_LARGEST_GUIDANCE = 0.1
_FAR, _ABSURD = 4.0, 10.0  # Ratios of two effects.
_UNITS = (
    "Amounts are shares of GDP, so 8% is 0.08. For amounts in currency, give annual GDP in the "
    "same units (--gdp)."
)


def about_plan(model: Model, plan: Plan, paths: Paths) -> list[str]:
    """Raise ``InputError`` for a plan that cannot be meant, and return any doubts about it."""
    limit = model.params["max_maturity"]
    if is_concrete(limit) and plan.longest > float(limit) + 1e-9:
        raise InputError(
            f"The plan trades bonds of {plan.longest:g} years, and the model has investors only up "
            f"to {float(limit):g} years. Maturities are in years. For longer bonds, fit the model "
            f"again with a higher max_maturity (--set max_maturity={np.ceil(plan.longest):g})."
        )
    if not is_concrete(paths):
        return []
    # Each announcement's, with those before it: a plan that is later revised was still believed.
    holdings, rates = (np.cumsum(np.asarray(each), 0) for each in paths[:2])
    peak = max(np.maximum(sign * holdings, 0).sum(2).max() for sign in (1, -1))
    if peak > _WHOLE_ECONOMY:
        raise InputError(f"The plan changes holdings by {peak:,.4g} times GDP. {_UNITS}")
    if (change := np.abs(rates).max()) > _LARGEST_GUIDANCE:
        raise InputError(
            f"The guidance moves the short rate by {100 * change:,.4g} percentage points. Rates "
            "are decimals, so 25 basis points is 0.0025."
        )
    if peak > _VERY_LARGE or (peak < _VERY_SMALL and (peak or not change)):
        size = "very large" if peak > _VERY_LARGE else "very small"
        return [f"The plan is {size}: it changes holdings by {100 * peak:.3g}% of GDP. {_UNITS}"]
    return []


def about_reach(longest: float, observed: float) -> list[str]:
    """Return a warning if the plan or the rates go beyond the yields that were fitted."""
    message = (
        f"The fit saw yields of up to {observed:g} years, so what it says of {longest:g}-year "
        "bonds is an extrapolation. Fit longer yields to rely on it."
    )
    return [message] if longest > observed + 1e-9 else []


def about_known_effect(benchmark: float, effects: np.ndarray) -> list[str]:
    """Return warnings of an absurd scale. ``effects`` has the estimate's, and then each draw's."""
    peaks = np.abs(effects).reshape(len(effects), -1).max(1)
    highest = np.quantile(peaks, 0.975)
    unstable = (
        "At some draws of the parameters, the known effect's yield hardly responds to its plan, so "
        "scaling to it inflates the effects and their bands. Scale to an effect at a maturity that "
        "its plan trades, or use a posterior (--parameters posterior)."
    )
    absurd = (
        f"The known effect implies that buying 1% of GDP in 10-year bonds moves their yield by "
        f"{1e4 * benchmark:.3g} bp, where Belton and others (2018) find −6 bp for the US. Check "
        "that its amounts are shares of GDP, and that its effect is a decimal."
    )
    plausible = 1 / _ABSURD < benchmark / BELTON_EFFECT < _ABSURD
    return [absurd] * (not plausible) + [unstable] * bool(highest > _FAR * peaks[0])


def about_given_aversion(benchmarks: np.ndarray) -> list[str]:
    """Return warnings, given the effect of the ten-year purchase at the estimate and each draw."""
    messages, ratio = [], benchmarks[0] / BELTON_EFFECT
    advice = 'Consider scaling to a known effect instead: scale_to="belton" (--scale-to belton).'
    if not 1 / _FAR < ratio < _FAR:
        messages.append(
            f"At this risk aversion, buying 1% of GDP in 10-year bonds moves their yield by "
            f"{1e4 * benchmarks[0]:.3g} bp, where Belton and others (2018) find −6 bp for the US. "
            f"A value from one model does not carry over to another. {advice}"
        )
    low, high = np.quantile(np.abs(benchmarks), [0.025, 0.975])
    if high > _FAR * low:
        messages.append(
            f"At a given risk aversion, the size of the effects is uncertain by a factor of "
            f"{high / low:.0f}, because yields say little about a_alpha. {advice}"
        )
    return messages
