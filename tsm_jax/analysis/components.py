"""Principal components of yields."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.data.panel import Panel, require_panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.numerics.status import is_concrete


class Components(eqx.Module):
    """``yields ≈ mean + scores @ loadings.T``, largest component first.

    Each loading has unit length, and is positive at the longest maturity. ``share`` is of the
    total variance.
    """

    mean: Float[Array, " m"]
    loadings: Float[Array, "m k"]
    scores: Float[Array, "periods k"]
    share: Float[Array, " k"]


def principal_components(data: Panel, count: int = 3) -> Components:
    """From the covariance over the dates that have every yield; other dates score NaN."""
    require_panel(data)
    require_count("count", count, 1, len(data.maturities))
    complete = ~jnp.isnan(data.yields).any(1, keepdims=True)
    if is_concrete(complete) and complete.sum() <= count:
        raise InputError(f"Only {complete.sum()} dates have every yield. Select fewer maturities.")
    mean = jnp.where(complete, data.yields, 0).sum(0) / complete.sum()
    centred = jnp.where(complete, data.yields - mean[None], 0)
    variances, vectors = jnp.linalg.eigh(centred.T @ centred)
    loadings = vectors[:, ::-1][:, :count]
    longest = data.maturities.index(max(data.maturities))
    loadings *= jnp.where(loadings[longest] < 0, -1, 1)[None]
    scores = jnp.where(complete, centred @ loadings, jnp.nan)
    return Components(mean, loadings, scores, variances[::-1][:count] / variances.sum())
