"""From a user's choices to the objective that a fit maximises, and the data that it reads."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, cast, get_args

import equinox as eqx
import numpy as np

from tsm_jax.core.anchors import Anchor, Preset
from tsm_jax.core.dispersion import is_dispersion
from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.model import Model, observed_data, require_model
from tsm_jax.core.moments import AnyMoment, Moment, YieldMoment, require_in_sample
from tsm_jax.core.observation_model import Layout
from tsm_jax.core.pricing_errors import SHIFTS, ErrorKind, PersistentErrors
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference import matching
from tsm_jax.inference.choices import choose_objective, listed_names
from tsm_jax.inference.objective import ESTIMATORS, Kind, Objective
from tsm_jax.inference.prior_files import read_anchors
from tsm_jax.inference.surveys import Surveys, dispersion_anchors, listed_surveys, with_surveys
from tsm_jax.inference.targets import Targets, as_targets
from tsm_jax.priors import Prior
from tsm_jax.runtime.program_cache import CachedProgram, brief_program
from tsm_jax.statespace.persistent import columns_with_gaps

PresetName = Literal["paper", "anchored", "recommended"]
Anchors = Iterable[Anchor | str] | Anchor | str | os.PathLike[str]

_MOST_ANCHORS = 100
_SINGULAR = 1e-10  # The determinant of the correlations of the states' shocks.


class Specification(NamedTuple):
    """What a fit estimates. ``guesses`` are starts besides the model's own."""

    objective: Objective
    data: Panel
    preset: PresetName = "paper"
    guesses: tuple[Model, ...] = ()


def specify(
    model: Model,
    data: Panel | None,
    *,
    fixed: Iterable[str] | str = (),
    free: Iterable[str] | str = (),
    objective: Kind | None = None,
    priors: Mapping[str, Prior] | None = None,
    preset: PresetName = "paper",
    anchors: Anchors = (),
    surveys: Surveys = (),
    moments: Any = None,
    errors: ErrorKind | None = None,
    adapt: bool = True,
) -> Specification:
    """Check the arguments of ``fit``, and apply them over the preset and the model's defaults.

    Unless ``adapt`` is false, the model's settings are taken from the data.
    """
    require_model(model)
    fixed, free = listed_names(fixed), listed_names(free)
    if preset not in get_args(PresetName):
        raise unknown_name("preset", preset, get_args(PresetName))
    if objective == "moments" or moments is not None:
        others = preset != "paper" or priors or anchors or surveys
        if others or objective not in (None, "moments"):
            raise InputError(
                "Matching moments takes no other objective, preset, priors, anchors or surveys."
            )
        model = _with_errors(model, errors, None if data is None else data.maturities)
        if adapt and data is not None:
            model = _adapted(model, observed_data(model, data), fixed, free)
        return _matching(choose_objective(model, fixed, free, "moments", None), data, moments)
    require_panel(data)
    data = cast(Panel, data)
    model = model.recommended_form() if preset == "recommended" else model
    surveys = listed_surveys(surveys)
    model, data = with_surveys(model, data, surveys)
    own = [*dispersion_anchors(surveys, data), *_listed(anchors)]
    if any(is_dispersion(anchor.moment(model.named_moments)) for anchor in own):
        model = model.with_observed_dispersion()
    observed = observed_data(model, data)
    recommended = preset == "recommended" and ESTIMATORS[model.default_objective].searches
    persistent = measurement_of(model).errors
    if recommended and not (errors or persistent or model.errors_cannot_persist()):
        errors = model.recommended_errors
    model = _with_errors(model, errors, observed.maturities)
    model = _adapted(model, observed, fixed, free) if adapt else model
    # A preset's anchors must be on the rates that the model explains, if it derives those.
    explained = data if model.source_maturities is None else observed
    presets = {"anchored": model.anchored_preset, "recommended": model.recommended_preset}
    usual = presets[preset](explained) if preset in presets else Preset(())
    in_force = _merged(model, usual.anchors, own)
    if in_force and objective == "likelihood":
        raise InputError("Anchors play no part in the likelihood. Use the objective 'posterior'.")

    shrunk = measurement_of(model).kind == "by-maturity" and not set(SHIFTS) <= set(fixed)
    if shrunk and objective == "likelihood":
        raise InputError("Errors by maturity need their priors. Use the objective 'posterior'.")
    free += [name for name in usual.free if name not in fixed]
    kind = objective or ("posterior" if in_force or recommended or shrunk else None)
    chosen = dataclasses.replace(
        choose_objective(model, fixed, free, kind, priors), anchors=in_force
    )
    for anchor in in_force:
        moment = anchor.moment(model.named_moments)
        if anchor.uses_sample or (isinstance(moment, Moment) and moment.of_model is None):
            observed = _with_series_for(moment, observed, data)
    chosen = with_gaps(with_constants(chosen, observed), observed)
    return Specification(chosen, observed, preset, tuple(usual.starts))


def _adapted(model: Model, data: Panel, fixed: list[str], free: list[str]) -> Model:
    """Adapting may rewrite an array in other factors, but a fixed entry keeps its given value."""
    adapted = model.adapted_to(data)
    if adapted is model or not any("[" in label for label in (*fixed, *free)):
        return adapted
    held = choose_objective(model, fixed, free, None, None).held_masks().items()
    return adapted.replace({n: np.where(m, model.params[n], adapted.params[n]) for n, m in held})


def _with_errors(model: Model, kind: ErrorKind | None, maturities: Any) -> Model:
    """The model with errors of this kind or its own, which any surveys then share."""
    if kind is None:
        return model.with_errors(own.kind) if (own := measurement_of(model).errors) else model
    return model.with_errors(kind, maturities)


def with_gaps(objective: Objective, data: Panel) -> Objective:
    """Return the objective with the promise of gaps that its persistent errors can use, if any."""
    if objective.targets or not measurement_of(objective.model).persists:
        return objective
    series, std, noise = _errors_and_shocks(objective.model, Layout.of(data))
    if (np.asarray(std) == 0).all():
        raise InputError(
            f"{type(objective.model).__name__} has no independent errors (noise_std) that could "
            "persist. Use errors='independent' (--errors independent)."
        )
    scale = np.sqrt(np.diag(noise := np.asarray(noise)))
    if not scale.all() or np.linalg.det(noise / np.outer(scale, scale)) < _SINGULAR:
        return objective
    table = np.column_stack([data.yields, *data.require_series(*series.names)])
    return dataclasses.replace(objective, gaps=columns_with_gaps(table))


class _Series(eqx.Module):
    names: tuple[str, ...] = eqx.field(static=True)


@brief_program
def _errors_and_shocks(model: Model, layout: Layout) -> tuple[_Series, Any, Any]:
    own = cast(PersistentErrors, model.solve().distribution(layout))
    system = getattr(own.independent, "system", None)
    return (
        _Series(own.series),
        own.std,
        np.zeros((1, 1)) if system is None else system.state_noise(),
    )


def _matching(objective: Objective, data: Panel | None, given: Any) -> Specification:
    if data is not None:
        require_panel(data)
    model, targets = objective.model, as_targets(given, data)
    moments, count = targets.resolved(model), len(objective.labels)
    if len(set(moments)) < max(count, len(moments)):
        raise InputError(
            f"Estimating {count} parameters takes at least {count} moments, each given once, and "
            f"there are {len(set(moments))} different ones. Add moments, or fix parameters."
        )
    if data is None:
        observed = _empty_sample(model, targets, moments)
    elif targets.periods or targets.frequency:
        raise InputError("The targets' periods and frequency are for a fit that has no data.")
    else:
        observed = observed_data(model, data)
        for moment in moments:
            observed = _with_series_for(moment, observed, data)
    objective = dataclasses.replace(objective, targets=targets)
    constants = matching.first_constants(objective, observed)
    return Specification(dataclasses.replace(objective, constants=constants), observed)


def _empty_sample(model: Model, targets: Targets, moments: list[AnyMoment]) -> Panel:
    """The layout of the sample behind targets that were typed in."""
    if targets.periods is None or np.isnan(targets.values).any():
        raise InputError(
            "Without data, give every moment a value, and say how many dates lie behind them: "
            "Targets({'std(1y)': 0.026}, periods=400). The standard errors depend on that."
        )
    frequency, blank = (
        targets.frequency or model.default_frequency,
        np.full(targets.periods, np.nan),
    )
    years = {n for m in moments if isinstance(m, YieldMoment) for n in m.maturities(frequency)}
    maturities = sorted(years or model.default_maturities)
    series = {name: blank for moment in moments for name in moment.series}
    yields = np.tile(blank[:, None], len(maturities))
    return Panel(yields, maturities, frequency=frequency, series=series, kind=model.rate_kinds[0])


def _with_series_for(moment: AnyMoment, observed: Panel, raw: Panel) -> Panel:
    """The observations, and any series that this moment needs and the likelihood does not."""
    auxiliary = {name: raw.series[name] for name in moment.series if name in raw.series}
    observed = observed.with_series(auxiliary | observed.series)
    require_in_sample(moment, observed)
    return observed


def with_constants(objective: Objective, data: Panel) -> Objective:
    """Return the objective with the constants that it takes from this sample."""
    if not objective.anchors:
        return objective
    constants = _constants_for(objective, objective.padded(data))
    for anchor, centre, std in zip(
        objective.anchors, *np.asarray(constants["anchor_scales"]), strict=True
    ):
        if not (np.isfinite(centre) and 1e-12 * abs(centre) < std < np.inf):
            raise InputError(
                f"The sample has too few dates, or varies too little, to measure {anchor.name} and "
                "its standard error. Give that anchor a centre and a std."
            )
    return dataclasses.replace(objective, constants=constants)


_constants_for = CachedProgram(Objective.constants_for)


def _listed(anchors: Any) -> list[Anchor]:
    if isinstance(anchors, os.PathLike) or (isinstance(anchors, str) and anchors.endswith(".toml")):
        return read_anchors(Path(anchors))
    if isinstance(anchors, Mapping):
        raise InputError("anchors takes a list, such as [Anchor('mean(1y)', 0.05, 0.005)].")
    several = isinstance(anchors, Iterable) and not isinstance(anchors, str)
    given = list(anchors) if several else [anchors]
    return [each if isinstance(each, Anchor) else Anchor(each) for each in given]


def _merged(model: Model, usual: Iterable[Anchor], own: list[Anchor]) -> tuple[Anchor, ...]:
    """The user's anchor on a moment replaces the preset's, however the moment is spelt."""
    if len(own) > _MOST_ANCHORS:
        raise InputError(f"There can be at most {_MOST_ANCHORS} anchors, not {len(own):,}.")
    moments = [anchor.moment(model.named_moments) for anchor in own]
    names = [anchor.name for anchor in own]
    for moment, name in zip(moments, names, strict=True):
        if moments.count(moment) > 1 or names.count(name) > 1:
            raise InputError(f"There are two anchors on {name}. Keep one, or name them apart.")
    return (*(each for each in usual if each.moment(model.named_moments) not in moments), *own)
