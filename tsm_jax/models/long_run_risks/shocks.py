"""The distribution of the shocks to the two variances, which a subclass can replace."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

_SERIES_BELOW = 1e-2

Pair = Float[Array, " 2"]
Pairs = Float[Array, "periods 2"]


class VarianceShocks(eqx.Module):
    """The shocks ``w`` to the variances of growth and inflation in the long-run risks model.

    They are independent, with mean zero and variance one, and in this class they are normal. For
    another distribution, override both methods, and return it from the model's ``variance_shocks``.
    """

    def cumulant_ratio(self, exposure: Pair) -> Pair:
        """Return ``Ψ(u)/u²`` for each shock, where ``Ψ(u) = log E exp(u w)`` (equation A.4).

        Prices depend on the distribution only through this. It is 1/2 at zero, and may be infinite.
        """
        return jnp.full(2, 0.5)

    def draw(self, key: PRNGKeyArray, first: Pair, later: Pairs) -> tuple[Pair, Pairs]:
        """Return the first variances, standardised, and then each quarter's shocks.

        ``first`` and ``later`` are standard normal draws of those shapes, independent of ``key``.
        """
        return first, later


class GammaShocks(VarianceShocks):
    """``w = (G − k)/√k`` for a gamma variable ``G`` of shape ``k``, where ``tilt`` is ``1/√k``."""

    tilt: Pair
    persistence: Pair

    def cumulant_ratio(self, exposure: Pair) -> Pair:
        z = exposure * self.tilt
        small, finite = jnp.abs(z) < _SERIES_BELOW, z < 1
        safe = jnp.where(small | ~finite, 0.5, z)
        series = jnp.polyval(1 / jnp.arange(9.0, 1, -1), z)
        exact = -(jnp.log1p(-safe) + safe) / safe**2
        return jnp.where(small, series, jnp.where(finite, exact, jnp.inf))

    def draw(self, key: PRNGKeyArray, first: Pair, later: Pairs) -> tuple[Pair, Pairs]:
        """The first variances are gamma variables too."""
        stationary = self.tilt * jnp.sqrt((1 - self.persistence) / (1 + self.persistence))
        tilts = jnp.vstack([stationary, jnp.tile(self.tilt, (len(later), 1))])
        tilts = jnp.where(tilts > 0, tilts, 1)  # Zero only where the shock has no effect.
        skewed = jax.random.gamma(key, tilts**-2) * tilts - 1 / tilts
        return skewed[0], skewed[1:]
