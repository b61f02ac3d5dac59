"""The series that figures and pages show of a fit. Rates are decimals a year."""

import functools
import math
from collections import OrderedDict

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.data.panel import Panel
from tsm_jax.evaluation.decomposition_bands import parameter_draws
from tsm_jax.inference.bands import includes
from tsm_jax.inference.result import Fit, seeded_key
from tsm_jax.sampling.paths import band_table, over_equilibria
from tsm_jax.sampling.result import Posterior
from tsm_jax.studies.result import Bootstrap

BAND_DRAWS = 200
_AT_ONCE = 20
PREMIA = ["term_premium", "expected_short_rate"]

Parameters = Bootstrap | Posterior | None


def fitted_rates(fit: Fit, parts: pd.DataFrame | None = None) -> pd.DataFrame:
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


def loadings(fit: Fit) -> pd.DataFrame:
    """Return the change in each yield for a unit change in each state, by maturity and state."""
    years = tuple(sorted(fit.data.maturities))
    design = np.asarray(fit.equilibrium.state_space(years, fit.data.frequency).design)
    names = fit.equilibrium.names_of_states(design.shape[1])
    return pd.DataFrame(design[:, : len(names)], pd.Index(years, name="maturity"), names)


def premia(fit: Fit, parts: pd.DataFrame, years: float) -> pd.DataFrame:
    """Return the table of ``Fit.premia`` at one of the data's maturities, by date and part.

    Args:
        fit: the fit.
        parts: ``fit.decompose()``, which is used if it holds the premia.
        years: the maturity.
    """
    table = parts if set(PREMIA) <= set(parts.columns.unique(0)) else fit.premia([years])
    return pd.DataFrame(table.xs(years, axis=1, level="maturity"))


def premium_bands(fit: Fit, years: float, parameters: Parameters) -> tuple[pd.DataFrame, str]:
    """Return 95% bands for one yield's term premium and expected short rate.

    Args:
        fit: the fit.
        years: one of the data's maturities.
        parameters: the fit's bootstrap or posterior, if the bands should allow for the estimates.

    Returns:
        The bands, by date and (statistic, part), and a sentence that says what they allow for.
    """
    if parameters is None:
        drawn = _draw_premia(fit.data, years, BAND_DRAWS, fit.equilibrium, seeded_key(0))
        source = None
    else:
        rows, source = parameter_draws(fit, parameters, BAND_DRAWS)
        draw = functools.partial(_draw_premia, fit.data, years, BAND_DRAWS // len(rows))
        drawn = over_equilibria(draw, fit.objective_function, rows, seeded_key(0))
    values = np.dstack([np.reshape(np.asarray(drawn[n]), (-1, fit.data.periods)) for n in PREMIA])
    return band_table(values, 0.95, fit.data.dates, pd.Index(PREMIA)), includes(source)


@eqx.filter_jit
def _draw_premia(
    data: Panel, years: float, draws: int, equilibrium: Equilibrium, key: PRNGKeyArray
) -> OrderedDict:
    layout, distribution, table, _ = equilibrium.observe(data)

    def draw(key: PRNGKeyArray) -> OrderedDict:
        parts = equilibrium.premium_parts(distribution.draw_states(table, key), layout)
        return OrderedDict((n, parts[n][:, layout.maturities.index(years)]) for n in PREMIA)

    # The draws of a batch share the smoother's covariances.
    return jax.lax.map(draw, jax.random.split(key, draws), batch_size=math.gcd(draws, _AT_ONCE))
