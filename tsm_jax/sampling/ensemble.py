"""Move all chains in one vectorised program: on an accelerator, or for the sampler ``chees``.

On an accelerator the chains' states stay on the devices. A draw is queued without waiting for the
one before, and the host reads the results once a round.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.numerics.status import select
from tsm_jax.runtime.executor import map_resident, over_lanes
from tsm_jax.sampling.density import Density, Site, confirmed
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.trace import Tally


def move_all(request: Request, move: Callable, rows: tuple, shared: tuple) -> tuple:
    """Return ``move(density, data, key, *rows, *shared)`` for each chain, with its own key.

    ``rows`` starts with the sites. ``move`` gives a site, anything else, and a tally.
    """
    density, numbered = request.density, (np.arange(request.settings.chains), *rows)
    arguments = move, density, request.fit.data, request.key, numbered, shared
    return map_resident(in_lanes, *arguments, by_row=(4,), lanes=density.model.cpu_lanes)


@partial(jax.jit, static_argnums=0)
def in_lanes(
    move: Callable, density: Density, data: Panel, key: PRNGKeyArray, rows: tuple, shared: tuple
) -> tuple[Site, Any, Tally]:
    """The steps are reversible, so refusing an end on another root restricts the target exactly."""

    def one(chain: Array, site: Site, *own: Any) -> tuple[Site, Any, Tally]:
        moved, rest, tally = move(
            density, data, jax.random.fold_in(key, chain), site, *own, *shared
        )
        sound = (moved.point == site.point).all() | confirmed(density, data, moved.evaluation)
        failed = jnp.where(sound, tally.failed, tally.proposals)
        return select(sound, moved, site), rest, tally._replace(failed=failed)

    return over_lanes(one, *rows)
