"""Yields are made from a known demand factor with almost no error, so they reveal it."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, signal, stats

import tsm_jax as tsm
from tsm_jax.cli.app import main
from tsm_jax.core.model import solved_log_likelihood
from tsm_jax.official_demand.observed import demand_series, place_of_demand
from tsm_jax.official_demand.regression import draw_coefficients, in_common_scale
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Trace

pytestmark = pytest.mark.xdist_group("habitat_fit")
KEY, YEARS = jax.random.key(0), tsm.Habitat.default_maturities
MODEL = tsm.Habitat.paper().replace(sigma_yield=1e-7)
DATES = pd.period_range("2001-01", periods=60, freq="M", name="date")
NORMALS = np.random.default_rng(0).normal(size=(5, 60))
MEASURES = pd.DataFrame(0.2 + 0.01 * NORMALS[:2].cumsum(1).T, DATES, ["foreign", "=fed"])
DEMAND = 0.09 + MEASURES @ [-0.07, -0.28] + 0.001 * NORMALS[2]
STATES = np.column_stack([0.02 + signal.lfilter([0.006], [1, -0.98], NORMALS[3]), DEMAND])
OLS = sm.OLS(DEMAND, sm.add_constant(MEASURES))


@pytest.fixture(scope="module")
def equilibrium():
    return MODEL.solve()


@pytest.fixture(scope="module")
def posterior(equilibrium):
    """Two chains of 200 draws, all of them the truth."""
    data = tsm.Panel(equilibrium.yields(STATES, YEARS), YEARS, start="2001-01")
    fit = tsm.Fit.load(Path(__file__).parents[1] / "fixtures" / "habitat_v1")
    fit = dataclasses.replace(fit, model=MODEL, data=data)
    estimates = np.tile([fit.params[name] for name in fit.free], (2, 200, 1))
    trace = Trace(estimates, *np.zeros((8, 2, 200)))
    return tsm.Posterior(
        fit, {}, Settings("nuts", 2, 200, 150, 1, 0.85), (), trace, np.zeros(0), ""
    )


@pytest.fixture(scope="module")
def demand(posterior):
    return tsm.explain_demand(posterior, MEASURES, key=KEY, reestimate=False)


def test_the_regression_matches_statsmodels(demand):
    table, expected = demand.coefficients(), OLS.fit()
    assert list(table.index) == ["constant", "foreign", "=fed", "residual_std"]
    assert_allclose((table["mean"].to_numpy()[:3] - expected.params) / expected.bse, 0, atol=0.2)
    assert_allclose(table["std"][:3], expected.bse, rtol=0.12)
    assert_allclose(demand.factor()["latent"], DEMAND, atol=1e-7)
    assert_allclose(demand.factor()["fitted"], expected.fittedvalues, atol=1e-4)


@pytest.mark.parametrize("lags", [None, 0, 6])
def test_coefficients_have_students_intervals_around_either_covariance(lags):
    expected = (
        OLS.fit()
        if lags is None
        else OLS.fit(cov_type="HAC", cov_kwds={"maxlags": lags}, use_t=True)
    )
    drawn = draw_coefficients(
        np.tile(DEMAND, (50_000, 1)), MEASURES, lags, np.random.default_rng(0)
    )
    ends = np.quantile(np.column_stack(drawn[:2]), [0.05, 0.95], axis=0)
    assert_allclose(
        (ends - expected.conf_int(0.1).to_numpy().T) / expected.bse.to_numpy(), 0, atol=0.03
    )


@given(st.integers(0, 1000))
def test_the_scale_of_the_factor_adds_no_spread(seed):
    loadings = np.random.default_rng(seed).lognormal(size=50)
    slopes = np.array([-0.1, 0.3]) / loadings[:, None]
    assert_allclose(in_common_scale(slopes, loadings), np.tile(slopes.mean(0), (50, 1)))


def test_effects_are_the_change_in_the_models_yields(demand, equilibrium):
    slopes = demand.coefficients()["mean"][MEASURES.columns]
    change = MEASURES.loc["2003-06"] - MEASURES.loc["2002-01"]

    def repriced(shift):
        return np.diff(equilibrium.yields([[0.01, 0.02], [0.01, 0.02 + shift]], YEARS), axis=0)[0]

    episodes = {"early": ("2002", "2003-06"), "all": ("2001-01", "2005-12")}
    each = demand.effects(episodes).sort_index()
    assert_allclose(each.loc[("early", "=fed"), "mean"], repriced((slopes * change)["=fed"]))
    both = demand.effects(episodes, groups={"both": ["foreign", "=fed"]}).sort_index()
    assert_allclose(both.loc[("early", "both"), "mean"], repriced(slopes @ change))

    fall = demand.scenario({"=fed": -0.05}, level=0.9)
    assert_allclose(fall["mean"], repriced(-0.05 * slopes["=fed"]))
    assert_allclose(fall["upper"], repriced(-0.05 * demand.coefficients(0.9).loc["=fed", "lower"]))

    paths = demand.counterfactual("=fed", since="2002-01")["mean"]
    held = STATES[12:].copy()
    held[:, 1] -= slopes["=fed"] * (MEASURES["=fed"].to_numpy()[12:] - MEASURES["=fed"].iloc[12])
    assert paths.index.equals(DATES[12:])
    assert_allclose(paths["baseline"], np.array(equilibrium.yields(STATES, YEARS))[12:], atol=1e-7)
    assert_allclose(paths["counterfactual"], equilibrium.yields(held, YEARS), atol=1e-7)
    assert_allclose(paths["effect"].loc["2003-06"], each.loc[("early", "=fed"), "mean"])


def test_the_unexplained_part_is_regressed_in_the_sign_of_demand(demand):
    fear = pd.DataFrame({"fear": NORMALS[4] - NORMALS[2]}, DATES)[5:]
    unexplained = (demand.factor()["fitted"] - DEMAND)[5:]
    expected = sm.OLS(unexplained, sm.add_constant(fear)).fit(cov_type="HC0")
    table = demand.explain_residual(fear)
    assert_allclose(table["coefficient"], expected.params, atol=1e-7)
    assert_allclose(
        table.loc["fear", ["t", "adjusted_r2"]],
        [expected.tvalues["fear"], expected.rsquared_adj],
        rtol=1e-3,
    )
    assert table.loc["fear", "t"] > 3


def test_a_short_measure_and_persistent_residuals_are_reported(posterior):
    short = MEASURES[["foreign"]].iloc[10:].to_timestamp()
    with pytest.warns(tsm.EstimationWarning) as caught:
        demand = tsm.explain_demand(posterior, short, key=KEY, reestimate=False)
    assert demand.dates.equals(DATES[10:])
    assert "50 of the 60 dates" in str(caught[0].message)
    assert "too narrow" in str(caught[1].message)
    with pytest.raises(tsm.InputError, match="foreign has no value at 2001-01"):
        demand.effects({"all": ("2001-01", "2005-12")})


@pytest.mark.parametrize(
    ("measures", "message"),
    [
        (MEASURES.to_numpy(), "DataFrame indexed by date"),
        (MEASURES.set_axis(DATES.asfreq("Q")), "must be monthly"),
        (MEASURES[:7], "Only 7 dates"),
        (MEASURES.assign(total=MEASURES.sum(axis=1)), "total is constant, or a combination"),
        (MEASURES.assign(note="a"), "must be numbers"),
        (MEASURES.assign(constant=NORMALS[4]), "distinct names"),
        (MEASURES.drop(DATES[20]), "missing at 2002-09"),
    ],
)
def test_bad_measures_are_refused(posterior, measures, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.explain_demand(posterior, measures, key=KEY)


@pytest.mark.slow
def test_the_command_writes_its_tables(posterior, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})
    posterior.save("post")
    MEASURES.to_csv("m.csv")
    pd.DataFrame({"fear": NORMALS[4]}, DATES).to_csv("x.csv")

    def run(options, code=0):
        with pytest.raises(SystemExit) as stop:
            main(f"official-demand post m.csv --latent --out out {options}".split())
        captured = capsys.readouterr()
        assert stop.value.code == code, captured.err
        return captured

    for options, message in {
        "--episode a=2003-01:2002-01": "must end after it starts",
        "--episode a=2003-01": "takes two dates",
        "--scenario fed=1": "Did you mean '=fed'",
        "--scenario foreign=nan": "finite number",
        "--hold foreign --since 1990": "since must be from 2001-01",
        "--measures foriegn": "Unknown measure",
    }.items():
        assert message in run(options, 2).err
    options = "--episode @qe=2002-01:2003-06 --group abroad=foreign --scenario =fed=-0.05"
    options += " --hold foreign --explain x.csv"
    fields = json.loads(run(f"{options} --json").out)
    effects = pd.read_csv("out/effects.csv")
    assert set(effects["episode"]) | set(effects["measure"]) == {
        "'@qe",
        "foreign",
        "'=fed",
        "abroad",
    }
    assert_allclose(effects["mean"], [row["mean"] for row in fields["effects"]])
    assert (len(fields["counterfactual"]), fields["residual"][1]["term"]) == (60 * 3 * 8, "fear")
    assert "already holds" in run(options, 2).err
    assert f"{round(1e4 * fields['scenario'][5]['mean'])} (" in run(f"{options} --overwrite").out


@pytest.mark.slow
@pytest.mark.parametrize("persistence", [0, 0.6])
def test_the_likelihood_with_demand_observed_matches_the_dense_normal(equilibrium, persistence):
    model = MODEL.replace(sigma_yield=0.001).observing(demand_series(1, 2))
    if persistence:
        model = model.with_errors("persistent").replace(error_persistence=persistence)
    observed = type(equilibrium)(model, equilibrium.risk_matrix, equilibrium.risk_neutral_drift)
    yields = np.array(equilibrium.yields(STATES, YEARS))[:10] + 0.001 * NORMALS[4, :8]
    yields[2, :3] = np.nan
    data = tsm.Panel(yields, YEARS, series={"demand": STATES[:10, 1]})

    roots, mean = 1 - np.array(model.mean_reversion) / 12, np.array(model.state_mean)
    stationary = np.array(model.covariance) / 12 / (1 - np.outer(roots, roots))
    lags = np.subtract.outer(np.arange(10), np.arange(10))
    states = np.block(
        [
            [(roots[:, None] if k > 0 else roots[None]) ** abs(k) * stationary for k in row]
            for row in lags
        ]
    )
    intercept, *slopes = map(np.array, equilibrium.loadings(YEARS))
    design = np.vstack([np.column_stack(slopes), [0, 1]])
    stacked, noise = np.kron(np.eye(10), design), linalg.block_diag(1e-6 * np.eye(8), 0)
    covariance = stacked @ states @ stacked.T + np.kron(persistence ** abs(lags), noise)
    errors = (
        np.column_stack([yields, STATES[:10, 1]]) - np.append(intercept, 0) - design @ mean
    ).ravel()
    seen = ~np.isnan(errors)
    covariance = covariance[np.ix_(seen, seen)]
    tiny = np.diag(np.tile([0] * 8 + [1e-12], 10)[seen])  # The series' own error.
    expected, without_error = (
        stats.multivariate_normal.logpdf(errors[seen], cov=covariance + own) for own in (tiny, 0)
    )
    assert_allclose(jax.jit(solved_log_likelihood)(model, observed, data), expected)
    assert_allclose(expected, without_error, rtol=0, atol=1e-3)

    draw = jax.jit(jax.vmap(lambda key: observed.draw_states(data, key)))
    paths = np.array(draw(jax.random.split(KEY, 2000)))
    smoothed = np.tile(mean, 10) + states @ stacked[seen].T @ np.linalg.solve(
        covariance, errors[seen]
    )
    assert_allclose(paths.mean(0).ravel(), smoothed, atol=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.EstimationWarning")
def test_sampling_with_the_real_shares_observed_does_not_diverge(tips, data_dir):
    shares = tsm.read_series(data_dir / "us_official_demand_monthly.csv")
    posterior = tsm.sample(tsm.fit(tsm.Habitat.paper(), tips), key=KEY)
    demand = tsm.explain_demand(posterior, shares[["foreign_share", "fed_share"]], key=KEY, lags=12)
    assert demand.parameters()["rhat"].max() < 1.02
    assert demand._posterior.divergences < 20  # About 500 in canonical coordinates.


def test_observed_demand_keeps_samplers_out_of_the_canonical_coordinates():
    def coordinates(model):
        return model.reparameterisation(tuple(MODEL.params)).for_sampling()

    plain = type("Plain", (tsm.Habitat,), {"samples_in_canonical_coordinates": False}).paper()
    assert coordinates(MODEL.observing(demand_series(1, 2))) == coordinates(plain)
    assert coordinates(MODEL) != coordinates(plain)


def test_demand_is_found_in_a_subclass_that_renames_its_states(equilibrium):
    class Renamed(type(equilibrium)):
        state_names = ("r", "beta")

    renamed = Renamed(MODEL, equilibrium.risk_matrix, equilibrium.risk_neutral_drift)
    assert place_of_demand(renamed) == place_of_demand(equilibrium) == 1


def test_a_result_saved_as_observed_habitat_opens_with_the_same_tables(tmp_path):
    saved = tsm.OfficialDemand.load(Path(__file__).parents[1] / "fixtures" / "demand_observed_v2")
    saved.save(tmp_path)
    for result in (saved, tsm.OfficialDemand.load(tmp_path)):
        fit = result._posterior.fit
        assert (result.observed, type(fit.model), fit.errors) == (True, tsm.Habitat, "persistent")
        assert "demand_noise" in fit.fixed
        assert list(result.parameters().index) == list(fit.covariance.index)
        # These are the figures of the release that saved it.
        assert_allclose(
            result.scenario({"holdings": 0.01}, [10]).iloc[0],
            [0.0023563040284, 0.00085847433448, 0.00253089624695, 0.00310869726774],
            rtol=1e-9,
        )
        assert_allclose(
            result.counterfactual("holdings", [10])["mean"].iloc[-1],
            [0.02575124839059, 0.01459260463144, 0.01115864375915],
            rtol=1e-9,
        )


def test_a_saved_result_gives_the_same_tables(demand, tmp_path):
    demand.save(tmp_path)
    episodes = {"early": ("2002", "2003-06")}
    loaded = tsm.OfficialDemand.load(tmp_path)
    for table in (lambda d: d.summary(), lambda d: d.factor(), lambda d: d.effects(episodes)):
        pd.testing.assert_frame_equal(table(loaded), table(demand), rtol=1e-12)
    with pytest.raises(tsm.InputError, match="different demand"):
        dataclasses.replace(demand, _slopes=2 * demand._slopes).save(tmp_path)


def test_a_version_1_result_opens():
    saved = tsm.OfficialDemand.load(Path(__file__).parents[1] / "fixtures" / "demand_v1")
    expected = OLS.fit()
    assert_allclose((saved.summary()["mean"][:3].array - expected.params) / expected.bse, 0, atol=1)
    assert_allclose(saved.factor()["latent"], DEMAND, atol=1e-7)
