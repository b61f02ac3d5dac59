"""The series that figures and pages show of a fit. Rates are decimals a year."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Array

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.data.calendar import Frequency
from tsm_jax.runtime.program_cache import brief_program

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

BAND_DRAWS = 200
PREMIUM_DRAWS = 400
PREMIA = ["term_premium", "expected_short_rate"]


def fitted_rates(fit: "Fit", parts: pd.DataFrame | None = None) -> pd.DataFrame:
    """Return the model's value of each observed rate, by date and maturity.

    Args:
        fit: the fit.
        parts: ``fit.decompose()``, if the caller has it already.
    """
    if fit.data.kind == "zero":
        return pd.DataFrame((fit.decompose() if parts is None else parts)["fitted"])
    # The parts are those of zero-coupon yields, which these data are not.
    observed = fit.data.to_frame()
    fitted = np.asarray(fit.equilibrium.fitted(fit.require_yields()))
    return pd.DataFrame(fitted, observed.index, observed.columns)


def loadings(fit: "Fit") -> pd.DataFrame:
    """Return the change in each yield for a unit change in each state, by maturity and state."""
    years = tuple(sorted(fit.data.maturities))
    design = np.asarray(_design(fit.equilibrium, years, fit.data.frequency))
    names = fit.equilibrium.names_of_states(design.shape[1])
    return pd.DataFrame(design[:, : len(names)], pd.Index(years, name="maturity"), names)


@brief_program
def _design(equilibrium: Equilibrium, years: tuple[float, ...], frequency: Frequency) -> Array:
    return equilibrium.state_space(years, frequency).design
