"""Advance all chains in one vectorised program: on an accelerator, or for the sampler ``chees``.

On an accelerator the chains' states stay on the devices. A draw is queued without waiting for the
one before, and the host reads the results once a round.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.inference.problems import Problems
from tsm_jax.numerics.status import select
from tsm_jax.runtime.executor import map_resident, over_lanes
from tsm_jax.sampling import chees
from tsm_jax.sampling.density import Density, Site, confirmed, on_host
from tsm_jax.sampling.kernels import Root
from tsm_jax.sampling.regions import Regions, is_time_to_jump, jump
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.trace import Tally, Trace
from tsm_jax.sampling.transitions import random_for, transition


def advance_together(
    request: Request, regions: Regions, sites: Site, tuning: Any, draws: range
) -> tuple[Site, Any, np.ndarray, Trace]:
    """Return the chains' last sites and tuning, and their points and trace by chain and draw."""
    density, data, settings = request.density, request.fit.data, request.settings
    root, chains, kept = regions.pooled_root(), np.arange(settings.chains), []
    limits = on_host((settings.steps, settings.target_acceptance, settings.warmup))
    run = partial(map_resident, lanes=density.model.cpu_lanes)
    for draw in draws:
        shared = density, data, request.key, np.asarray(draw), root
        if settings.sampler == "chees":
            step = chees.trajectory(tuning, draw, settings.warmup)
            moved, tally, proposals = run(chees_draw, *shared, step, (chains, sites), by_row=(6,))
            if draw < settings.warmup:
                tuning = chees.adapt(tuning, sites.point, proposals, tally, root, limits[1])
        else:
            rows = chains, sites, tuning
            moved, tuning, tally = run(_draw, settings.sampler, *shared, limits, rows, by_row=(7,))
        sites = moved
        if is_time_to_jump(regions, draw):
            randoms = [random_for(jax.random.fold_in(request.key, i), draw) for i in chains]
            sites = jump(Problems(density, data), regions, on_host(sites), randoms)
        # Warm starts are large, and only the last are needed.
        kept.append((sites._replace(evaluation=sites.evaluation._replace(warm_start=None)), tally))
    results = [(site.point, Trace.row(site, tally)) for site, tally in on_host(kept)]
    history, trace = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *results)
    return *on_host((sites, tuning)), history, trace


@partial(jax.jit, static_argnums=0)
def _draw(
    sampler: str,
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    draw: Array,
    root: Root,
    limits: tuple,
    rows: tuple,
) -> tuple:
    def one(chain: Array, site: Site, averaging: Any) -> tuple:
        own = jax.random.fold_in(key, chain), draw, site, averaging
        moved, averaging, tally = transition(sampler, density, data, *own, root, *limits)
        site, tally = _unless_astray(density, data, site, moved, tally)
        return site, averaging, tally

    return over_lanes(one, *rows)


@jax.jit
def chees_draw(
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    draw: Array,
    root: Root,
    trajectory: chees.Trajectory,
    rows: tuple[Array, Site],
) -> tuple[Site, Tally, chees.Proposal]:
    """Return the next site of each chain in ``rows``, with its tally and what it proposed."""

    def one(chain: Array, site: Site) -> tuple[Site, Tally, chees.Proposal]:
        own = jax.random.fold_in(jax.random.fold_in(key, chain), draw)
        moved, tally, proposal = chees.step(density, data, own, site, root, trajectory)
        return *_unless_astray(density, data, site, moved, tally), proposal

    return over_lanes(one, *rows)


def _unless_astray(
    density: Density, data: Panel, site: Site, moved: Site, tally: Tally
) -> tuple[Site, Tally]:
    sound = (moved.point == site.point).all() | confirmed(density, data, moved.evaluation)
    failed = jnp.where(sound, tally.failed, tally.proposals)
    return select(sound, moved, site), tally._replace(failed=failed)
