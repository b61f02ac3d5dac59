"""The solution of ``A' = e₁ − G A``, ``A(0) = 0``, for a matrix ``G`` of any size.

With ``R(τ) = exp(−Gτ)``, doubling a maturity takes one product: ``A(2τ) = A(τ) + R(τ) A(τ)``. The
integrals over maturities use Gauss-Legendre panels that double in length, so each panel's nodes are
twice the last one's. That resolves fast and slow modes alike, and needs no eigenvalues.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre
from scipy.special import factorial

from tsm_jax.numerics.linalg import matmul, times_shared

Matrix = Float[Array, "n n"]

_DOUBLINGS = 8
_TERMS = 12
_LARGEST_ERROR = 1e-5
_POINTS, _WEIGHTS = legendre.leggauss(8)
_LENGTHS = 2.0 ** np.append(-_DOUBLINGS - 1, np.arange(-_DOUBLINGS - 1, 0))
_POLYNOMIALS = legendre.legvander(_POINTS, len(_POINTS) - 1)
# From values at a panel's nodes to integrals from its start, as shares of the weights.
_PARTIAL = legendre.legval(_POINTS, legendre.legint(np.linalg.inv(_POLYNOMIALS), lbnd=-1)).T

# The rule on [0, 1], with a row for each panel.
NODES = (np.cumsum(_LENGTHS) - _LENGTHS)[:, None] + np.outer(_LENGTHS, (_POINTS + 1) / 2)
WEIGHTS = np.outer(_LENGTHS, _WEIGHTS / 2)


def at_nodes(reversion: Matrix, end: Float[Array, ""]) -> Float[Array, "n nodes"]:
    """Return ``A`` at the maturities ``end × NODES``."""
    series = _Series.of(reversion * end, NODES[1, -1])
    later = jax.lax.scan(
        lambda x, _: (x := _doubled(x), x[:, -1]), series.both(NODES[1]), length=_DOUBLINGS
    )[1]
    later = later.swapaxes(0, 1).reshape(len(reversion), -1)
    return end * jnp.hstack([series.exposure(NODES[:2].ravel()), later])


def flow(reversion: Matrix, length: Float[Array, ""] | float) -> tuple[Matrix, Float[Array, " n"]]:
    """Return ``R`` and ``A`` at this maturity."""
    start = _Series.of(reversion * length, 2.0**-_DOUBLINGS).both(np.array([2.0**-_DOUBLINGS]))
    end = jax.lax.scan(lambda x, _: (_doubled(x), None), start, length=_DOUBLINGS)[0]
    return end[:, :-1, 0], length * end[:, -1, 0]


def running_integrals(terms: Float[Array, "k nodes"]) -> Float[Array, "k nodes"]:
    """Return integrals from zero to each node, given the integrands times the rule's weights."""
    panels = terms.reshape(len(terms), *NODES.shape)
    before = panels.sum(2) @ np.triu(np.ones((len(NODES),) * 2), 1)
    return (before[..., None] + panels @ (_PARTIAL / _WEIGHTS).T).reshape(terms.shape)


def roughness(terms: Float[Array, " nodes"]) -> Float[Array, ""]:
    """Return the relative size of an integrand's highest polynomial terms.

    ``terms`` holds the integrand times the rule's weights. The rule is exact for twice that degree,
    so its error is about the square of the result, or less.
    """
    return jnp.abs(terms.reshape(NODES.shape) @ _POLYNOMIALS[:, -2:]).sum() / jnp.abs(terms).sum()


class _Series(NamedTuple):
    """Taylor's series for short maturities. Its powers of ``−G`` are NaN if it needs more."""

    powers: Float[Array, "terms n n"]

    @classmethod
    def of(cls, reversion: Matrix, longest: float) -> Self:
        def step(power: Array, _: None) -> tuple[Array, Array]:
            return -matmul(reversion, power), power

        omitted, powers = jax.lax.scan(step, jnp.eye(len(reversion)), length=_TERMS)
        error = jnp.abs(omitted).max() * longest**_TERMS / factorial(_TERMS)
        return cls(powers * jnp.where(error < _LARGEST_ERROR, 1, jnp.nan))

    def exposure(self, years: Float[np.ndarray, " q"]) -> Float[Array, "n q"]:
        return times_shared(self.powers[:-1, :, 0].T, jnp.asarray(_terms(years)[1:]))

    def both(self, years: Float[np.ndarray, " q"]) -> Float[Array, "n n+1 q"]:
        """``R``, and then ``A`` as its last column."""
        decay = times_shared(self.powers.reshape(_TERMS, -1).T, jnp.asarray(_terms(years)))
        decay = decay.reshape(*self.powers.shape[1:], -1)
        return jnp.concatenate([decay, self.exposure(years)[:, None]], axis=1)


def _terms(years: Float[np.ndarray, " q"]) -> Float[np.ndarray, "terms q"]:
    orders = np.arange(_TERMS)[:, None]
    return years**orders / factorial(orders)


def _doubled(both: Float[Array, "n n+1 q"]) -> Float[Array, "n n+1 q"]:
    size = len(both)
    kept = jnp.where((np.arange(size + 1) == size)[None, :, None], both, 0)
    return sum((both[:, k, None] * both[None, k] for k in range(size)), kept)
