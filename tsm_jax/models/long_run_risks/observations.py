"""Preparation of yields and survey forecasts for the likelihood, and warnings about the fit."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from tsm_jax.analysis.uncertainty import PREDICTING_YIELDS, SURVEY_SERIES, survey_uncertainty
from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError
from tsm_jax.models.long_run_risks.bonds import in_quarters
from tsm_jax.models.long_run_risks.equilibrium import LongRunRisksEquilibrium, require_quarterly
from tsm_jax.models.long_run_risks.inversion import EXACT_MATURITIES
from tsm_jax.models.long_run_risks.measurement import SERIES
from tsm_jax.numerics.status import is_concrete
from tsm_jax.runtime.program_cache import brief_program

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

_SHORTEST = 1.0  # Years.
_FEWEST_SURVEYS = 16


def prepare(model: "LongRunRisks", data: Panel) -> Panel:
    require_panel(data)
    require_quarterly(data.frequency)
    if data.series.keys() & SERIES:
        data = data.with_series(dict(zip(SERIES, data.require_series(*SERIES), strict=True)))
    else:
        data = _from_surveys(data)
    in_quarters(data.maturities)
    if model.likelihood == "inversion" and not set(EXACT_MATURITIES) <= set(data.maturities):
        raise InputError("The inversion likelihood needs the 1y, 3y and 5y yields.")
    return data


def _from_surveys(data: Panel) -> Panel:
    absent = [to_label(years) for years in PREDICTING_YIELDS if years not in data.maturities]
    if absent := absent + [name for name in SURVEY_SERIES if name not in data.series]:
        raise InputError(
            f"The long-run risks model needs these columns too: {', '.join(absent)}. Or give your "
            f"own measures of its states, in {', '.join(SERIES)}."
        )
    needed = data.at(PREDICTING_YIELDS), *data.require_series(*SURVEY_SERIES)
    if is_concrete(needed):
        complete = (~np.isnan(np.column_stack(needed)).any(1)).sum()
        if complete < _FEWEST_SURVEYS:
            raise InputError(
                f"Only {complete} quarters have 3m, 3y, 5y and {', '.join(SURVEY_SERIES)}. "
                f"Measuring uncertainty takes at least {_FEWEST_SURVEYS}."
            )
    measured = jax.jit(survey_uncertainty)(data)
    series = dict(zip(SERIES, (*measured.expectations.T, *measured.variances.T), strict=True))
    kept = [years for years in data.maturities if years >= _SHORTEST]
    narrow = Panel(data.at(kept), kept, frequency="quarterly", series=series)
    return narrow.starting_at(data.first_ordinal)


def measured_dynamics(data: Panel, floor: float) -> dict[str, float]:
    """Return starting values from each series' mean, standard deviation and autocorrelation."""
    series = pd.DataFrame(np.column_stack(data.require_series(*SERIES)))
    persistence = series.apply(pd.Series.autocorr).clip(0.5, 0.98)
    shocks, level = series.std() * np.sqrt(1 - persistence**2), series.mean()
    guesses = {
        **dict(zip(("rho_c", "rho_pi", "nu_c", "nu_pi"), persistence, strict=True)),
        "sigma_xc": max(level[2], 2 * floor) ** 0.5,
        "sigma_xpi": max(level[3], 2 * floor) ** 0.5,
        "sigma_wc": shocks[2] / 2,
        "sigma_wpi": shocks[3] / 2,
    }
    return {name: float(value) for name, value in guesses.items() if value > 0}


def warnings_about(equilibrium: LongRunRisksEquilibrium, data: Panel) -> list[str]:
    """Return warnings of variances at their floor, dates left out, and an implausible mean."""
    if not equilibrium.ok:
        return []
    model, (variances, means) = equilibrium.model, jax.device_get(_evidence(equilibrium, data))
    variances = variances[: np.flatnonzero(~np.isnan(data.yields).all(1))[-1] + 1]  # No padding.
    low, left_out = variances < model.variance_floor, np.isnan(variances).any(1).sum()
    messages = []
    if low.any():
        treatment = "constrained to" if model.likelihood == "inversion" else "below"
        messages.append(
            f"A variance is {treatment} its floor at {low.any(1).sum()} of {len(low)} dates: that "
            f"of growth at {low[:, 0].sum()}, and that of inflation at {low[:, 1].sum()}."
        )
    if left_out:
        messages.append(
            f"{left_out} dates lack the 1y, 3y or 5y yield or expected inflation, and inversion "
            "leaves them out. The Kalman likelihood would use what they have."
        )
    years, implied = data.maturities[0], float(means[0])
    observed = data.to_frame()[years]
    if abs(implied - observed.mean()) > 2 * observed.std():
        messages.append(
            f"The model's mean {to_label(years)} yield is {implied:.1%}, and the sample's "
            f"{observed.mean():.1%}, so the states stay far from their means."
        )
    return messages


@brief_program
def _evidence(equilibrium: LongRunRisksEquilibrium, data: Panel) -> tuple[Array, Array]:
    return _unconstrained_variances(equilibrium, data), equilibrium._yields(data.maturities).mean


def _unconstrained_variances(equilibrium: LongRunRisksEquilibrium, data: Panel) -> Array:
    if equilibrium.model.likelihood == "kalman":
        return equilibrium.smoothed_states(data)[:, 2:]
    layout, _, table, _ = equilibrium.observe(data)
    inverted = equilibrium.observation_model(layout).invert(table[:, : len(data.maturities) + 4])
    states = inverted.unconstrained + equilibrium._dynamics.mean[None]
    return jnp.where(inverted.usable[:, None], states[:, 2:], jnp.nan)
