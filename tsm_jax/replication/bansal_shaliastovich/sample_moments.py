"""The data columns of Tables 5 to 7."""

import numpy as np
import pandas as pd

from tsm_jax import analysis
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.models.long_run_risks.dynamics import QUARTERS
from tsm_jax.replication.bansal_shaliastovich import printed, samples
from tsm_jax.replication.comparison import by_name, compare, shared
from tsm_jax.replication.data_folder import UK_PRICES, US_MACRO
from tsm_jax.replication.workspace import Workspace

_RATES = {"growth": "consumption_growth", "inflation": "inflation"}


def table_5(workspace: Workspace) -> None:
    data = workspace.series(US_MACRO, printed.MACRO_SAMPLE, list(_RATES.values()))
    rates = 100 * data.set_axis(list(_RATES), axis=1)
    ours = {"growth_inflation_correlation": rates["growth"].corr(rates["inflation"])}
    for name, rate in rates.items():
        ours[f"{name}_mean (%)"] = rate.mean()
        ours[f"{name}_std (%)"] = rate.std() / QUARTERS**0.5
        ours[f"{name}_autocorrelation"] = rate.autocorr()
    errors = {"paper s.e.": printed.TABLE_5["std_error"]}
    table = compare(printed.TABLE_5["data"], by_name(ours), **errors)
    workspace.tables["Table 5, data: growth and inflation"] = table
    workspace.note(
        "Standard deviations are twice the quarterly ones, as in the paper. The table that `tsm "
        "data download` builds has aggregate consumption, which grows faster than that per head."
    )


def table_6(workspace: Workspace) -> None:
    ours, errors = _bond_moments(samples.us_yields(workspace))
    further = {"paper s.e.": printed.TABLE_6_ERRORS, "our s.e.": errors}
    workspace.tables["Table 6, data: bonds"] = compare(printed.TABLE_6_DATA, ours, **further)


def table_7(workspace: Workspace) -> None:
    panels = {"UK": samples.uk_yields(workspace), "US": samples.us_yields(workspace)}
    bonds = pd.concat({country: _bond_moments(data)[0] for country, data in panels.items()})
    bottom, top = printed.TABLE_7_BOTTOM.drop("model"), printed.TABLE_7_TOP.rename_axis("moment")
    errors = {"paper s.e.": top["std_error"]}
    workspace.tables["Table 7, data, top: the US and UK, as decimals"] = compare(
        top["data"], _comovement(workspace), **errors
    )
    workspace.tables["Table 7, data, bottom: bonds"] = compare(bottom, shared(bonds, bottom))
    workspace.note(
        "The top panel takes both countries' yields and the exchange rate in the quarter's "
        "second month, and UK inflation from quarterly means of the index, with no seasonal "
        "adjustment of ours. The bottom panel takes UK yields at quarter ends."
    )
    workspace.leave_out(
        "Table 7's correlations of consumption: the data tables hold none for the UK."
    )


def _bond_moments(data: Panel) -> tuple["pd.Series[float]", "pd.Series[float]"]:
    """The rows of Table 6, and the standard errors of the slopes."""
    percent = 100 * data.to_frame()
    spread, factor = analysis.campbell_shiller(data), analysis.cochrane_piazzesi(data)
    rows = {
        "mean yield (%)": percent.mean(),
        "std (%)": percent.std(),
        "EH slope": spread.slope,
        "CP slope": factor.slope,
        "CP R2": factor.r2,
    }
    errors = {"EH slope": spread.std_error, "CP slope": factor.std_error}
    return printed.by_maturity(rows), printed.by_maturity(errors)


def _comovement(workspace: Workspace) -> "pd.Series[float]":
    home = samples.us_yields(workspace, printed.TWO_COUNTRY_SAMPLE, ["inflation"])
    levels = workspace.series(UK_PRICES, printed.UK_SAMPLE, ["usd_per_gbp", "uk_cpi"])
    if (levels <= 0).any(axis=None):
        raise InputError(f"An exchange rate or price index in {UK_PRICES} is not above zero.")
    quarters = levels["uk_cpi"].groupby(pd.PeriodIndex(levels.index).asfreq("Q"))
    inflation = QUARTERS * quarters.mean().where(quarters.count() == 3).apply(np.log).diff()
    yields = samples.in_month(samples.uk_monthly(workspace), 2).reindex(home.dates)
    rate = np.log(samples.in_month(levels, 2)["usd_per_gbp"].reindex(home.dates).to_numpy())
    foreign = samples.quarterly_panel(yields, inflation=inflation)
    return by_name(analysis.cross_country_moments(home, foreign, rate))
