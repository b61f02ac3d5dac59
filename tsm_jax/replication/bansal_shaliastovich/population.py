"""The model's columns of Tables 5 to 8, and Figure 4, at the printed parameters."""

import dataclasses

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array

from tsm_jax.models.long_run_risks.countries import TwoCountries
from tsm_jax.models.long_run_risks.dynamics import QUARTERS
from tsm_jax.models.long_run_risks.equilibrium import LongRunRisksEquilibrium
from tsm_jax.models.long_run_risks.model import LongRunRisks
from tsm_jax.replication.bansal_shaliastovich import printed
from tsm_jax.replication.comparison import by_name, compare, shared
from tsm_jax.replication.workspace import Workspace

_ROUNDING = "Ours are population values at Table 4's printed digits, which are rounded."


def tables_5_and_6(workspace: Workspace) -> None:
    model, moments = LongRunRisks.paper(), printed.TABLE_5["model"]
    figures = _described(model)
    ours = {
        label: figures[label.removesuffix(" (%)")] * (100 if label.endswith("(%)") else 1)
        for label in moments.index
    }
    workspace.tables["Table 5, model: growth and inflation"] = compare(moments, by_name(ours))
    workspace.tables["Table 6, model: bonds"] = compare(printed.TABLE_6_MODEL, bond_moments(model))
    workspace.note(_ROUNDING, "EH is the expectations hypothesis, and CP is Cochrane and Piazzesi.")


def table_7(workspace: Workspace) -> None:
    countries, bottom = TwoCountries.paper(), printed.TABLE_7_BOTTOM.xs("model")
    full_overlap = by_name(dataclasses.replace(countries, overlap=False).moments())
    match = countries.match()
    if match.at_bound:
        workspace.warnings.append(
            f"Our minimum-distance estimate is at the bound of {', '.join(match.at_bound)}."
        )
    further = {"overlap=False": full_overlap, "at our correlations": match.moments["model"]}
    top = compare(printed.TABLE_7_TOP["model"], by_name(countries.moments()), **further)
    correlations = (by_name(each.correlations, "shock") for each in (countries, match.countries))
    workspace.tables["Table 7, model, top: two countries, as decimals"] = top.rename_axis("moment")
    workspace.tables["Table 7, model, bottom: bonds, at a risk aversion of 12"] = compare(
        bottom, shared(bond_moments(countries.model), bottom)
    )
    workspace.tables["Shock correlations: section 4.4"] = compare(*correlations)
    workspace.note(
        "Ours are at the printed correlations. Shocks to expectations covary less across "
        "countries when their variances differ; the column overlap=False ignores that.",
        "Our own correlations minimise the distance to the data as Table 7 prints them, "
        "weighted by their standard errors. The paper does not state its weights.",
    )


def table_8(workspace: Workspace) -> None:
    model = LongRunRisks.paper()
    restricted = {
        "constant volatility": model.replace(sigma_wc=0, sigma_wpi=0),
        "power utility": model.replace(psi=1 / model.gamma),
        "inflation neutrality": model.replace(rho_cpi=0),
    }
    ours = pd.concat({name: bond_moments(each) for name, each in restricted.items()})
    table = compare(printed.TABLE_8, shared(ours, printed.TABLE_8))
    workspace.tables["Table 8: the model's ingredients"] = table
    workspace.note(_ROUNDING)


def figure_4(workspace: Workspace) -> None:
    quarters = pd.Index(range(1, 41), name="quarters")
    loadings = LongRunRisks.paper().solve().loadings(tuple(quarters / QUARTERS))._asdict()
    curves = pd.DataFrame({n.replace("_", " "): np.asarray(v) for n, v in loadings.items()})
    curves = curves.set_axis(quarters) / QUARTERS
    panels = {kind: curves.filter(like=kind) for kind in ("expected", "variance")}
    workspace.draw("Figure 4: loadings of quarterly nominal yields", panels, "loading")


def bond_moments(model: LongRunRisks) -> "pd.Series[float]":
    """The rows of Table 6."""
    figures = _described(model)
    rows = {
        "mean yield (%)": 100 * figures["mean_yield"],
        "std (%)": 100 * figures["yield_std"],
        "EH slope": figures["eh_slope"],
        "CP slope": figures["cp_slope"],
        "CP R2": figures["cp_r2"],
    }
    return printed.by_maturity(rows)


def _described(model: LongRunRisks) -> dict[str, np.ndarray]:
    equilibrium = model.solve()
    equilibrium.require_ok()
    return {name: np.asarray(value) for name, value in _describe(equilibrium).items()}


@eqx.filter_jit
def _describe(equilibrium: LongRunRisksEquilibrium) -> dict[str, Array]:
    return equilibrium.describe(printed.MATURITIES)
