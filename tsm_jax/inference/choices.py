"""Which estimator a fit uses, which numbers it estimates, and under which priors."""

from collections.abc import Iterable, Mapping

import jax.numpy as jnp
import numpy as np

from tsm_jax.core.model import Model
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference.objective import ESTIMATORS, Kind, Objective, entry_labels, name_of_entry
from tsm_jax.priors import Prior


def listed_names(names: Iterable[str] | str) -> list[str]:
    """Return the parameters and entries given to ``fixed`` or ``free``."""
    if isinstance(names, Mapping) or not isinstance(names, Iterable):
        raise InputError("fixed and free take names. Set values with `model.replace`.")
    return [str(each).replace(" ", "") for each in ([names] if isinstance(names, str) else names)]


def choose_objective(
    model: Model,
    fixed: Iterable[str] | str,
    free: Iterable[str] | str,
    kind: Kind | None,
    priors: Mapping[str, Prior] | None,
) -> Objective:
    """Check a user's choices, and apply them over the model's defaults."""
    fixed, priors = listed_names(fixed), dict(priors or {})
    chosen, held = _estimated(model, fixed, listed_names(free))
    for name in priors.keys() - model.params.keys():
        raise unknown_name("parameter", name, model.params)
    kind = kind or ("posterior" if priors else model.default_objective)
    if kind not in list(ESTIMATORS):
        raise unknown_name("objective", kind, ESTIMATORS)
    estimator, own = ESTIMATORS[kind], ESTIMATORS[model.default_objective]
    if not own.searches and (estimator != own or fixed):
        raise InputError(
            f"{type(model).__name__} is estimated by regressions. It takes no other objective, and "
            "no fixed parameters, priors, anchors or moments."
        )
    if own.searches and not estimator.searches:
        raise InputError(f"{type(model).__name__} has no estimator by regression.")
    if priors and not estimator.uses_priors:
        raise InputError(f"Priors play no part in the {kind}. Use the objective 'posterior'.")
    if not chosen:
        raise InputError("Every parameter is fixed, so there is nothing to estimate.")
    for name, prior in priors.items():
        if not isinstance(prior, Prior):
            raise InputError(f"The prior of {name} must come from tsm_jax.priors, not {prior!r}.")
        if name not in chosen:
            raise InputError(f"Parameter {name} is fixed, so a prior on it has no effect.")
    usual = model.default_priors()
    given = [(n, priors.get(n, usual[n])) for n in chosen if estimator.uses_priors]
    # A model's coordinates may mix an array's entries, so they must leave such an array alone.
    whole = tuple(name for name in chosen if name not in map(name_of_entry, held))
    in_force = tuple((name, prior) for name, prior in given if prior)
    objective = Objective(model, chosen, kind, in_force, model.reparameterisation(whole), held=held)
    _require_separable(objective)
    return objective


def _estimated(
    model: Model, fixed: list[str], free: list[str]
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The parameters with any estimated entry, and the labels of their entries that are held."""
    declared, idle = model.declarations(), model.idle_parameters()
    entries = {name: entry_labels(model, name) for name in model.params}
    for label in (*fixed, *free):
        if label not in entries and label not in (known := entries.get(name_of_entry(label), ())):
            raise unknown_name("entry" if known else "parameter", label, known or entries)
        if label in fixed and label in free:
            raise InputError(f"Parameter {label} cannot be both fixed and free.")
        if label in free and name_of_entry(label) in idle:
            raise InputError(f"Parameter {label} has no effect under this model's options.")

    def is_free(label: str) -> bool:
        """What is said of an entry overrules what is said of its array."""
        name = name_of_entry(label)
        said = [each in free for each in (label, name) if each in (*free, *fixed)]
        return said[0] if said else not (declared[name].fixed or name in idle)

    chosen = tuple(name for name, own in entries.items() if any(map(is_free, own or [name])))
    return chosen, tuple(label for name in chosen for label in entries[name] if not is_free(label))


def _require_separable(objective: Objective) -> None:
    """Refuse to hold an entry that its constraint would move with the estimated ones."""
    declared = objective.model.declarations()
    for name, held in objective.held_masks().items():
        start = jnp.zeros(len(objective.labels))
        here, there = (
            np.asarray(declared[name].constraint.from_free(objective.free_arrays(point)[name]))
            for point in (start, start + 0.5)
        )
        if not np.allclose(here[held], there[held], rtol=1e-12, atol=0):
            raise InputError(
                f"{name} must be {declared[name].constraint}, which ties the entries that you "
                f"fixed to the others. Fix its first entries, or all of {name}."
            )
