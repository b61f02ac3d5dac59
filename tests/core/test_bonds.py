"""The shared recursion, against the textbook one and the distribution of summed short rates."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tsm_jax.core.bonds import MonthlyFactors, whole_months

MONTHS = np.array([1, 2, 7, 24])
yields = jax.jit(lambda factors: factors.yields(MONTHS / 12))


def random_factors(seed):
    normal = np.random.default_rng(seed).normal
    transition = 0.9 * np.eye(2) + 0.05 * normal(size=(2, 2))
    parts = 1e-3 * normal(size=2), transition, 0.01 * normal(size=(2, 2)), 0.03, normal(size=2)
    return MonthlyFactors(*map(np.asarray, parts))


@given(st.integers(0, 10**6))
def test_yields_follow_the_recursion_for_log_prices(seed):
    factors, level, slopes, expected = random_factors(seed), 0.0, np.zeros(2), []
    for months in range(1, MONTHS.max() + 1):
        level += slopes @ factors.intercept + np.sum((slopes @ factors.shocks) ** 2) / 2
        level -= factors.rate_intercept / 12
        slopes = slopes @ factors.transition - factors.rate_loadings / 12
        expected.append(-12 * np.append(level, slopes) / months)
    assert_allclose(np.column_stack(yields(factors)), np.array(expected)[MONTHS - 1], atol=1e-14)


def test_a_quarter_is_three_months():
    factors = random_factors(0)
    step, powers = (
        factors.dynamics("quarterly"),
        [np.linalg.matrix_power(factors.transition, k) for k in range(4)],
    )
    noise = sum(power @ factors.shocks @ factors.shocks.T @ power.T for power in powers[:3])
    assert_allclose(step["transition"], powers[3])
    assert_allclose(step["state_intercept"], sum(powers[:3]) @ factors.intercept)
    assert_allclose(step["state_shocks"] @ step["state_shocks"].T, noise)


def test_a_maturity_between_months_is_refused():
    with pytest.raises(tsm.InputError, match=r"whole months, unlike 0\.3y"):
        whole_months([1, 0.3])
