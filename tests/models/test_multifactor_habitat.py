import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import tsm_jax as tsm
from experiments.multifactor_habitat import SAMPLES
from tests.support.fits import FIXTURES
from tsm_jax.cli.models import build_model
from tsm_jax.cli.options import ModelOptions
from tsm_jax.models.habitat import exposures

pytestmark = pytest.mark.filterwarnings(
    "ignore::tsm_jax.errors.EstimationWarning", "ignore::tsm_jax.errors.DataWarning"
)
MODEL, YEARS, KEY = tsm.MultifactorHabitat.paper(), (1, 2, 3, 5, 7, 10), jax.random.key(0)
# The values and the figures below are those of an independent implementation in NumPy.
REFERENCE = MODEL.replace(
    kappa_r=0.64,
    kappa_target=0.29,
    kappa_beta=0.22,
    sigma_r=0.0076,
    sigma_target=0.021,
    sigma_beta=0.01,
    r_bar=0.0215,
    beta_bar=0.044,
    a_alpha=283,
    delta=0.256,
    sigma_yield=0.0005,
    error_persistence=0.85,
).with_correlation([[1, 0, 0.22], [0, 1, 0.59], [0.22, 0.59, 1]])
LOADINGS = [
    [-0.0005940739934, 0.7036451067, 0.2082997777, 0.09631397423],
    [-0.0009592268646, 0.4872373813, 0.2765952078, 0.2401584422],
    [-0.00105632216, 0.3332935337, 0.2707795918, 0.3896432977],
    [-0.0005427177817, 0.15073319, 0.1785653726, 0.6391356162],
    [0.0006143902289, 0.06205073942, 0.07891066935, 0.8043645966],
    [0.002866415753, 0.001924811241, -0.02350424036, 0.9397296166],
]


def exact_exposure(reversion, years):
    size = len(reversion)
    generator = np.pad(np.column_stack([-reversion, np.eye(size)[0]]), ((0, 1), (0, 0)))
    return np.array([linalg.expm(generator * each)[:size, -1] for each in years])


def as_multifactor(habitat):
    return MODEL.with_errors("independent").replace(
        habitat.params, rate_factors=1, transition=habitat.transition
    )


@given(st.integers(0, 10_000), st.sampled_from([0.02, 0.2, 3.0]))
def test_exposures_and_their_integrals_match_the_matrix_exponential(seed, speed):
    random = np.random.default_rng(seed)
    reversion = speed * np.diag(random.uniform(size=3)) + 0.1 * random.normal(size=(3, 3))
    found = jax.jit(exposures.at_nodes)(reversion, 20.0)
    expected = exact_exposure(reversion, 20 * exposures.NODES.ravel()).T
    assert_allclose(found, expected, atol=1e-9 * abs(expected).max())
    # A(τ) = τ e₁ − G ∫A holds at every node.
    running = exposures.running_integrals(20 * exposures.WEIGHTS.ravel() * expected)
    implied = np.outer([20, 0, 0], exposures.NODES) - reversion @ running
    assert_allclose(implied, expected, atol=1e-4 * abs(expected).max())


def test_a_mode_too_fast_for_the_series_gives_nan_and_no_wrong_number():
    for speed, usable in ((20.0, True), (50.0, False)):
        found = jax.jit(exposures.at_nodes)(speed * np.eye(3), 20.0)[0, -1]
        assert_allclose(found, 1 / speed if usable else np.nan, rtol=1e-9)


def test_an_integrand_that_the_rule_cannot_follow_is_rough():
    nodes, weights = exposures.NODES.ravel(), exposures.WEIGHTS.ravel()
    smooth, wavy = nodes**2 * np.exp(-6 * nodes), 1 + np.sin(60 * nodes)
    assert exposures.roughness(weights * smooth) < 1e-4 < 0.01 < exposures.roughness(weights * wavy)


def test_loadings_match_the_reference():
    assert_allclose(np.column_stack(REFERENCE.solve().loadings(YEARS)), LOADINGS, rtol=1e-7)


def test_expected_short_rates_and_the_transition_are_exact():
    solved, state = REFERENCE.solve(), np.array([0.01, 0.04, 0.03])
    drift, mean = np.asarray(REFERENCE.drift_matrix), np.asarray(REFERENCE.state_mean)
    assert_allclose(drift, [[0.64, -0.64, 0], [0, 0.29, 0], [0, 0, 0.22]])
    path = integrate.quad(lambda t: (mean + linalg.expm(-drift * t) @ (state - mean))[0], 0, 10)
    assert_allclose(solved.yield_components(state, YEARS)["expected_short_rate"][-1], path[0] / 10)

    def spread(time):
        flow = linalg.expm(-drift * time)
        return flow @ np.asarray(REFERENCE.covariance) @ flow.T

    system = solved.state_space(YEARS, "annual")
    assert_allclose(system.transition, linalg.expm(-drift), atol=1e-12)
    assert_allclose(system.state_noise(), integrate.quad_vec(spread, 0, 1)[0], rtol=1e-9)


@given(st.lists(st.floats(-0.99, 0.99), min_size=3, max_size=3))
def test_any_partial_correlations_give_a_valid_matrix_and_come_back(rho):
    matrix = np.asarray(MODEL.unchecked_replace({"rho": jnp.array(rho)}).correlation)
    assert_allclose(matrix[1:, 0], rho[:2], atol=1e-12)
    assert_allclose(MODEL.with_correlation(matrix).rho, rho, atol=1e-9)


def test_changing_the_factors_changes_the_parameters():
    model = MODEL.replace(rate_factors=3, demand_factors=2, demand_series="fed", sigma_beta=0.02)
    assert model.rho.shape == (13,)
    assert model.sigma_beta.tolist() == [0.02] * 3
    assert model.observed_series == ("fed",)
    assert "kappa_target" not in model.replace(rate_factors=1).params
    assert "series_loading" not in model.replace(demand_series=()).params


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"rate_factors": 4}, "rate_factors must be from 1 to 3"),
        ({"demand_factors": 0}, "number of demand factors"),
        ({"demand_series": ["a", "a"]}, "twice"),
        ({"demand_series": 3}, "list of names"),
        ({"kappa_beta": [0.1, 0.2]}, "kappa_beta must be an array of shape"),
        ({"kappa_near_target": 0.3}, "has no place"),
        ({"kappa_target": None}, "is needed"),
        ({"transition": "exakt"}, "Did you mean 'exact'"),
    ],
)
def test_bad_values_are_refused(changes, cause):
    with pytest.raises(tsm.InputError, match=cause):
        MODEL.replace(changes)


def test_a_matrix_that_is_no_correlation_is_refused():
    with pytest.raises(tsm.InputError, match="positive definite"):
        MODEL.with_correlation([[1, 0.9, 0.9], [0.9, 1, -0.9], [0.9, -0.9, 1]])
    with pytest.raises(tsm.InputError, match="must be uncorrelated"):
        MODEL.replace(demand_series="fed").with_correlation(0.5 + 0.5 * np.eye(4))


def test_a_file_of_every_parameter_says_whether_the_errors_persist(tmp_path):
    path, values = tmp_path / "estimates.toml", MODEL.with_errors("independent").params
    for names, persists in ((values, False), (["kappa_r"], True)):
        path.write_text("".join(f"{name} = {values[name].tolist()}\n" for name in names))
        model = build_model(ModelOptions("multifactor-habitat", path))
        assert ("error_persistence" in model.params) == persists


def test_a_stored_fit_opens_whole():
    fit = tsm.Fit.load(FIXTURES / "multifactor_v4")
    assert (fit.model.demand_series, fit.errors) == (("holdings",), "persistent")
    assert_allclose(fit.model.series_std, np.std(fit.data.series["holdings"]))
    assert fit.std_error["series_loading"].shape == (1,)


@pytest.mark.slow
def test_a_stored_fit_keeps_its_likelihood():
    fit = tsm.Fit.load(FIXTURES / "multifactor_v4")
    assert_allclose(fit.model.log_likelihood(fit.data), fit.log_likelihood, atol=1e-6)


@pytest.mark.slow
def test_likelihoods_match_the_reference(data_dir):
    data = tsm.read_yields(data_dir / "us_zero_monthly.csv", start="1993", maturities=YEARS)
    model = REFERENCE.replace(transition="euler")
    assert_allclose(model.log_likelihood(data), 12659.9772, atol=1e-4)
    assert_allclose(model.with_errors("independent").log_likelihood(data), 11927.9496, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("transition", ["euler", "exact"])
def test_with_one_rate_factor_it_is_the_habitat_model(transition):
    habitat = tsm.Habitat.paper().replace(transition=transition)
    model, data = as_multifactor(habitat), habitat.simulate(KEY, 60)
    assert_allclose(model.log_likelihood(data), habitat.log_likelihood(data), rtol=1e-9)
    ours, theirs, state = model.solve(), habitat.solve(), [0.01, 0.03]
    for name in ("forwards", "expected_excess_returns", "yield_components"):
        pair = (getattr(solved, name)(state, [0.25, 5, 30]) for solved in (ours, theirs))
        jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-7), *pair)


@pytest.mark.slow
def test_it_follows_the_same_branch_as_the_habitat_model_and_reports_folds():
    base, counts = tsm.Habitat.paper().replace(kappa_r=0.31, kappa_beta=0.64, rho=0.0), set()
    for volatility in np.geomspace(0.01, 0.2, 25):
        habitat = base.replace(sigma_beta=volatility, a_alpha=15.0)
        ours, theirs = as_multifactor(habitat).solve(), habitat.solve()
        assert_allclose(ours.risk_matrix, theirs.risk_matrix, rtol=1e-6, atol=1e-9)
        assert bool(ours.cautions()) == bool(ours.folds)
        counts.add(int(ours.folds))
    assert counts == {0, 2}


class Humped(tsm.MultifactorHabitat):
    def demand_slope(self, years):
        return self.a_alpha * years * jnp.exp(-self.delta * years)


@pytest.mark.slow
def test_five_factors_and_a_subclass_meet_the_first_order_conditions():
    """Expected excess returns must be what arbitrageurs ask for the bonds that they hold."""
    wide = MODEL.replace(rate_factors=3, demand_factors=2, rho=0.1, profile_power=[0, 0.5])
    model = Humped(**{f.name: getattr(wide, f.name) for f in dataclasses.fields(wide)})
    solved, state = model.solve(), np.array([0.01, 0.02, 0.03, 0.05, -0.01])
    nodes, weights = np.polynomial.legendre.leggauss(60)
    years, weights = 10 * (nodes + 1), 10 * weights
    exposure = exact_exposure(np.asarray(solved.pricing_reversion), years)
    wanted = state[3] + state[4] * years**0.5 * np.exp(-0.2 * years)
    held = -267 * years**2 * np.exp(-0.242 * years) * (solved.yields(state, years) - wanted)
    asked = model.covariance @ ((weights * held) @ exposure)
    assert_allclose(solved.risk_premia(state), asked, rtol=1e-5)


@pytest.mark.slow
def test_it_conforms():
    table = tsm.conformance(MODEL)
    assert table["passed"].all(), table.to_string()


@pytest.mark.slow
def test_a_fit_recovers_the_effects_of_two_observed_series():
    names = ["fed", "foreign"]
    truth = MODEL.replace(demand_series=names, series_loading=[-0.3, 0.0])
    data = truth.simulate(KEY, 360)
    data = data.with_series({name: 20 + 100 * data.series[name] for name in names})
    fit = tsm.fit(MODEL.replace(demand_series=names), data, starts=4)
    assert fit.converged
    found, true = fit.equilibrium.series_effects([10]), truth.solve().series_effects([10])
    assert_allclose(100 * found["fed"], true["fed"], rtol=0.3)
    assert abs(fit.params["series_loading"][1]) < 3 * fit.std_error["series_loading"][1]
    assert np.corrcoef(fit.states()["demand_fed"], data.series["fed"])[0, 1] > 0.999


@pytest.mark.slow
def test_official_demand_finds_the_measure_that_drives_the_factor(tmp_path):
    solved = MODEL.solve()
    sample = tsm.statespace.simulate(solved.state_space(YEARS), KEY, 120)
    data = tsm.Panel(sample.observations, YEARS, start="2001-01")
    free = "a_alpha", "sigma_yield"
    model = MODEL.with_errors("independent")
    fit = tsm.fit(model, data, fixed=[n for n in model.params if n not in free], starts=1)
    posterior = tsm.sample(fit, chains=2, draws=50, warmup=100)
    measures = pd.DataFrame({"share": 0.3 - 4 * np.asarray(sample.states[:, 2])}, data.dates)
    demand = tsm.explain_demand(posterior, measures, key=KEY)
    expected = -0.25 * 0.01 * solved.loadings([10]).slopes[0, 2]
    assert_allclose(demand.scenario({"share": 0.01}, [10])["mean"], expected, rtol=0.05)
    demand.save(tmp_path)
    pd.testing.assert_frame_equal(
        tsm.OfficialDemand.load(tmp_path).counterfactual("share"), demand.counterfactual("share")
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", list(SAMPLES)[:5])
def test_it_fits_real_yields_and_passes_its_check(name, data_dir):
    fit = tsm.fit(MODEL, SAMPLES[name].read(data_dir))
    assert fit.converged
    assert not fit.at_bound
    assert fit.params["sigma_yield"] < 0.0008
    assert fit.check().verdict != "rejected"
    if name == "US Svensson":
        acm = tsm.read_series(data_dir / "us_term_premia_monthly.csv")["acm_10y"]
        assert fit.premia([10])["term_premium", 10].corr(acm) > 0.9
        assert tsm.bootstrap(fit, 200).failed < 4
