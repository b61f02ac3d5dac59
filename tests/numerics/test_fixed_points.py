import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import lambertw

import tsm_jax as tsm
from tests.support.differences import central_differences
from tsm_jax.numerics import fixed_point
from tsm_jax.numerics.continuation import follow_path

both = pytest.mark.parametrize("acceleration", ["anderson", "newton"])


@both
def test_value_and_two_derivatives_match_the_lambert_function(acceleration):
    def solution(a):
        return fixed_point(lambda x: a * jnp.exp(-x), 0.0, acceleration=acceleration).value

    a, w = 2.0, lambertw(2.0).real
    assert_allclose(solution(a), w, rtol=1e-9)
    assert_allclose(jax.grad(solution)(a), w / (a * (1 + w)), rtol=1e-8)
    for second in (jax.hessian(solution), jax.grad(jax.grad(solution))):
        assert_allclose(second(a), -(w**2) * (w + 2) / (a**2 * (1 + w) ** 3), rtol=1e-7)


@both
def test_blocks_of_very_different_sizes_each_converge(acceleration):
    def update(x):
        return {"large": 1e6 + x["large"] / 2, "tiny": 1e-14 * jnp.cos(1e14 * x["tiny"])}

    root = fixed_point(update, {"large": 0.0, "tiny": 0.0}, acceleration=acceleration)
    assert root.ok
    assert_allclose([root.value["large"], root.value["tiny"]], [2e6, 0.7390851332e-14], rtol=1e-8)


@both
def test_jacobian_of_a_vector_solution_matches_finite_differences(acceleration):
    mixing = np.random.default_rng(0).normal(size=(5, 5)) / 3

    @jax.jit
    def solution(shift):
        def update(x):
            return jnp.tanh(mixing @ x) + shift

        return fixed_point(update, jnp.zeros(5), acceleration=acceleration, tolerance=1e-13).value

    shift = np.linspace(-1, 1, 5)
    expected = central_differences(solution, shift, 1e-3)
    assert_allclose(jax.jacrev(solution)(shift), expected, atol=1e-8)
    assert_allclose(jax.jacfwd(solution)(shift), expected, atol=1e-8)


def test_anderson_needs_far_fewer_steps_than_plain_iteration():
    rates = jnp.linspace(0.9, 0.99, 4)
    plain, quick = (
        fixed_point(lambda x: rates * x + 1, jnp.zeros(4), memory=memory, max_steps=5000)
        for memory in (0, 8)
    )
    assert_allclose(quick.value, 1 / (1 - rates), rtol=1e-7)
    assert plain.ok
    assert quick.steps < 40 < 1000 < plain.steps


@both
def test_a_step_into_undefined_values_is_taken_back(acceleration):
    root = fixed_point(lambda x: x - 3 * jnp.log(x), 4.0, acceleration=acceleration)
    assert root.ok
    assert_allclose(root.value, 1, rtol=1e-9)


@both
def test_each_lane_reports_its_own_status(acceleration):
    def solve(c):
        return fixed_point(lambda x: x**2 + c, 0.0, acceleration=acceleration, max_steps=60)

    roots = jax.jit(jax.vmap(solve))(jnp.array([0.09, 1.0, jnp.nan]))
    assert list(roots.status) == [tsm.Status.OK, tsm.Status.NOT_CONVERGED, tsm.Status.NOT_FINITE]
    assert_allclose(roots.value[0], 0.1, rtol=1e-9)


def test_a_derivative_that_could_not_be_solved_for_is_nan():
    rates = jnp.linspace(0.1, 0.9, 6)

    def total(shift, steps):
        return fixed_point(
            lambda x: rates * x + shift, 1 / (1 - rates), max_steps=steps
        ).value.sum()

    assert_allclose(jax.grad(total)(1.0, 100), (1 / (1 - rates)).sum(), rtol=1e-8)
    assert np.isnan(jax.grad(total)(1.0, 2))


@pytest.mark.parametrize("end", [0.5, 0.999, 0.999999, 1.001, 3.0])
def test_the_path_stops_at_its_first_crossing_and_goes_round_folds(end):
    # u = x (x − 3)² / 4 rises to 1 at x = 1, falls to 0 at x = 3, and rises again.
    x, arrived, folds = follow_path(
        lambda x, u: x + u - x * (x - 3) ** 2 / 4, jnp.zeros(1), jnp.array(end)
    )
    roots = np.roots([1, -6, 9, -4 * end])
    assert arrived
    assert folds == (2 if end > 1 else 0)
    assert_allclose(x[0], roots[np.abs(roots.imag) < 1e-9].real.min(), atol=1e-5)


def test_a_path_that_never_arrives_says_so():
    end = follow_path(lambda x, u: x + u - jnp.tanh(x), jnp.zeros(1), jnp.array(2.0))
    assert not end.arrived
