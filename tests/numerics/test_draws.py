import jax
import numpy as np
import pytest
from numpy.polynomial import Chebyshev, polynomial
from numpy.testing import assert_allclose
from scipy import special

from tsm_jax.numerics import draws
from tsm_jax.numerics.draws import normal_quantiles, normal_table


@pytest.mark.parametrize("shape", [(700, 3), (1, 1), (7, 0)])
@pytest.mark.parametrize(
    "key", [jax.random.key(5), jax.random.PRNGKey(5), jax.random.key(5, impl="rbg")]
)
def test_a_table_holds_the_draws_of_the_plain_call(key, shape):
    assert_allclose(normal_table(key, *shape), jax.random.normal(key, shape), rtol=1e-12)


def test_quantiles_match_scipy_from_the_centre_to_the_last_number_below_one():
    small = np.geomspace(2.0**-53, 0.5, 5000)
    uniforms = np.concatenate([[0], small, 1 - small, small - 1, np.linspace(-0.999, 0.999, 5000)])
    assert_allclose(normal_quantiles(uniforms), np.sqrt(2) * special.erfinv(uniforms), rtol=1e-13)


def test_the_written_coefficients_interpolate_the_quantiles():
    def ratio(reciprocal):
        depth = reciprocal**-2 - 6
        uniform = np.sqrt(-np.expm1(-depth))
        tail = special.erfcinv(np.exp(-depth) / (1 + uniform))
        quantile = np.sqrt(2) * np.where(uniform < 0.5, special.erfinv(uniform), tail)
        return quantile * reciprocal / uniform

    series = Chebyshev.interpolate(ratio, 34, np.array([6 + 36.1, 6]) ** -0.5)  # Depth ≤ 36.05.
    assert_allclose([draws._SHIFT, draws._SCALE], series.mapparms(), rtol=1e-15)
    points = np.linspace(-1, 1, 200)
    written = polynomial.polyval(points, draws._COEFFICIENTS)
    assert_allclose(written, Chebyshev(series.coef)(points), rtol=1e-13)
