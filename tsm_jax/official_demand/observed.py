"""A habitat model's demand factor, and the series that observes it (equation 15)."""

import numpy as np

from tsm_jax.core.extra_observations import LinearSeries
from tsm_jax.models.habitat.curves import HabitatCurves

_NOISE = 1e-6  # A hundredth of a basis point, which is as good as none.


def place_of_demand(equilibrium: HabitatCurves) -> int:
    """Return the position of the latent demand factor among the states."""
    names = list(equilibrium.state_names or ())
    if "demand" in names:
        return names.index("demand")
    return equilibrium.model.options.get("rate_factors", 1)  # A subclass has renamed its states.


def demand_series(place: int, states: int) -> LinearSeries:
    """Return the series ``demand``, which equals the state at this place."""
    return LinearSeries("demand", loadings=np.eye(states)[place], noise=_NOISE)  # type: ignore[arg-type]
