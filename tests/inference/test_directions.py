import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tsm_jax.inference import directions, quasi_newton
from tsm_jax.inference.directions import Penalty


def memories(count):
    """Optax's product with each gradient, and its memory, along a random path."""
    generator, lbfgs = np.random.default_rng(0), quasi_newton._lbfgs(3)
    curvature, memory = np.cov(generator.normal(size=(3, 9))), lbfgs.init(np.zeros(3))
    update = jax.jit(lbfgs.update)
    for point in generator.normal(size=(count, 3)):
        gradient = curvature @ point + 0.1 * point**3
        product, memory = update(gradient, memory, point)
        yield gradient, product, memory


@pytest.mark.parametrize("most_written_out", [0, 64])
def test_both_products_are_optaxs_before_and_after_the_memory_fills(monkeypatch, most_written_out):
    monkeypatch.setattr(directions, "_MOST_WRITTEN_OUT", most_written_out)
    product = jax.jit(lambda *given: directions.inverse_hessian_times(*given))
    for gradient, expected, memory in memories(25):
        found = product(memory, np.outer([1, -2], gradient))
        assert_allclose(found, np.outer([1, -2], expected), rtol=1e-9)


def test_a_step_maximises_the_quadratic_plus_the_penalty():
    generator, memory = np.random.default_rng(1), list(memories(6))[-1][2]
    curvature = np.linalg.inv(directions.inverse_hessian_times(memory, np.eye(3)))
    ascent, changed = jax.jit(directions.ascent), set()
    for _ in range(30):
        smooth, slack = generator.normal(size=3), 3 * generator.normal(size=2)
        slopes = 10 * generator.normal(size=(2, 3))

        def loss(step, smooth=smooth, slack=slack, slopes=slopes):
            excess = np.minimum(slack + slopes @ step, 0)
            value = step @ curvature @ step / 2 - smooth @ step + excess @ excess / 2
            return value, curvature @ step - smooth + excess @ slopes

        expected = optimize.minimize(loss, np.zeros(3), jac=True, tol=1e-10).x
        found = ascent(memory, -loss(np.zeros(3))[1], Penalty(slack, slopes))
        assert_allclose(found, expected, atol=1e-6)
        changed.update(zip(slack < 0, slack + slopes @ expected < 0, strict=True))
    assert len(changed) == 4  # Steps stayed inside a bound, stayed past one, and crossed both ways.
