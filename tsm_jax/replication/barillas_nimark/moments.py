"""Mean yields, forecast dispersion, speculative volatility and trade: Figures 1 and 4."""

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array

from tsm_jax.models.speculation.equilibrium import SpeculationEquilibrium
from tsm_jax.replication.barillas_nimark import estimates, printed
from tsm_jax.replication.comparison import by_name, compare
from tsm_jax.replication.workspace import Workspace

_MONTHS = np.arange(2, 61)
_YEARS = tuple(_MONTHS / 12)


def moments(workspace: Workspace, at: str) -> None:
    equilibrium = estimates.solved(workspace, at)
    curves = pd.DataFrame(jax.tree.map(np.asarray, _curves(equilibrium)), _MONTHS)
    mean, share, holdings = (100 * curves[name] for name in ("mean", "share", "holdings"))
    ours = {
        "mean 1y yield (%)": mean[12],
        "mean 5y yield (%)": mean[60],
        "forecast dispersion (bp)": 1e4 * curves["dispersion"].iloc[0],
        "speculative share of 1y volatility (%)": share[12],
        "speculative share of 5y volatility (%)": share[60],
        **{f"{n}y turnover (times mean supply)": curves["turnover"][12 * n] for n in (1, 3, 5)},
        "bond with the least volume (months)": curves["volume"].idxmin(),
        "speculative share of 2m holdings (%)": holdings[2],
        "speculative share of 5y holdings (%)": holdings[60],
        "least speculative share of holdings (%)": holdings.min(),
    }
    years = pd.Index(_YEARS, name="maturity")
    means = mean.set_axis(years).to_frame("model")
    if at != estimates.PRINTED:
        means["sample"] = 100 * estimates.yields(workspace).to_frame().mean()
    panels = {
        "Figure 1: mean yields": means,
        "Figure 4: speculative share of volatility": share.set_axis(years).to_frame("model"),
    }
    workspace.tables[f"Moments at {at}: sections 5.1, 5.4 and 5.5"] = compare(
        printed.MOMENTS, by_name(ours)
    )
    workspace.draw(f"Figures 1 and 4 at {at}", panels, "percent")
    workspace.note(
        "The paper gives most of these in words: the 1-year share of volatility as just below "
        "10%, the 5-year share as more than 20%, and 5-year turnover as more than double. We "
        "take its short and long bonds to be those of 2 months and 5 years."
    )


@jax.jit
def _curves(equilibrium: SpeculationEquilibrium) -> dict[str, Array]:
    figures, trading = equilibrium.describe(_YEARS), equilibrium.trading(_YEARS)
    return {
        "mean": figures["mean_yield"],
        "share": figures["speculative_share"],
        "dispersion": figures["forecast_dispersion"].repeat(len(_YEARS)),
        "holdings": trading.speculative_holdings_std / trading.holdings_std,
        "volume": trading.volume,
        "turnover": trading.turnover,
    }
