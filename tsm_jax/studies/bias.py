"""Remove the bootstrap's estimate of bias without leaving the model's valid region."""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tsm_jax.core.model import Model
from tsm_jax.errors import InputError, SolveError, unknown_name
from tsm_jax.inference.objective import name_of_entry
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.result import Fit

_SHARES = np.arange(100, -1, -1) / 100


def chosen_entries(fit: Fit, parameters: Iterable[str] | str | None) -> np.ndarray:
    """Which of the estimated entries belong to ``parameters``; all of them by default."""
    names = [parameters] if isinstance(parameters, str) else parameters
    names = fit.free if names is None else list(names)
    for name in names:
        if name not in fit.free:
            raise unknown_name("free parameter", name, fit.free)
    return np.array([name_of_entry(label) in names for label in fit.covariance.index])


def remove_bias(fit: Fit, bias: Float[np.ndarray, " p"]) -> tuple[Model, float]:
    """``estimate − δ · bias``, and the largest ``δ`` of 1, 0.99, … that leaves a valid model.

    This is Kilian's (1998) adjustment. Valid means within every constraint, and with a finite
    likelihood, which needs an equilibrium and a stationary state.
    """
    if np.isnan(bias).any():
        raise InputError("No refit converged, so there is no estimate of the bias.")
    objective = fit.objective_function
    problems, estimate = Problems(objective, fit.data), objective.flatten(fit.model.params)
    for share in _SHARES:
        values = np.asarray(estimate) - share * bias
        model = objective.to_model(jnp.asarray(values))
        usable = model.is_valid() and model.is_stationary()
        if usable and np.isfinite(problems.evaluate(*problems.enter(values[None])).value):
            return model, float(share)
    raise SolveError("The model has no finite likelihood at its own estimate.")
