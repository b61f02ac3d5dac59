import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from tests.support.differences import central_differences
from tsm_jax.numerics import linalg

seeds = st.integers(0, 10_000)


@given(seeds)
def test_elimination_matches_lapack_with_a_zero_first_pivot(seed):
    matrix, right = np.split(np.random.default_rng(seed).normal(size=(5, 7)), [5], axis=1)
    matrix[0, 0] = 0
    solution, determinant = linalg.solve_with_determinant(matrix, right)
    assert_allclose(solution, np.linalg.solve(matrix, right), rtol=1e-8, atol=1e-12)
    assert_allclose(determinant, np.linalg.det(matrix), rtol=1e-10)


@given(seeds, st.integers(0, 4))
def test_root_of_a_singular_covariance_in_mixed_units(seed, rank):
    units = np.array([1e-7, 1e-1, 1, 1e4])
    factor = np.random.default_rng(seed).normal(size=(4, rank))
    root = jax.jit(linalg.covariance_root)(np.outer(units, units) * (factor @ factor.T))
    assert_allclose(root @ root.T / np.outer(units, units), factor @ factor.T, atol=1e-10)


@pytest.mark.parametrize("radius", [0.0, 0.5, 0.999999])
def test_lyapunov_matches_scipy(radius):
    transition, shocks = np.random.default_rng(1).normal(size=(2, 3, 3))
    transition *= radius / np.abs(np.linalg.eigvals(transition)).max()
    noise = 1e-14 * shocks @ shocks.T
    expected = solve_discrete_lyapunov(transition, noise)
    assert_allclose(linalg.solve_lyapunov(transition, noise), expected, rtol=1e-8)


def test_lyapunov_gradient_matches_finite_differences():
    @jax.jit
    def corner(x):
        return linalg.solve_lyapunov(x.reshape(2, 2), np.eye(2))[0, 1]

    x = np.array([0.7, 0.3, -0.2, 0.9])
    assert_allclose(jax.grad(corner)(x), central_differences(corner, x), rtol=1e-7)


@pytest.mark.parametrize("root", [1.0, -1.0, 1.01])
def test_lyapunov_is_nan_unless_stable(root):
    assert np.isnan(linalg.solve_lyapunov(np.diag([0.5, root]), np.eye(2))).all()
