"""One compiled draw of a chain, with its step sizes tuned in warm-up."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.sampling.density import Density, Site
from tsm_jax.sampling.gibbs import gibbs_step
from tsm_jax.sampling.kernels import Root, Tally, metropolis_step, nuts_step, repeat

_KERNELS: dict[str, Any] = {"nuts": nuts_step, "metropolis": metropolis_step, "gibbs": gibbs_step}


@partial(jax.jit, static_argnums=0)
def transition(
    sampler: str,
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    draw: Array,
    site: Site,
    averaging: Averaging,
    root: Root,
    steps: Array,
    target_acceptance: Array,
    warmup: Array,
) -> tuple[Site, Averaging, Tally]:
    tuning = draw < warmup
    scales = jnp.exp(jnp.where(tuning, averaging.log_step_size, averaging.log_step_size_avg))

    def step(key: PRNGKeyArray, site: Site) -> tuple[Site, Tally]:
        return _KERNELS[sampler](density, data, key, site, root, scales)

    site, tally = repeat(step, jax.random.fold_in(key, draw), site, steps, len(scales))
    tuned = dual_averaging_adaptation(target_acceptance, gamma=0.2)[1](averaging, tally.acceptance)
    return site, jax.tree.map(partial(jnp.where, tuning), tuned, averaging), tally


def restarted(scales: Float[np.ndarray, "chains k"]) -> Averaging:
    """Dual averaging (Nesterov 2009) that stays near these scales, which are already close."""
    log = np.log(scales)
    return Averaging(log, log, np.ones(log.shape, int), np.zeros(log.shape), log)
