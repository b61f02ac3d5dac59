"""A given initial covariance, handled so that a wide one costs no accuracy.

A covariance of 1e9 added to a noise variance of 1e-7 leaves no trace of the noise. So the start is
written ``x_0 = mean + A δ + u`` with ``δ ~ N(0, I)``, where ``u`` is no wider than the system's own
shocks. The filter runs given ``δ``, which is estimated beside it by least squares, as in de Jong
(1991, "The diffuse Kalman filter", Annals of Statistics 19). This is exact for any split, and is
no diffuse approximation. It costs a QR factorisation a period, which a narrow start is spared.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from tsm_jax.numerics.linalg import covariance_root
from tsm_jax.numerics.status import in_any_member

if TYPE_CHECKING:
    from tsm_jax.statespace.filtering import Equations

_ROUNDING = 1e-13  # Of a covariance, relative to the two standard deviations.
_WIDE = 1e4  # Times the system's own variance. The plain smoother can lose twice as many digits.


class Evidence(NamedTuple):
    """What is known of ``δ``: ``root δ − target`` is standard normal, and ``root`` triangular."""

    root: Float[Array, "n n"]
    target: Float[Array, " n"]

    def updated(
        self, regressors: Float[Array, "m n"], values: Float[Array, " m"]
    ) -> tuple["Evidence", Float[Array, ""]]:
        """Add ``values ~ N(regressors δ, I)``, and return −2 log density less its 2π term too."""
        basis, root = jnp.linalg.qr(jnp.vstack([regressors, self.root]))
        stacked = jnp.concatenate([values, self.target])
        target = stacked @ basis
        residual = stacked - basis @ target
        sharpening = jnp.log((jnp.diag(root) / jnp.diag(self.root)) ** 2).sum()
        return Evidence(root, target), residual @ residual + sharpening

    def integrated(
        self,
        mean: Float[Array, " n"],
        loadings: Float[Array, "n n"],
        covariance: Float[Array, "n n"],
    ) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        """Return the moments of a state that is ``N(mean + loadings δ, covariance)`` given δ."""
        spread = solve_triangular(self.root, loadings.T, trans="T")
        return mean + self.target @ spread, covariance + spread.T @ spread


def is_wide(covariance: Float[Array, "n n"], equations: "Equations") -> Bool[Array, ""]:
    """Return whether the start must be split. Under ``vmap``, whether any member's must."""
    _, width = _root_and_widths(*jax.lax.stop_gradient((covariance, equations)))
    return in_any_member((width > _WIDE).any())


def split_prior(
    covariance: Float[Array, "n n"], equations: "Equations"
) -> tuple[Float[Array, "n n"], Float[Array, "n n"]]:
    """Return ``A`` and the covariance of ``u``.

    Some of every direction stays in ``u``, or exact observations could become singular. Results
    do not depend on the split, so it is held fixed and all derivatives pass through ``u``.
    """
    fixed, held = jax.lax.stop_gradient((covariance, equations))
    root, width = _root_and_widths(fixed, held)
    kept = 1 / (1 + width[None])

    # A matrix that is no covariance has no root. Keep the difference, so as not to hide that.
    remainder, variance = fixed - root @ root.T, jnp.abs(jnp.diag(fixed))
    rounding = jnp.abs(remainder) <= _ROUNDING * jnp.sqrt(jnp.outer(variance, variance))
    narrow = (root * kept) @ root.T + jnp.where(rounding, 0, remainder)
    return root * jnp.sqrt(width[None] * kept), narrow + (covariance - fixed)


def _root_and_widths(covariance: Array, held: "Equations") -> tuple[Array, Array]:
    """A root, and the most that each column adds to a variance, relative to the system's noise."""
    root, size = covariance_root(covariance), len(covariance)
    rows = jnp.vstack([held.design, held.transition])

    def effects(columns: Array, _: None) -> tuple[Array, Array]:
        return held.transition @ columns, (rows @ columns) ** 2

    # Within n periods each direction has reached every series and state that it ever will.
    variances = jax.lax.scan(effects, jnp.hstack([root, held.state_shocks]), length=size)[1].sum(0)
    own = variances[:, size:].sum(1) + jnp.pad(held.noise, (0, size))
    own += (jnp.vstack([held.impact, held.state_shocks]) ** 2).sum(1)
    return root, jnp.where(own[:, None] > 0, variances[:, :size] / own[:, None], 0).max(0)
