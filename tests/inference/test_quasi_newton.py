import jax
import numpy as np
from numpy.testing import assert_allclose

from tsm_jax.inference import quasi_newton


def test_the_compact_product_is_optaxs_before_and_after_the_memory_fills():
    generator, lbfgs = np.random.default_rng(0), quasi_newton._lbfgs(3)
    curvature, memory = np.cov(generator.normal(size=(3, 9))), lbfgs.init(np.zeros(3))
    update, product = jax.jit(lbfgs.update), jax.jit(quasi_newton.compact_product)
    for point in generator.normal(size=(25, 3)):
        gradient = curvature @ point + 0.1 * point**3
        expected, memory = update(gradient, memory, point)
        assert_allclose(product(memory, gradient), expected, rtol=1e-9)
