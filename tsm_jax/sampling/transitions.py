"""One compiled draw of a chain, with its step sizes tuned in warm-up."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.sampling.density import Density, Site, on_host
from tsm_jax.sampling.gibbs import gibbs_step
from tsm_jax.sampling.kernels import Root, metropolis_step, nuts_step, repeat
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Tally

_KERNELS: dict[str, Any] = {"nuts": nuts_step, "metropolis": metropolis_step, "gibbs": gibbs_step}


class Chain(NamedTuple):
    """What the draws of one chain share, until its covariance is next estimated."""

    data: Panel
    key: PRNGKeyArray
    root: np.ndarray
    settings: Settings

    def move(
        self, density: Any, draw: int, site: Site, averaging: Averaging, **changes: Any
    ) -> tuple[Site, Averaging, Tally]:
        """Take one draw, with ``changes`` applied to the sampler's settings."""
        sampler, _, _, warmup, *tuning = self.settings._replace(**changes)
        arguments = self.data, self.key, draw, site, averaging, self.root, *tuning, warmup
        return on_host(transition(sampler, density, *arguments))

    def random(self, draw: int) -> np.random.Generator:
        return random_for(self.key, draw)


def random_for(key: PRNGKeyArray, draw: int) -> np.random.Generator:
    """Return the generator of a chain's choices outside compiled code, in that draw."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), draw])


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
