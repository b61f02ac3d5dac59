"""Random draws that compile and run quickly."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.errors import require_count
from tsm_jax.numerics.kernels import fused
from tsm_jax.runtime.program_cache import CachedProgram

_GENERATOR = "threefry2x32"  # JAX's default, which is plain arithmetic and so can be fused.
_OFFSET = 6.0  # The offset in r² that needs the polynomial of lowest degree.
_LONGEST_CHAIN = 9
_ROOT_HALF_BITS = np.sqrt(0.5).view(np.int64)

# The map of 1/r onto [−1, 1], and the polynomial that interpolates the quantiles at Chebyshev
# points. They are written out because a fit at run time rounds differently on each processor.
# tests/numerics/test_draws.py derives them.
_SHIFT, _SCALE = -2.212930462851361, 7.870040213030018
_COEFFICIENTS = np.array([
    0.9595838734778983, -0.4366176331275729, -0.12171917263341689,
    0.036194980316469935, 0.0940034433417488, 0.05696570192582358,
    -0.05063186080400554, -0.08514043625180213, 0.011382346787728535,
    0.08362560379364245, 0.015405572260187992, -0.06547845013896075,
    -0.029341921397055368, 0.039965488421259056, 0.033285641458093915,
    -0.014757367181352619, -0.030645422170631983, -0.004479859212265833,
    0.02399138758649185, 0.015010291747083623, -0.015258265316619403,
    -0.017228761811773956, 0.0065765627643226505, 0.01384443099543984,
    -0.00024595125245728707, -0.00842844529875687, -0.002478578394012791,
    0.0038415969482489985, 0.0023121129189218794, -0.001237330266407557,
    -0.0011385428053992137, 0.0002502782004220142, 0.0003142527171543668,
    -2.3800986153738838e-05, -3.841263907296317e-05,
])  # fmt: skip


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
    return uniforms * root * _polynomial(_COEFFICIENTS, _SHIFT + _SCALE / root)


def _log(values: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the logarithm of positive floats that are not subnormal.

    It comes from the exponent, and a series for ``2 artanh((m − 1)/(m + 1))`` in the mantissa.
    """
    bits = jax.lax.bitcast_convert_type(values, np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), float)
    ratio = (mantissa - 1) / (mantissa + 1)
    series = _polynomial(2 / np.arange(1, 22, 2), ratio * ratio)
    return exponent.astype(np.int32) * np.log(2) + ratio * series


def _polynomial(coefficients: np.ndarray, point: Array) -> Array:
    """Evaluate a polynomial whose coefficients start with the lowest power.

    Even and odd powers are summed separately, so that the processor can overlap the steps.
    """
    if len(coefficients) > _LONGEST_CHAIN:
        even, odd = (_polynomial(coefficients[first::2], point * point) for first in (0, 1))
        return even + point * odd
    return functools.reduce(lambda total, term: total * point + term, coefficients[::-1].tolist())


def seeded_key(seed: int) -> PRNGKeyArray:
    require_count("seed", seed, 0, 2**63 - 1)
    return _key(np.int64(seed))


_key = CachedProgram(jax.random.key, brief=True)
