"""A first-order vector autoregression to resample from, under ``jit`` and ``vmap``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax.numerics.linalg import covariance_root, solve_lyapunov

_LARGEST_ROOT = 0.999
_BISECTIONS = 7  # The share of a correction is found to within 1%.


class Autoregression(NamedTuple):
    """``x_t − mean = transition (x_{t−1} − mean) + u_t``, with the sample's ``residuals``."""

    mean: Float[Array, " n"]
    transition: Float[Array, "n n"]
    residuals: Float[Array, "periods-1 n"]

    @classmethod
    def fit(cls, path: Float[Array, "periods n"], *, bias_corrected: bool) -> "Autoregression":
        """Return the least-squares estimate, scaled down if its largest root is above 0.999.

        The bias is Pope's (1990), and as much of it is removed as leaves the roots in that range
        (Kilian 1998).
        """
        before, after = (part - part.mean(0) for part in (path[:-1], path[1:]))
        transition = jnp.linalg.solve(before.T @ before, before.T @ after).T
        residuals = after - before @ transition.T
        transition *= jnp.minimum(1, _LARGEST_ROOT / _radius(transition))
        if bias_corrected:
            change = -small_sample_bias(transition, _covariance(residuals), len(residuals))
            share = jnp.zeros(())
            for step in range(_BISECTIONS + 1):
                more = jnp.minimum(share + 0.5**step, 1)
                share = jnp.where(_radius(transition + more * change) < _LARGEST_ROOT, more, share)
            transition += share * change
        return cls(path.mean(0), transition, residuals)

    def simulate(self, key: PRNGKeyArray, dates: Int[Array, " steps"]) -> Float[Array, "steps+1 n"]:
        """Return a path from a stationary start, whose shocks are these dates' residuals."""
        spread = covariance_root(solve_lyapunov(self.transition, _covariance(self.residuals)))
        start = spread @ jax.random.normal(key, self.mean.shape)

        def step(state: Array, shock: Array) -> tuple[Array, Array]:
            return (self.transition @ state + shock,) * 2

        return self.mean + jnp.vstack([start, jax.lax.scan(step, start, self.residuals[dates])[1]])


def small_sample_bias(
    transition: Float[Array, "n n"], noise: Float[Array, "n n"], periods: int
) -> Float[Array, "n n"]:
    """Return the bias of a transition ``A`` that is estimated with an intercept (Pope 1990).

    It is ``−Σ [(I − A')⁻¹ + A'(I − A'²)⁻¹ + Σ_λ λ (I − λA')⁻¹] Γ⁻¹ / periods``, over the
    eigenvalues ``λ``, where ``Σ`` is the shocks' covariance and ``Γ`` that of the states.
    """
    back, identity, inverse = transition.T, jnp.eye(len(transition)), jnp.linalg.inv
    roots = jnp.linalg.eigvals(transition)[:, None, None]
    total = inverse(identity - back) + back @ inverse(identity - back @ back)
    total += (roots * inverse(identity - roots * back)).sum(0).real
    return -noise @ total @ inverse(solve_lyapunov(transition, noise)) / periods


def _covariance(residuals: Array) -> Array:
    return residuals.T @ residuals / len(residuals)


def _radius(transition: Array) -> Array:
    return jnp.abs(jnp.linalg.eigvals(transition)).max()
