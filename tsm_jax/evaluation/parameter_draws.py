"""The draws of the parameters that a band allows for, from whichever source was asked for."""

from typing import TYPE_CHECKING, Any

import numpy as np

from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.inference.bands import DrawnParameters, Draws

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

MOST_DRAWS = 10_000
FIXED = "fixed"


def parameter_draws(fit: "Fit", parameters: Any, most: int = 400, seed: int = 0) -> Draws:
    """Return at most ``most`` rows of estimates. With no source, the one row is the fit's own.

    ``parameters`` is None for the corrected normal draws, ``"fixed"``, or the fit's ``Bootstrap``
    or ``Posterior``. A fit without a normal approximation is taken as fixed, with a warning.
    """
    own = Draws(np.asarray(fit.objective_function.flatten(fit.model.params))[None], "")
    if isinstance(parameters, str) and parameters == FIXED:
        return own
    if parameters is None:
        try:
            drawn = fit.approximation.draws(seed)
        except SolveError as failure:
            return own._replace(warnings=(f"The bands take the parameters as known. {failure}",))
        count = len(drawn.rows)
        first = f"the first {most} of " * (most < count)
        return drawn._replace(rows=drawn.rows[:most], source=first + drawn.source)
    if not isinstance(parameters, DrawnParameters):
        raise InputError(
            f"parameters must be a Bootstrap or a Posterior, or 'fixed', not {parameters!r:.60}."
        )
    derived = fit.estimated_on and fit.has_the_estimates_of(parameters.fit)
    if not (derived or parameters.fit.request == fit.request):
        raise InputError(f"That {type(parameters).__name__} is of a different fit.")
    require_count("draws", most, 2, MOST_DRAWS)
    return parameters.draws_for_bands(most)
