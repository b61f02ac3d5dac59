"""The marginal likelihood needs a prior that integrates to one."""

import numpy as np

from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.core import released
from tsm_jax.inference.result import Fit
from tsm_jax.sampling.density import Density


def why_unnormalised(density: Density, fit: Fit) -> str | None:
    """The reason, if any, why the prior's integral is not known."""
    declared, priors = fit.model.declarations(), dict(density.priors)
    if density.targets:
        return "the fit matches moments, and has no likelihood"
    if density.held:
        return f"only part of an array is estimated, with {density.held[0]} fixed"
    if flat := [name for name in density.free if name not in priors]:
        return f"the priors of {', '.join(flat)} are flat"
    for name in density.free:
        if not isinstance(declared[name].constraint, Real | Positive | Interval):
            return f"the constraint on {name} cuts off an unknown share of its prior"
    if density.reparameterisation.soft_bounds:
        return "the model's soft bounds cut off an unknown share of the prior"
    if density.anchors or released.solve(fit.model).log_prior != 0:
        return "the model has a prior on what it implies, whose integral is unknown"
    return None


def log_prior_mass(density: Density) -> float:
    """The log of the share of the prior that the constraints allow."""
    total, declared = 0.0, density.model.declarations()
    for name, prior in density.priors:
        ends = declared[name].constraint.from_free(np.array([-np.inf, np.inf]))  # type: ignore[arg-type]
        total += density.model.params[name].size * np.log(prior.mass(*np.asarray(ends)))
    return total
