"""Random draws that compile and run quickly."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.polynomial import Chebyshev, Polynomial

from tsm_jax.numerics.kernels import fused

_GENERATOR = "threefry2x32"  # JAX's default, which is plain arithmetic and so can be fused.
_DEGREE = 34
_OFFSET = 6.0  # Needs the lowest degree.
_DEEPEST = 36.1  # −log(1 − u²) is at most 36.05.
_LONGEST_CHAIN = 9
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)


def normal_table(key: PRNGKeyArray, rows: int, columns: int) -> Float[Array, "rows columns"]:
    """The draws of ``jax.random.normal`` for this shape, to rounding."""
    if not rows * columns or jax.random.key_impl(key) != _GENERATOR:
        return jax.random.normal(key, (rows * columns,)).reshape(rows, columns)
    return _kernel(rows * columns)(jax.random.key_data(key)).reshape(rows, columns)


@functools.lru_cache
def _kernel(count: int) -> Callable[[Array], Float[Array, " count"]]:
    def draw(words: Array) -> Array:
        key = jax.random.wrap_key_data(words, impl=_GENERATOR)
        return jax.random.uniform(key, (count,), float, np.nextafter(-1, 0), 1)

    uniforms, quantiles = fused(draw), fused(normal_quantiles)  # In one loop they are slower.
    return lambda words: quantiles(uniforms(words))


def normal_quantiles(uniforms: Float[Array, " n"]) -> Float[Array, " n"]:
    """``√2 erfinv(u)``, as ``u r`` times a polynomial in ``1/r``, where ``r² = 6 − log(1 − u²)``.

    XLA's own calls the C library for each logarithm, and so is not vectorised.
    """
    root = jnp.sqrt(_OFFSET - _log((1 - uniforms) * (1 + uniforms)))
    shift, scale, coefficients = _interpolant()
    return uniforms * root * _polynomial(coefficients, shift + scale / root)


def _log(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of positive normal numbers: the exponent, plus ``2 artanh((m − 1)/(m + 1))`` as a series."""
    bits = jax.lax.bitcast_convert_type(values, np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), float)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(2 / np.arange(1, 22, 2), ratio * ratio)
    return exponent.astype(np.int32) * np.log(2) + ratio * series


def _polynomial(coefficients: np.ndarray, point: Array) -> Array:
    """Lowest power first. Even and odd powers go apart, so that the steps need not wait in turn."""
    if len(coefficients) > _LONGEST_CHAIN:
        even, odd = (_polynomial(coefficients[first::2], point * point) for first in (0, 1))
        return even + point * odd
    return functools.reduce(lambda total, term: total * point + term, coefficients[::-1].tolist())


@functools.cache
def _interpolant() -> tuple[float, float, np.ndarray]:
    """The map of ``1/r`` onto [−1, 1], and the coefficients that interpolate SciPy's values."""
    from scipy import special  # Slow to import, and only simulation needs it.

    def ratio(reciprocal: np.ndarray) -> np.ndarray:
        depth = reciprocal**-2 - _OFFSET
        uniform = np.sqrt(-np.expm1(-depth))
        tail = special.erfcinv(np.exp(-depth) / (1 + uniform))
        quantile = np.sqrt(2) * np.where(uniform < 0.5, special.erfinv(uniform), tail)
        return quantile * reciprocal / uniform

    series = Chebyshev.interpolate(ratio, _DEGREE, np.array([_OFFSET + _DEEPEST, _OFFSET]) ** -0.5)
    return *series.mapparms(), Chebyshev(series.coef).convert(kind=Polynomial).coef
