import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

from tests.support.differences import central_differences
from tsm_jax.numerics import linalg
from tsm_jax.runtime.devices import accelerator_rules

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


@pytest.mark.parametrize("accelerator", [False, True])
@pytest.mark.parametrize(("size", "steps"), [(1, 1), (3, 21), (5, 6), (2, 0)])
def test_an_affine_path_and_its_gradient_are_those_of_the_recursion(size, steps, accelerator):
    random = np.random.default_rng(size)
    given = random.normal(0, 0.4, (4, size, size)), *random.normal(size=(2, 4, size))
    weights = random.normal(size=(steps + 1, size))

    def by_recursion(transition, intercept, start):
        path = [start]
        for _ in range(steps):
            path.append(intercept + transition @ path[-1])
        return (weights * np.array(path)).sum()

    def ours(*arguments):
        return (weights * linalg.affine_path(*arguments, steps)).sum()

    with accelerator_rules(accelerator):
        values, slopes = jax.jit(jax.vmap(jax.value_and_grad(ours, (0, 1, 2))))(*given)
    assert_allclose(values, [*map(by_recursion, *given)], rtol=1e-12)
    moves = [random.normal(size=each.shape[1:]) for each in given]
    ahead, behind = (
        by_recursion(*(each[0] + step * move for each, move in zip(given, moves, strict=True)))
        for step in (1e-6, -1e-6)
    )
    change = sum((slope[0] * move).sum() for slope, move in zip(slopes, moves, strict=True))
    assert_allclose(change, (ahead - behind) / 2e-6, rtol=1e-6)
