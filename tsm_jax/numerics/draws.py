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
_DEGREE = 22
_CENTRE, _TAIL, _LAST = 6.25, 16.0, 36.5  # In −log(1 − u²), which is at most 36.05.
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
        return normal_quantiles(jax.random.uniform(key, (count,), float, np.nextafter(-1, 0), 1))

    return fused(draw)


def normal_quantiles(uniforms: Float[Array, " n"]) -> Float[Array, " n"]:
    """``√2 erfinv(u)``, as ``u`` times a polynomial in ``w = −log(1 − u²)`` or ``√w`` (Giles 2011).

    XLA's own calls the C library for each logarithm, and so is not vectorised.
    """
    depth = -_log((1 - uniforms) * (1 + uniforms))
    central, near = depth < _CENTRE, depth < _TAIL

    def by_piece(values: np.ndarray) -> Array:
        return jnp.where(central, values[0], jnp.where(near, values[1], values[2]))

    shifts, scales, *coefficients = _pieces()
    point = by_piece(shifts) + by_piece(scales) * jnp.where(central, depth, jnp.sqrt(depth))
    total = jnp.zeros_like(point)
    for coefficient in reversed(coefficients):
        total = total * point + by_piece(coefficient)
    return total * uniforms


def _log(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Of positive normal numbers: the exponent, plus ``2 artanh((m − 1)/(m + 1))`` as a series."""
    bits = jax.lax.bitcast_convert_type(values, np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), float)
    ratio, series = (mantissa - 1) / (mantissa + 1), jnp.zeros_like(values)
    for power in range(21, 0, -2):
        series = series * ratio**2 + 2 / power
    return exponent.astype(np.int32) * np.log(2) + ratio * series


@functools.cache
def _pieces() -> Float[np.ndarray, "terms 3"]:
    """For each piece, the map onto [−1, 1] and the coefficients that interpolate SciPy's values."""
    from scipy import special  # Slow to import, and only simulation needs it.

    def ratio(depth: np.ndarray) -> np.ndarray:
        uniform = np.sqrt(-np.expm1(-depth))
        tail = special.erfcinv(np.exp(-depth) / (1 + uniform))
        return np.sqrt(2) * np.where(uniform < 0.5, special.erfinv(uniform), tail) / uniform

    pieces = [Chebyshev.interpolate(ratio, _DEGREE, [0, _CENTRE])] + [
        Chebyshev.interpolate(lambda root: ratio(root**2), _DEGREE, np.sqrt(ends))
        for ends in ([_CENTRE, _TAIL], [_TAIL, _LAST])
    ]
    powers = [Chebyshev(piece.coef).convert(kind=Polynomial).coef for piece in pieces]
    return np.column_stack([[piece.mapparms() for piece in pieces], powers]).T
