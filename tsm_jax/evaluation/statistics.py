"""The statistics that a check compares, in the data and in samples simulated like them."""

from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.core import released
from tsm_jax.core.anchors import short_and_long
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.moments import AnyMoment, moment_named, sample_moments
from tsm_jax.data.maturities import in_years, to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference.objective import Objective
from tsm_jax.runtime.executor import map_lanes, over_lanes
from tsm_jax.runtime.program_cache import brief_program, cached_filter_jit

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

PRICING_ERRORS = ("pricing_error_std", "pricing_error_autocorrelation")

_EXACT = 1e-5  # Pricing errors this small, relative to the yields' spread, are a solver's rounding.


class Statistics(NamedTuple):
    """Functions of a sample. Its pricing errors are those under ``pricing``, if that is given."""

    moments: tuple[AnyMoment, ...]
    pricing: Equilibrium | None

    @property
    def names(self) -> list[str]:
        return [*(m.name for m in self.moments), *(() if self.pricing is None else PRICING_ERRORS)]

    def of(self, sample: Panel) -> Float[Array, " k"]:
        values = sample_moments(self.moments, sample)
        if self.pricing is None:
            return values
        return jnp.append(values, _pricing_errors(self.pricing, sample))


def choose_statistics(fit: "Fit", equilibrium: Equilibrium) -> tuple[Statistics, np.ndarray, list]:
    """Return the statistics that the data can give, their values, and notes on what is left out."""
    data, notes = fit.data, []
    moments = [*map(moment_named, _names(data))]
    if not any(moment.name.startswith("campbell_shiller") for moment in moments):
        notes.append(
            "There are no Campbell-Shiller slopes: they need the 1y yield, and two yields whose "
            "maturities are a year apart."
        )
    moments += [
        moment
        for moment in fit.model.named_moments
        if moment.of_sample is not None and set(moment.series) <= set(data.series)
    ]
    values = np.asarray(_sample_moments(tuple(moments), data))
    if not (finite := np.isfinite(values)).any():
        raise InputError("The fit has too few yields to compare with simulated ones.")
    if not finite.all():
        lacking = (moment.name for moment, ok in zip(moments, finite, strict=True) if not ok)
        notes.append(f"The data have too few dates, or vary too little, for {', '.join(lacking)}.")
    kept = tuple(moment for moment, ok in zip(moments, finite, strict=True) if ok)

    errors, reason = _observed_errors(fit, equilibrium)
    if reason:
        notes.append(f"Pricing errors are not checked. {reason}")
    return (
        Statistics(kept, None if reason else equilibrium),
        np.append(values[finite], errors),
        notes,
    )


def simulate_statistics(
    statistics: Statistics,
    fit: "Fit",
    equilibrium: Equilibrium,
    draws: Float[np.ndarray, "draws p"] | None,
    key: PRNGKeyArray,
    samples: int,
) -> Float[np.ndarray, "samples k"]:
    """Return the statistics of samples from the estimate, or from each of ``draws`` in turn."""
    indices = np.arange(samples)
    sizes = {"lanes": fit.model.cpu_lanes, "row_bytes": fit.data.yields.nbytes}
    if draws is None:
        block = partial(_at_estimate, statistics, fit.model, equilibrium, fit.data, key)
        return map_lanes(block, indices, **sizes)
    block = partial(_at_draws, statistics, fit.objective_function, fit.data, key)
    return map_lanes(block, indices, draws[indices % len(draws)], **sizes)


def _names(data: Panel) -> list[str]:
    short, long = short_and_long(data)
    terms = [short] if short == long else [short, long, f"{long}-{short}"]
    kinds = ("mean", "std", "change_std", "autocorrelation")
    names = [f"{kind}({term})" for kind in kinds for term in terms]

    counts = (~np.isnan(data.yields)).sum(0)
    usual = sorted(n for n, c in zip(data.maturities, counts, strict=True) if 2 * c >= counts.max())
    (first,), (last,) = in_years(short), in_years(long)
    if between := [years for years in usual if first < years < last]:
        curve = f"{short},{to_label(between[len(between) // 2])},{long}"
        names += [f"first_component_share({curve})", f"second_component_share({curve})"]
    elif short != long:
        names.append(f"first_component_share({short},{long})")
    slopes = [years for years in usual if years > 1 and {1, years - 1} <= set(usual)]
    return names + [f"campbell_shiller({to_label(n)})" for n in sorted({*slopes[:1], *slopes[-1:]})]


def _observed_errors(fit: "Fit", equilibrium: Equilibrium) -> tuple[np.ndarray, str]:
    """The statistics of the data's pricing errors, or else the reason why there are none."""
    if not released.has_equilibrium(fit.model):
        return np.zeros(0), "The model has no states."
    try:
        errors = np.asarray(_pricing_errors(equilibrium, fit.data))
    except (NotImplementedError, InputError) as lacking:  # Its smoother or its parts.
        return np.zeros(0), str(lacking)
    if errors[0] <= _EXACT * np.nanstd(fit.data.yields):
        return np.zeros(0), "The model's states explain every yield exactly."
    if not np.isfinite(errors).all():
        return np.zeros(0), "They are not finite."
    return errors, ""


@brief_program
def _pricing_errors(equilibrium: Equilibrium, sample: Panel) -> Float[Array, " 2"]:
    """The root mean square of the errors, and their autocorrelation pooled over maturities."""
    errors = sample.yields - equilibrium.fitted(sample)
    centred = errors - jnp.nanmean(errors, 0, keepdims=True)
    autocorrelation = jnp.nanmean(centred[1:] * centred[:-1]) / jnp.nanmean(centred**2)
    return jnp.stack([jnp.sqrt(jnp.nanmean(errors**2)), autocorrelation])


_sample_moments = brief_program(sample_moments)


def _of_simulated(
    statistics: Statistics, model: Model, solved: Any, data: Panel, key: PRNGKeyArray, index: Array
) -> Array:
    # The second folding keeps these samples apart from those of a study with the same seed.
    own = jax.random.fold_in(jax.random.fold_in(key, index), 1)
    return statistics.of(released.sample_like(model, solved, own, data))


@cached_filter_jit
def _at_estimate(
    statistics: Statistics, model: Model, solved: Any, data: Panel, key: Array, indices: Array
) -> Array:
    return over_lanes(partial(_of_simulated, statistics, model, solved, data, key), indices)


@cached_filter_jit
def _at_draws(
    statistics: Statistics, objective: Objective, data: Panel, key: Array, *rows: Array
) -> Array:
    def one(index: Array, estimates: Array) -> Array:
        model = objective.to_model(estimates)
        return _of_simulated(statistics, model, released.solve(model), data, key, index)

    return over_lanes(one, *rows)
