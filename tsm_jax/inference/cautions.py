"""What to say about a sample and an estimate, wherever an estimate or a path of states is made."""

import warnings
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsm_jax.core import released
from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.model import Model
from tsm_jax.data.calendar import PERIODS_A_YEAR
from tsm_jax.data.cell_names import Names, date_spans, listed, percent
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.data.screening import screen
from tsm_jax.errors import DataWarning, EstimationWarning, InputError, SolveError

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_SHORT_YEARS = 10
_FEW_SWINGS = 5  # Independent observations of the level of rates.
_NEAR_ZERO = -0.01, 0.005  # The range in which central banks have found a bound.
_PINNED = 0.0005  # A rate's median monthly change at a bound is less than this.
_OFTEN = 0.25  # The share of dates at a bound that shapes the estimates.
_LARGE_ERROR = 0.01
_MANY_ERRORS = 20  # Robust standard deviations.
_ABSURD_PREMIUM = 0.1
_PERSISTENT = 0.5  # An autocorrelation, which chance cannot give in this many pairs of errors:
_MANY_PAIRS = 200
_ROUNDING = 1e-8


def about_sample(model: Model, given: Panel) -> list[str]:
    """Return the model's notices on these data, their likely slips, and any lower bound in them."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        observed = model.observations(given)
    notices = [str(each.message) for each in caught if each.category is DataWarning]
    return [*_slips(model, given, observed), *notices, *_lower_bound(model, observed)]


def slips(model: Model, given: Panel) -> list[str]:
    """Return a sentence for each kind of likely slip in the rates that this model would use."""
    return _slips(model, given, model.observations(given))


def _slips(model: Model, given: Panel, observed: Panel) -> list[str]:
    # A slip is named where the user can find it, and not in the rates that were derived from it.
    as_given = observed.kind == given.kind and set(observed.maturities) <= set(given.maturities)
    sources = observed.maturities if as_given else model.source_maturities or ()
    rates = given.to_frame()
    if sources and set(sources) <= set(given.maturities):
        rates = rates[list(sources)]
    return screen(rates, given.kind)


def about_paths(fit: "Fit") -> list[str]:
    """Return the equilibrium's warnings, and any of errors and premia too large to believe."""
    if not (fit.has_yields and released.has_equilibrium(fit.model)):
        return []
    try:
        with warnings.catch_warnings(action="ignore", category=EstimationWarning):
            parts, rates = fit.premia(), fit.data.to_frame()
            errors = rates - parts["fitted"] if fit.data.kind == "zero" else fit.residuals()
    except (NotImplementedError, InputError, SolveError):
        return []  # There are no such paths, and whoever asks for one is told why.
    premia = pd.DataFrame(parts["term_premium"])
    return [
        *([] if fit.estimated_on else fit.equilibrium.cautions()),
        *_extreme_errors(errors, fit.data),
        *([] if fit.estimated_on else _omitted_persistence(errors, fit.model)),
        *large_premia(premia, premium_limit(fit.data) / 2),
    ]


def should_persist(model: Model) -> bool:
    """Return whether the model's errors are independent, although it recommends persistent ones."""
    independent = model.recommended_errors == "independent" or model.errors_cannot_persist()
    return not (independent or measurement_of(model).errors)


def _omitted_persistence(errors: pd.DataFrame, model: Model) -> list[str]:
    pairs = np.column_stack(
        [errors.iloc[1:].to_numpy().ravel(), errors.iloc[:-1].to_numpy().ravel()]
    )
    now, before = pairs[~np.isnan(pairs).any(1)].T
    if not (should_persist(model) and len(now) >= _MANY_PAIRS and now.std() > _ROUNDING):
        return []
    root = now @ before / (before @ before)
    message = (
        f"The pricing errors have an autocorrelation of {root:.2f}, and this fit assumes none, so "
        'its standard errors are too small. Use preset="recommended" (--preset recommended).'
    )
    return [message] if root > _PERSISTENT else []


def about_errors(model: Model, data: Panel) -> list[str]:
    """Return a warning if some errors are too persistent to be told from the model's own level."""
    dates = len(data.to_frame().dropna(how="all"))
    names = [name for name in model.params if name.endswith("error_persistence")]
    roots = {name: float(np.asarray(model.params[name]).max()) for name in names}
    if (errors := measurement_of(model).errors) and errors.error_maturities:
        roots["error_persistence"] = float(np.max(errors.at(data.maturities)[0]))
    return [
        f"{name} reaches {root:.3f}. Errors this persistent hardly return to zero in {dates:,} "
        "dates, so they absorb part of the level that the model should explain. Try more factors, "
        "or fewer maturities."
        for name, root in roots.items()
        if measurement_of(model).persists and dates * (1 - root) < _FEW_SWINGS
    ]


def afresh(fit: "Fit") -> list[str]:
    """Return the cautions that a fit's data give, which an earlier release may have left out."""
    if not fit.has_yields:
        return []
    short = [] if fit.estimated_on else too_short(fit.data)
    return [*about_sample(fit.model, fit.data), *short]


def not_among(messages: Iterable[str], known: Iterable[str]) -> list[str]:
    """Return the messages that ``known`` does not hold, with or without a preface or advice."""
    text = "\n".join(known)
    return [message for message in dict.fromkeys(messages) if message not in text]


def premium_limit(data: Panel) -> float:
    """Return the size past which a premium is no estimate: ten points, or the highest rate."""
    return max(_ABSURD_PREMIUM, np.nanmax(np.asarray(data.yields)))


def large_premia(premia: pd.DataFrame, limit: float) -> list[str]:
    """Return a warning if a term premium, by date and maturity, is larger in size than this."""
    sizes = np.nan_to_num(np.abs(premia.to_numpy()))
    if sizes.max() <= limit:
        return []
    row, column = np.unravel_index(sizes.argmax(), sizes.shape)
    return [
        f"The {to_label(premia.columns.to_numpy()[column])} term premium is "
        f"{percent(premia.to_numpy()[row, column])} in {premia.index[row]}. It is implausibly "
        f"large in {date_spans(premia.index, sizes.max(1) > limit)}. Look for an error in the "
        "data, or estimate on a longer sample."
    ]


def _extreme_errors(errors: pd.DataFrame, data: Panel) -> list[str]:
    """Errors that stand alone. Those of a curve in turmoil spread over dates and maturities."""
    errors = errors.sort_index(axis=1)
    sizes = errors.abs()
    usual = 1.48 * np.nanmedian(sizes)
    beside = np.nan_to_num(np.fmax(sizes.ffill().shift(1), sizes.bfill().shift(-1)))
    for side in (-1, 1):  # A slip pulls the fitted curve its way, so its neighbours err the other.
        beside = np.fmax(beside, np.asarray(errors.shift(side, axis=1) * np.sign(errors)))
    own = np.fmax(usual, 1.48 * sizes.median().to_numpy())  # One maturity may always fit worse.
    alone = sizes > np.maximum(5 * beside, np.maximum(_LARGE_ERROR, _MANY_ERRORS * own))
    extreme = np.where(alone & sizes.eq(sizes.max(axis=1), axis=0), sizes, 0)
    rows, names = np.argsort(-extreme.max(1))[: extreme.any(1).sum()], Names(errors, data.kind)
    cells = [
        f"{names.cell(row, column)} by {1e4 * extreme[row, column]:,.0f} bp"
        for row, column in zip(rows, extreme.argmax(1)[rows], strict=True)
    ]
    message = (
        f"The model misses {listed(cells)}, where its usual error is {1e4 * usual:,.1f} bp. Check "
        "the rates of such a date against the source."
    )
    return [message] if cells else []


def too_short(data: Panel) -> list[str]:
    """Return a warning if the sample has too few swings to show the mean that rates return to."""
    rates, year = data.to_frame().dropna(how="all"), PERIODS_A_YEAR[data.frequency]
    if not 2 < (count := len(rates)) < _SHORT_YEARS * year:
        return []
    centred = rates - rates.mean()
    root = ((centred * centred.shift(1)).sum() / (centred[:-1] ** 2).sum()).max()
    root += (1 + 3 * root) / count  # Kendall's (1954) bias.
    if not count * (1 - root) < _FEW_SWINGS * (1 + root):
        return []
    return [
        f"The sample of {count:,} {data.frequency} dates is too short for a term premium. Rates "
        "this persistent do not show in under ten years what level they return to, so the expected "
        "short rate and the premium can be out by percentage points. Use a longer sample, or "
        "surveys."
    ]


def _lower_bound(model: Model, data: Panel) -> list[str]:
    """A short rate near zero that hardly moves for much of the sample, in a linear model."""
    shortest, year = min(data.maturities), PERIODS_A_YEAR[data.frequency]
    rate = data.to_frame()[shortest]
    calm = rate.diff().abs().rolling(year, 1, center=True).median() < _PINNED * (12 / year) ** 0.5
    pinned = int((rate.between(*_NEAR_ZERO) & calm).sum())
    if shortest > 2 or pinned < max(2 * year, _OFTEN * rate.count()):
        return []
    if not released.outline(model).is_linear:
        return []
    return [
        f"Rates sat at a lower bound on {pinned:,} of {rate.count():,} dates: the "
        f"{to_label(shortest)} rate was under 0.5% and hardly moved. This model has no bound, so "
        "its expected short rates and premia at such dates can mislead. Compare them with the "
        "shadow-rate model's."
    ]
