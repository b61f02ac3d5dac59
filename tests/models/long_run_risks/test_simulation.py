"""Closed forms against many independent samples, within four standard errors of their mean."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tsm_jax import analysis

PAPER = tsm.LongRunRisks.paper()
# Variances that mix quickly and seldom meet the floor, with enough aversion to move premia.
CALM = PAPER.replace(nu_c=0.8, nu_pi=0.7, rho_pi=0.95, sigma_wc=2e-7, gamma=150, sigma_yield=1e-12)
KEYS = jax.random.split(jax.random.key(0), 24)
QUARTERS = 40_000


def assert_agree(statistic, closed_form):
    samples = jax.jit(lambda keys: jax.lax.map(statistic, keys))(KEYS)
    for name, values in samples.items():
        error = np.std(values, 0, ddof=1) / np.sqrt(len(KEYS))
        assert np.all(np.abs(np.mean(values, 0) - closed_form[name]) < 4 * error), name
        assert np.all(error < 0.15 * np.abs(closed_form[name])), f"{name} is too noisy to test"


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["normal", "gamma"])
def test_bond_and_macro_moments(shocks):
    model = CALM.replace(shocks=shocks)
    equilibrium = model.solve()

    def statistic(key):
        data, economy = model.simulate(key, QUARTERS), equilibrium.simulate_economy(key, QUARTERS)
        single = analysis.cochrane_piazzesi(data)
        growth, inflation = economy.consumption_growth, economy.inflation
        return {
            "mean_yield": data.yields.mean(0),
            "yield_std": data.yields.std(0),
            "eh_slope": analysis.campbell_shiller(data).slope,
            "cp_slope": single.slope,
            "cp_r2": single.r2,
            "growth_mean": growth.mean(),
            "growth_std": growth.std() / 2,
            "inflation_std": inflation.std() / 2,
            "growth_autocorrelation": jnp.corrcoef(growth[1:], growth[:-1])[0, 1],
            "growth_inflation_correlation": jnp.corrcoef(growth, inflation)[0, 1],
        }

    assert_agree(statistic, equilibrium.describe(model.default_maturities))


def test_currency_moments():
    pair = tsm.TwoCountries(CALM, 0.3, 0.1, 0.9, 0.98, 0.2, -0.3)
    closed_form = pair.moments()
    assert_agree(
        lambda key: analysis.cross_country_moments(*pair.simulate(key, QUARTERS)), closed_form
    )
    rough = dataclasses.replace(pair, overlap=False).moments()
    assert rough["exchange_rate_std"] < 0.99 * closed_form["exchange_rate_std"]


def test_currency_premium_is_expected_depreciation_plus_the_rate_gap():
    pair, equilibrium = tsm.TwoCountries(PAPER, *[0.5] * 6), PAPER.solve()
    states = np.array([[0.002, -0.004, 2.1e-6, 0.7e-6], [-0.001, 0.003, 0.4e-6, 1.9e-6]])
    home_rate, foreign_rate = equilibrium.yields(states, [0.25])[:, 0]
    depreciation = 4 * equilibrium.discount_factor().slopes @ (states[1] - states[0])
    assert_allclose(pair.currency_premium(*states), depreciation + foreign_rate - home_rate)


def test_minimum_distance_recovers_correlations_from_their_moments():
    truth = tsm.TwoCountries(CALM, 0.3, 0.1, 0.9, 0.98, 0.2, -0.3)
    match = tsm.TwoCountries(CALM, *[0.5] * 6).match(truth.moments())
    assert match.distance < 1e-10
    assert_allclose([*match.countries.correlations.values()], [*truth.correlations.values()], 1e-3)


def test_the_floor_is_applied_and_reported():
    key, periods = jax.random.key(1), 1_000_000
    free = PAPER.solve().simulate_economy(key, periods)
    std = np.array([1.85e-7, 1.81e-7]) / np.sqrt(1 - np.array([0.994, 0.979]) ** 2)
    below = stats.norm.cdf(5e-8, np.array([0.00109, 0.00111]) ** 2, std)
    assert_allclose(free.floored_share, below, atol=0.02)
    held = PAPER.replace(floored="state").solve().simulate_economy(key, periods)
    assert_allclose(held.states[:, 2:].min(0), 5e-8)
    assert_allclose(held.floored_share, np.isclose(held.states[:, 2:], 5e-8, 1e-9, 0).mean(0))
    skewed = PAPER.replace(shocks="gamma", gamma=8.0).solve().simulate_economy(key, 10_000)
    assert skewed.states[:, 2:].min() > -1e-19
    assert not skewed.floored_share.any()
