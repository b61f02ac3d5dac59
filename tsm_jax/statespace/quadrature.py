"""Moments of a function of a normal vector, by a fixed rule that copes with kinks."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.linalg import covariance_root

_POINTS = 2**14  # Each is used with its mirror image.


def transformed_moments(
    function: Callable[[Float[Array, " n"]], Float[Array, " m"]],
    mean: Float[Array, " n"],
    covariance: Float[Array, "n n"],
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """Return the mean and covariance of ``function(x)`` for ``x ~ N(mean, covariance)``."""
    steps = _nodes(len(mean)) @ covariance_root(covariance).T
    values = jax.vmap(function)(mean[None] + jnp.vstack([steps, -steps]))
    centred = values - values.mean(0)[None]
    return values.mean(0), centred.T @ centred / len(values)


@functools.cache
def _nodes(size: int) -> np.ndarray:
    """Sobol points, scaled to unit covariance so that a linear function is integrated exactly.

    Gauss-Hermite rules converge slowly at a kink, and grow exponentially with the states.
    """
    from scipy import special, stats  # Slow to import, and only forecasts need it.

    nodes = special.ndtri(stats.qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS)
    return np.linalg.solve(np.linalg.cholesky(nodes.T @ nodes / _POINTS), nodes.T).T
