"""Tables 3 to 5 and Figures 4, 9 and 10: what official demand did to real yields."""

import jax
import numpy as np
import pandas as pd

from tsm_jax.errors import InputError
from tsm_jax.official_demand.estimation import Explanation
from tsm_jax.official_demand.result import OfficialDemand
from tsm_jax.replication.comparison import compare
from tsm_jax.replication.data_folder import US_DEMAND
from tsm_jax.replication.kaminska_zinna import estimates, printed
from tsm_jax.replication.kaminska_zinna.printed import FED, FED_MATURITY, FOREIGN, PUBLIC_MATURITY
from tsm_jax.replication.parts import UnavailableError
from tsm_jax.replication.workspace import Workspace

SHARES = "the shares"
EVERY = "every measure"

_LAGS = 12
_SHARE_RISE = 0.01
_MONTHS = {PUBLIC_MATURITY: "public_maturity_months", FED_MATURITY: "fed_maturity_months"}


def figure_4(workspace: Workspace) -> None:
    table = _every_measure(workspace)
    panels = {str(name): table[[name]] for name in table}
    workspace.draw("Figure 4: measures of demand", panels, "share, or months")


def effects(workspace: Workspace, using: str) -> None:
    measures = _measures(workspace, using)
    posterior = estimates.posterior(workspace)
    latent, observed = (
        Explanation.of(posterior, measures, jax.random.key(0), again, _LAGS).run(workspace.progress)
        for again in (False, True)
    )
    workspace.warnings += [text for text in observed.warnings if text not in posterior.warnings]
    table = compare_effects(observed, latent)
    if (blank := table["ours"].isna()).any():
        episodes = ", ".join(table[blank].index.unique("episode"))
        workspace.leave_out(
            f"Some effects over {episodes}, using {using}: {US_DEMAND} lacks a value at the first "
            "or last date."
        )
    foreign = table.index.get_level_values(0) == "foreign share"
    table_4 = table[foreign].drop(columns="note", errors="ignore")
    workspace.tables[f"Table 3 using {using}: beta on the measures"] = _table_3(observed)
    workspace.tables[f"Table 4 using {using}: foreign officials"] = table_4
    workspace.tables[f"Table 5 using {using}: the Federal Reserve"] = table[~foreign]
    held, factor = _counterfactuals(observed), -100 * observed.factor()
    workspace.draw(f"Figure 9 using {using}: yields with measures held at their first values", held)
    workspace.draw(f"Figure 10 using {using}: demand, which is minus beta", factor, "percent")
    workspace.note(
        f"The regression is on {', '.join(measures.columns)}, from {observed.dates[0]} to "
        f"{observed.dates[-1]}. The paper's has all four terms of its Table 3, so with fewer "
        "the coefficients are not like for like. They also depend on the scale of beta, which "
        "the effects do not.",
        "As in the paper, our effects come from estimating again with demand observed. The "
        f"column latent skips that step. Bands allow for {_LAGS} lags of correlated "
        "residuals. A unit rise is one point in a share, and one standard deviation in each "
        "log maturity.",
        "In Table 4 the paper's 10-year effect for 2001-08 repeats its 20-year one, and looks "
        "misprinted: the proportions of the other columns would make it about −90.",
    )


def compare_effects(observed: OfficialDemand, latent: OfficialDemand) -> pd.DataFrame:
    """The rows of Tables 4 and 5 for which there are measures."""
    ours, groups = _effects(observed), _groups(observed.measures)
    paper = printed.EFFECTS[printed.EFFECTS.index.get_level_values(0).isin(groups)]
    further = {"our 2.5%": ours["lower"], "our 97.5%": ours["upper"]}
    table = compare(paper, ours["mean"], **further, latent=_effects(latent)["mean"])
    if len(groups.get("maturity", ())) == 1:
        partial = table.index.get_level_values(0).isin(["maturity", "Fed total"])
        table["note"] = np.where(partial, "one maturity of two", "")
    return table


def _measures(workspace: Workspace, using: str) -> pd.DataFrame:
    """The regressors."""
    if using == SHARES:
        return workspace.series(US_DEMAND, printed.SAMPLE, [FOREIGN, FED])
    table = _every_measure(workspace)
    if not (months := {name: table[given] for name, given in _MONTHS.items() if given in table}):
        raise UnavailableError(f"It needs {' or '.join(_MONTHS.values())} in {US_DEMAND}.")
    if (pd.DataFrame(months) <= 0).any(axis=None):
        raise InputError(f"An average maturity in {US_DEMAND} is not above zero.")
    logs = {name: np.log(values) for name, values in months.items()}
    return table[[FOREIGN, FED]].assign(**logs)


def _every_measure(workspace: Workspace) -> pd.DataFrame:
    table = workspace.series(US_DEMAND, printed.SAMPLE, [FOREIGN, FED], [*_MONTHS.values()])
    for column in _MONTHS.values():
        if column not in table:
            what = f"{column}, one of the paper's four measures of demand"
            workspace.leave_out(f"{what}: {US_DEMAND} lacks it.")
    return table


def _groups(measures: pd.DataFrame) -> dict[str, list[str]]:
    groups = {"foreign share": [FOREIGN], "Fed share": [FED]}
    if maturities := [name for name in _MONTHS if name in measures]:
        groups |= {"maturity": maturities, "Fed total": [FED, *maturities]}
    return groups


def _effects(demand: OfficialDemand) -> pd.DataFrame:
    """Return effects in basis points, for the paper's episodes that the measures cover."""
    measures, years, found = demand.measures, printed.EFFECT_MATURITIES, {}
    for group, names in _groups(measures).items():
        known = measures[names].dropna().index.astype(str)
        for episode in printed.EFFECTS.xs(group).index.unique("episode"):
            if episode == printed.UNIT:
                rises = {n: measures[n].std() if n in _MONTHS else _SHARE_RISE for n in names}
                table = demand.scenario(rises, years)
            elif set(ends := printed.EPISODES[episode]) <= set(known):
                table = demand.effects({episode: ends}, years, groups={group: names})
            else:
                continue
            found[group, episode] = table.set_axis([f"{each:g}y" for each in years])
    return 1e4 * pd.concat(found, names=printed.EFFECTS.index.names)


def _table_3(demand: OfficialDemand) -> pd.DataFrame:
    ours = demand.coefficients(estimates.ONE_DEVIATION).drop("residual_std")
    paper = printed.TABLE_3[printed.TABLE_3.index.isin(ours.index)]
    return compare(paper["mean"], ours["mean"], **estimates.intervals(paper, ours))


def _counterfactuals(demand: OfficialDemand) -> dict[str, pd.DataFrame]:
    held = {"foreign held": [FOREIGN], "Fed held": list(demand.measures.columns.drop(FOREIGN))}
    paths = {label: demand.counterfactual(names, [5, 10]) for label, names in held.items()}
    panels = {}
    for years in (5.0, 10.0):
        lines = {label: table["mean", "counterfactual", years] for label, table in paths.items()}
        baseline = paths["Fed held"]["mean", "baseline", years]
        panels[f"{years:g}y"] = 100 * pd.DataFrame({"baseline": baseline, **lines})
    return panels
