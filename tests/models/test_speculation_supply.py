"""Persistent supply and the recommended form. ``test_speculation`` has the crowd's trades."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.models.test_speculation import (
    EVERY_MONTH,
    GRADIENT,
    PAPER,
    SMALL,
    SUPPLIED,
    YEARS,
    assert_gradient_is_right,
)
from tsm_jax.inference.specification import specify

pytestmark = pytest.mark.xdist_group("test_speculation")

SMALL_SUPPLIED = SMALL.with_supply_factors().replace(
    supply_C=[[0.002, -0.003]], supply_q=[0.02], supply_decay=[0.8], sigma_v_power=-0.3
)


def test_with_full_information_yields_are_expected_returns():
    """Each yield is the mean, over the bond's life, of the returns that it is expected to earn."""
    model = SUPPLIED.replace(q=np.full(3, 1e-7), supply_q=np.full(2, 1e-7))
    equilibrium = model.solve()
    factors = np.array([0.01, -0.02, 0.005, 0.03, -0.01])
    state = np.pad(factors, (0, len(equilibrium.M) - 5))
    parts = equilibrium.yield_components(state, YEARS)
    decay = np.array(model.supply_decay)
    for place, months in enumerate(range(12, 61, 12)):
        ahead = np.arange(months)[:, None]
        rates = (np.array(model.f) ** ahead * factors[:3]).sum(1)
        effects = (1 - decay ** (months - ahead - 1)) / (1 - decay**59)
        excess = (effects * np.array(model.supply_f) ** ahead * factors[3:]).sum(1)
        assert_allclose(parts["expected_short_rate"][place], 0.047 + rates.mean(), rtol=1e-9)
        assert_allclose(parts["persistent_supply"][place], excess.mean(), rtol=1e-9)
    assert_allclose(equilibrium.speculative_std(YEARS), 0, atol=1e-6)


@pytest.mark.slow
def test_the_solvers_agree():
    limit = SMALL_SUPPLIED.replace(basis=14).solve()
    hierarchy = SMALL_SUPPLIED.replace(solver="hierarchy", closure="chebyshev", order=8).solve()
    ours, theirs = (each.describe("3m,1y") for each in (limit, hierarchy))
    assert ours["speculative_std"].min() > 1e-5
    for name, value in ours.items():
        assert_allclose(value, theirs[name], rtol=3e-3 if "speculative" in name else 1e-5)


def test_past_yields_predict_the_supply_premium_and_not_the_speculative_term():
    equilibrium, random = SUPPLIED.solve(), np.random.default_rng(0)
    M, N = np.array(equilibrium.M), np.array(equilibrium.N)
    shocks = random.normal(size=(40_000, N.shape[1]))
    states = shocks @ N.T
    for date in range(1, len(states)):
        states[date] += M @ states[date - 1]
    noise = 0.0002 * EVERY_MONTH[1:] ** 0.2 * shocks[:, 5:]
    yields = states @ np.array(equilibrium.loadings(EVERY_MONTH).state).T + np.pad(
        noise, ((0, 0), (1, 0))
    )
    public = np.hstack([yields[3 - lag : len(yields) - lag, ::6] for lag in range(4)])
    parts = equilibrium.yield_components(states[3:], [5])

    def explained(name):
        part = np.array(parts[name][:, 0])
        return 1 - np.linalg.lstsq(public, part)[1][0] / (part @ part)

    assert explained("speculative") < 0.01
    assert explained("persistent_supply") > 0.1


def test_the_dispersion_of_an_average_is_that_of_the_crowds_forecasts():
    equilibrium = SUPPLIED.solve()
    estimates = np.array(equilibrium.simulate_crowd(jax.random.key(4), 300, 100).estimates)
    path = np.array(SUPPLIED.f) ** np.arange(3, 28)[:, None]
    forecasts = estimates[..., :3] @ (np.trapezoid(path, axis=0) / 24)
    expected = np.sqrt(forecasts.var(0, ddof=1).mean())
    assert_allclose(equilibrium.forecast_dispersion(3, span=24), expected, rtol=0.03)


@pytest.mark.slow
def test_a_warm_start_from_afar_finds_the_same_equilibrium():
    cold, random = SUPPLIED.solve(), np.random.default_rng(1)
    for _ in range(5):
        model = SUPPLIED.replace(q=SUPPLIED.q * np.exp(random.normal(0, 0.3, 3)))
        warm = model.solve(warm_start=cold.warm_start)
        assert_allclose(warm.loadings(YEARS).state, model.solve().loadings(YEARS).state, atol=1e-7)


@pytest.mark.slow
def test_the_gradient_matches_finite_differences():
    data = SMALL_SUPPLIED.simulate(jax.random.key(0), 60, maturities="3m,6m,1y")
    model = SMALL_SUPPLIED.replace(supply_f=[0.85])
    assert_gradient_is_right(model, data, GRADIENT)


def test_without_supply_a_model_has_only_its_released_names():
    """Saved fits and unfinished studies are recognised by these."""
    plain = SUPPLIED.replace(sigma_v_power=None).with_supply_factors(0)
    assert list(plain.params) == ["delta0", "f", "C", "q", "mu", "lam", "sigma_v"]
    assert plain.options == PAPER.options
    assert not PAPER.options.keys() & {"priors", "dispersion_horizon", "solver_tolerance"}
    assert PAPER.replace(priors="weak").replace(mu=1).options["priors"] == "weak"


def test_the_recommended_form_keeps_what_the_user_chose():
    form = PAPER.recommended_form()
    assert (form.f.shape, form.supply_C.shape, form.dispersion_horizon) == ((3,), (2, 3), 12)
    assert form.recommended_form() is form
    own = PAPER.with_supply_factors(1).replace(basis=6, dispersion_mean=0.001).recommended_form()
    assert (own.f.shape, own.supply_f.shape, own.basis) == ((4,), (1,), 6)
    assert (own.dispersion_horizon, own.dispersion_mean, own.priors) == (1, 0.001, "weak")


@pytest.mark.slow
def test_dispersion_far_below_its_weak_prior_is_warned_of():
    solved = SUPPLIED.replace(priors="weak", dispersion_mean=0.01).solve()
    (warning,) = solved.cautions()
    assert f"by {1e4 * solved.forecast_dispersion():.2g} bp" in warning
    assert not SUPPLIED.solve().cautions()


def test_only_the_recommended_preset_swaps_the_bounds_for_priors():
    data = tsm.Panel(np.random.default_rng(0).normal(0.04, 0.01, (60, 5)), YEARS)
    anchored, weak = (specify(PAPER, data, preset=p)[0] for p in ("anchored", "recommended"))
    assert anchored.reparameterisation.soft_bounds
    assert not anchored.priors
    assert not weak.reparameterisation.soft_bounds
    assert tuple(dict(weak.priors)) == weak.free


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"supply_C": None}, "also need supply_C"),
        ({"supply_q": [0.1]}, r"supply_q must be an array of shape \(2,\)"),
        ({"supply_shocks": np.ones((2, 2))}, "lower-triangular"),
        ({"priors": "week"}, "Did you mean 'weak'"),
        ({"prior": "weak"}, "Did you mean 'priors'"),
        ({"solver_tolerance": 0}, "must be a positive number"),
    ],
)
def test_bad_input_is_refused(changes, message):
    with pytest.raises(tsm.InputError, match=message):
        SUPPLIED.replace(changes)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_the_recommended_fit_to_us_yields(data_dir, tmp_path):
    data = tsm.read_yields(data_dir / "us_zero_monthly.csv", end="2013-01", maturities=YEARS)
    surveys = tsm.read_surveys(data_dir / "publishers/Dispersion_TBILL.xlsx")
    tsm.fit(PAPER, data, preset="recommended", surveys=surveys, out=tmp_path)
    fit = tsm.Fit.load(tmp_path)
    assert (fit.converged, fit.at_bound) == (True, ())
    assert_allclose(fit.equilibrium.moments(YEARS).mean, data.yields.mean(0), atol=0.01)
    dispersion = fit.anchor_summary().loc["dispersion(3m_from_10m_to_13m)"]
    assert_allclose(dispersion["model"], dispersion["centre"], rtol=1 / 3)
    assert_allclose(fit.premia()["fitted"], data.yields, atol=1e-9)
    finer = fit.model.replace(basis=10, solver_tolerance=1e-10)
    assert_allclose(finer.log_likelihood(data), fit.log_likelihood, atol=0.01, rtol=0)
    assert tsm.bootstrap(fit, 12).failed == 0
