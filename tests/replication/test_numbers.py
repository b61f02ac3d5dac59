"""Replicated numbers against statsmodels, a simulation, and the papers where we match them."""

import types

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.inference.estimation import Estimation
from tsm_jax.replication.barillas_nimark import hierarchy, predictability
from tsm_jax.replication.data_folder import DataFolder
from tsm_jax.replication.kaminska_zinna import demand
from tsm_jax.replication.term_premia import compare_premia
from tsm_jax.replication.workspace import Workspace

RANDOM = np.random.default_rng(0)
DATES = pd.period_range("2001-01", "2012-11", freq="M", name="date")


def test_table_ii_is_least_squares_on_the_mean_annual_return():
    yields, term = 0.05 + 0.002 * RANDOM.normal(size=(80, 5)).cumsum(0), RANDOM.normal(size=(80, 1))
    prices = -yields * np.arange(1, 6)
    returns = (prices[12:, :-1] - prices[:-12, 1:]).mean(1) - yields[:-12, 0]
    components = sm.PCA(yields, 3, standardize=False).factors
    ours = predictability.adjusted_r2(tsm.Panel(yields, range(1, 6)), {"Spec5": term})
    expected = {
        name: sm.OLS(returns, sm.add_constant(regressors[:-12])).fit().rsquared_adj
        for name, regressors in {"PC123": components, "PC12345": yields, "Spec5": term}.items()
    }
    assert ours.to_dict() == pytest.approx(expected)


def test_term_premia_are_compared_over_common_dates_in_percent():
    acm = pd.Series(RANDOM.normal(1, 0.5, len(DATES)), DATES)
    published = pd.DataFrame({(5.0, "ACM"): acm["2005":]})
    workspace = Workspace(DataFolder(None, ()))
    compare_premia(workspace, published, {"Table 2": ((3 - 2 * acm) / 100).to_frame(5.0)}, "")
    found = workspace.findings()
    (row,) = found.tables["Term premia: over common dates"].to_numpy()
    mean, std = acm["2005":].mean(), acm["2005":].std()
    assert_allclose(row, [mean, 3 - 2 * mean, 3 - 3 * mean, std, 2 * std, -1, 95])
    assert "5y Kim-Wright" in found.left_out[0]


def test_each_effect_is_of_its_own_measures_and_episode():
    """With a loading of τ and every slope one, an effect is τ times the change in the measures."""
    trend = np.arange(len(DATES)) / 1000
    measures = pd.DataFrame({"foreign_share": trend, "fed_share": 2 * trend}, DATES)
    measures["log_fed_maturity"] = pd.Series(5 * trend, DATES)["2010":]

    def scenario(changes, years):
        values = sum(changes.values()) * np.array(years)
        return pd.DataFrame(dict.fromkeys(["mean", "lower", "upper"], values))

    def effects(episodes, years, groups):
        ((start, end),), (names,) = episodes.values(), groups.values()
        return scenario((measures.loc[end] - measures.loc[start])[names].to_dict(), years)

    linear = types.SimpleNamespace(measures=measures, scenario=scenario, effects=effects)
    ours = demand.compare_effects(linear, linear)["ours"]
    assert_allclose(ours["foreign share", "2001-08", "10y"], 1e4 * 10 * 0.091)
    assert_allclose(ours["Fed share", "unit rise", "2y"], 1e4 * 2 * 0.01)
    assert_allclose(ours["Fed total", "MEP", "5y"], 1e4 * 5 * 7 * 0.009)
    assert set(ours[ours.isna()].index.unique("episode")) == {"LSAP1", "QE"}


def test_the_real_yields_have_the_papers_means_and_components(data_dir):
    tables = tsm.replicate("habitat", data_dir, only="table-1").tables
    assert tables["table_1_top"]["difference"].xs("mean (%)").abs().max() < 0.05
    assert tables["table_1_bottom"]["difference"].xs("PC1").drop("variance (%)").abs().max() < 0.03


@pytest.mark.slow
def test_the_uk_regressions_and_the_us_moments_are_the_papers(data_dir):
    tables = tsm.replicate("long-run-risks", data_dir, only="table-6-data,table-7-data").tables
    assert tables["table_7_data_bottom"]["difference"].xs("UK").abs().max() < 0.01
    assert tables["table_6_data"]["difference"][["mean yield (%)", "std (%)"]].abs().max() < 0.015


@pytest.mark.slow
def test_the_long_run_risks_model_needs_no_data(command):
    fields = command("long-run-risks", "--json")
    done = [name for name, outcome in fields["parts"].items() if outcome != "left out"]
    assert done == ["tables-5-6", "table-7", "table-8", "figure-4"]
    table = pd.DataFrame(fields["tables"]["table_8"]).set_index(["restriction", "statistic"])
    assert table["difference"].xs("EH slope", level=1).abs().max() < 0.05
    assert max(abs(row["difference"]) for row in fields["tables"]["table_5_model"]) < 0.1


@pytest.mark.slow
def test_the_share_that_yields_explain_is_that_of_a_long_simulation():
    model = tsm.Speculation.paper().replace(solver="hierarchy", closure="zero", order=2)
    equilibrium, months = model.solve(), np.arange(1, 61)
    M, N = np.asarray(equilibrium.M), np.asarray(equilibrium.N)
    shocks, states = RANDOM.normal(size=(50_000, N.shape[1])), np.zeros((50_000, len(M)))
    for t, shock in enumerate(shocks @ N.T):
        states[t] = M @ states[t - 1] + shock
    yields = states @ np.asarray(equilibrium.loadings(months / 12).state).T
    yields[:, 1:] += 0.0086 * shocks[:, 4:]
    term = np.asarray(equilibrium.yield_components(states, [5])["speculative"])
    unexplained = 100 - hierarchy.measure(equilibrium)["explained by yields (%)"]
    assert_allclose(unexplained, 100 * (1 - sm.OLS(term, yields).fit().rsquared), rtol=0.2)


@pytest.mark.slow
@pytest.mark.xdist_group("habitat_fit")
def test_a_saved_fit_is_reused_only_for_the_same_data(tmp_path, monkeypatch):
    model = tsm.Habitat.paper()
    data, other = (model.simulate(jax.random.key(seed), 143) for seed in (0, 1))

    def fit(panel):
        return Workspace(DataFolder(None, ()), tmp_path).fit("habitat", model, panel)

    first = fit(data)
    monkeypatch.setattr(Estimation, "run", lambda *_: pytest.fail("The fit was run again."))
    assert fit(data).params == first.params
    with pytest.raises(tsm.InputError, match="already holds a different fit"):
        fit(other)
