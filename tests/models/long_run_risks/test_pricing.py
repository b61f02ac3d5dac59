import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import tsm_jax as tsm
from experiments import long_run_risks_rounding as rounding
from tests.support.differences import central_differences

pytestmark = pytest.mark.xdist_group("long_run_risks")

REFERENCE = json.loads((Path(__file__).parents[2] / "fixtures/reference.json").read_text())
PAPER = tsm.LongRunRisks.paper()
YEARS = (1, 2, 3, 4, 5)
STATE = np.array([0.002, -0.004, 2.1e-6, 0.7e-6])


def test_reference_values():
    expected = dict(REFERENCE["long-run-risks-paper"])
    figures = PAPER.solve().describe(expected.pop("maturities"))
    for name, values in expected.items():
        assert_allclose(figures[name], values, rtol=1e-7)


def test_tables_6_and_8_at_parameters_that_round_to_table_4():
    shares = np.array([0.98, -1, -1, -1, 1, -1, 1, -1, 1, 1, 1, -0.12, -1, 1, 1, -1]) / 2
    ours = jax.jit(lambda shares: rounding.tables(rounding.moved(shares)))(shares)
    printed = np.array([*rounding.PRINTED.values()])
    assert_allclose(ours[:, :5], printed[:, :5], rtol=0.013)
    assert_allclose(ours[:, 5:9], printed[:, 5:9], atol=0.05)
    assert_allclose(ours[:, 9:], printed[:, 9:], atol=0.025)


def next_quarter(model):
    """Quadrature weights, with next quarter's growth, inflation and state at each node."""
    p = {name: float(value) for name, value in model.params.items()}
    mean = np.array([p["sigma_xc"], p["sigma_xpi"]]) ** 2
    nu, std = np.array([p["nu_c"], p["nu_pi"]]), np.array([p["sigma_wc"], p["sigma_wpi"]])
    rules = [special.roots_hermitenorm(count) for count in (5, 3, 6, 6, 10, 10)]
    if model.shocks == "gamma":
        for index, shape in enumerate(((1 - nu) * mean / std) ** 2):
            nodes, weights = special.roots_genlaguerre(24, shape - 1)
            rules[4 + index] = (nodes - shape) / np.sqrt(shape), weights
    shocks = np.stack(np.meshgrid(*(nodes for nodes, _ in rules)), -1).reshape(-1, 6)
    weights = np.prod(np.meshgrid(*(weights for _, weights in rules)), 0).ravel()
    expected = np.array([[p["rho_c"], p["rho_cpi"]], [0, p["rho_pi"]]]) @ STATE[:2]
    states = np.hstack(
        [
            expected + np.sqrt(STATE[2:]) * shocks[:, 2:4],
            mean + nu * (STATE[2:] - mean) + std * shocks[:, 4:],
        ]
    )
    growth = p["mu_c"] + STATE[0] + p["sigma_c"] * shocks[:, 0]
    inflation = p["mu_pi"] + STATE[1] + p["sigma_pi"] * shocks[:, 1]
    return weights / weights.sum(), growth, inflation, states


@pytest.mark.parametrize(
    "model",
    [PAPER, PAPER.replace(psi=0.6, gamma=4.0), PAPER.replace(shocks="gamma", gamma=8.0)],
    ids=["paper", "low psi", "gamma shocks"],
)
def test_euler_equations_hold_by_quadrature(model):
    equilibrium, (weights, growth, inflation, states) = model.solve(), next_quarter(model)
    delta, gamma, psi = (float(model.params[name]) for name in ("delta", "gamma", "psi"))
    intercept, *slopes = np.array(equilibrium.price_consumption())
    mean_ratio = intercept + np.dot(slopes[2:], np.array([model.sigma_xc, model.sigma_xpi]) ** 2)
    kappa1 = special.expit(mean_ratio)
    kappa0 = np.logaddexp(0, mean_ratio) - kappa1 * mean_ratio
    wealth = kappa0 + kappa1 * (intercept + states @ slopes) - intercept - STATE @ slopes + growth
    theta = (1 - gamma) / (1 - 1 / psi)
    m = theta * np.log(delta) - theta / psi * growth + (theta - 1) * wealth  # Equation 10.
    assert_allclose(weights @ np.exp(m + wealth), 1, rtol=1e-10)

    years = np.array([0.25, 4.75, 5])
    for real, discount in ((True, m), (False, m - inflation)):
        level, *loadings = np.array(equilibrium.loadings(years, real=real))
        now, later = (-years * (level + at @ np.array(loadings)) for at in (STATE, states))
        assert_allclose(weights @ np.exp(discount), np.exp(now[0]), rtol=1e-10)
        assert_allclose(weights @ np.exp(discount + later[:, 1]), np.exp(now[2]), rtol=1e-10)
        excess = later[:, 1] - now[2] + now[0]
        premium = equilibrium.bond_premia(STATE, years, real=real)[2]
        assert_allclose(premium, 4 * np.log(weights @ np.exp(excess)), rtol=1e-7)
        expected = equilibrium.expected_excess_returns(STATE, years, horizon=0.25, real=real)[2]
        assert_allclose(expected, 4 * weights @ excess, rtol=1e-7)


@jax.jit
def long_yield(preferences):
    model = PAPER.replace(gamma=preferences[0], psi=preferences[1])
    return model.solve().yields(STATE, [5])[0]


slopes_of_long_yield = jax.jit(jax.grad(long_yield))


@pytest.mark.parametrize("point", [(20.9, 1.81), (20.9, 1.0), (1.0, 1.81), (1.0, 1.0), (2.0, 0.5)])
def test_prices_are_smooth_through_the_special_preferences(point):
    point = np.array(point)
    assert_allclose(long_yield(point), (long_yield(point + 1e-6) + long_yield(point - 1e-6)) / 2)
    expected = central_differences(long_yield, point, 1e-4)
    assert_allclose(slopes_of_long_yield(point), expected, rtol=1e-6)


def test_power_utility_prices_bonds_without_a_price_of_wealth():
    model = PAPER.replace(gamma=0.2, psi=5.0, delta=0.999)
    equilibrium = model.solve()
    assert equilibrium.ok
    assert np.isnan(equilibrium.kappa1)
    short = -np.log(0.999) + 0.2 * (0.0049 + STATE[0]) - (0.2 * 0.0046) ** 2 / 2
    assert_allclose(equilibrium.yields(STATE, [0.25], real=True), 4 * short)
    tied = model.replace(utility="power", psi=1.0).solve()
    assert_allclose(tied.yields(STATE, YEARS), equilibrium.yields(STATE, YEARS))
    with pytest.raises(tsm.SolveError, match="Wealth has no finite price"):
        equilibrium.price_consumption()


def test_without_an_equilibrium_the_status_says_so():
    for changes in (
        {"delta": 1.02, "gamma": 2.0},
        {"psi": 0.5, "gamma": 60.0},
        {"shocks": "gamma"},
    ):
        equilibrium = PAPER.replace(changes).solve()
        assert equilibrium.status == tsm.Status.NO_WEALTH_PRICE
        with pytest.raises(tsm.SolveError, match="no root"):
            equilibrium.loadings([1])


@given(st.floats(0.5, 40), st.floats(0.1, 3), st.floats(0.98, 1.0))
def test_kappa1_is_the_first_root_of_a8_as_printed(gamma, psi, delta):
    def gap(kappa):
        scale, theta = 1 - 1 / psi, (1 - gamma) / (1 - 1 / psi)
        growth = scale / (1 - kappa * 0.81)
        level = np.array([growth, growth * kappa * -0.047 / (1 - kappa * 0.988)]).T
        forgetting = 1 - np.outer(kappa, [0.994, 0.979])
        variance = theta * (kappa[:, None] * level) ** 2 / 2 / forgetting
        risk = (theta * kappa[:, None] * variance * [1.85e-7, 1.81e-7]) ** 2 / 2 / theta
        risk += variance * forgetting * np.array([0.00109, 0.00111]) ** 2
        short = theta * (scale * 0.0046) ** 2 / 2
        return np.log(kappa / delta) - scale * 0.0049 - short - risk.sum(1)

    gamma, psi = gamma + 1e-7 * np.pi, psi + 1e-7 * np.pi  # The printed form divides by zero at 1.
    grid = 1 - np.geomspace(0.9, 1e-9, 4000)
    crossed = grid[gap(grid) > 0]
    equilibrium = PAPER.replace(gamma=gamma, psi=psi, delta=delta).solve()
    if crossed.size:
        assert_allclose(1 - equilibrium.kappa1, 1 - crossed[0], rtol=0.006)
        assert abs(gap(np.array([equilibrium.kappa1]))[0]) < 1e-11
    else:
        assert np.isnan(equilibrium.kappa1)


def test_inflation_premium_needs_inflation_to_affect_growth():
    assert PAPER.solve().inflation_premia(STATE, YEARS).min() > 1e-3
    assert_allclose(PAPER.replace(rho_cpi=0).solve().inflation_premia(STATE, YEARS), 0, atol=1e-14)


def test_term_premium_is_the_mean_of_expected_excess_returns():
    equilibrium = PAPER.solve()
    transition = np.asarray(equilibrium.state_space([1]).transition)
    mean = np.array([0, 0, 0.00109**2, 0.00111**2])
    path = [mean + np.linalg.matrix_power(transition, j) @ (STATE - mean) for j in range(4)]
    left = [1, 0.75, 0.5, 0.25]
    returns = equilibrium.expected_excess_returns(np.array(path), left, horizon=0.25)
    assert_allclose(equilibrium.term_premia(STATE, [1])[0], jnp.trace(returns) / 4, rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PAPER.solve().loadings([0.4]), "whole number of quarterly"),
        (lambda: PAPER.replace(shocks="gama"), "Did you mean 'gamma'"),
        (lambda: PAPER.replace(variance_floor=0.05), "quarterly variance"),
        (lambda: PAPER.simulate(jax.random.key(0), 9, frequency="monthly"), "is quarterly"),
        (lambda: tsm.TwoCountries(PAPER, 0, 0, 0, 1.2, 0, 0), "tau_xpi"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(tsm.InputError, match=message):
        call()
