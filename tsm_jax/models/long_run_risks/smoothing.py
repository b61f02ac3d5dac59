"""States given the whole sample, taking the shock variances from the filter."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.long_run_risks.filtering import Belief, Filter, filtered, predict
from tsm_jax.numerics.linalg import covariance_root


@jax.jit
def smoothed_path(
    system: Filter, observations: Float[Array, "periods series"], normals: Float[Array, "periods n"]
) -> Float[Array, "periods n"]:
    """Return a backward draw (Carter and Kohn 1994), or the mean if ``normals`` is zero."""
    beliefs = filtered(system, observations)

    def draw(mean: Array, covariance: Array, normal: Array) -> Array:
        return mean + covariance_root(covariance) @ normal

    def step(later: Array, entry: tuple[Belief, Array]) -> tuple[Array, Array]:
        belief, normal = entry
        ahead, cross = predict(system, belief), system.transition @ belief.covariance
        variances = jnp.diag(ahead.covariance)
        scale = jnp.sqrt(jnp.where(variances > 0, variances, 1))[:, None]
        # A constant variance has no spread; a unit diagonal keeps the system solvable.
        correlation = jnp.where(
            jnp.eye(len(scale), dtype=bool), 1, ahead.covariance / (scale * scale.T)
        )
        gain = (jnp.linalg.solve(correlation, cross / scale) / scale).T
        mean = belief.mean[:, 0] + gain @ (later - ahead.mean[:, 0])
        state = draw(mean, belief.covariance - gain @ cross, normal)
        return state, state

    last = draw(beliefs.mean[-1, :, 0], beliefs.covariance[-1], normals[-1])
    earlier = jax.tree.map(lambda leaf: leaf[:-1], (beliefs, normals))
    return jnp.vstack([jax.lax.scan(step, last, earlier, reverse=True)[1], last])
