"""Run Markov chains side by side: a thread a core, and the devices in turn.

Draw ``i`` of a chain depends only on the key, the chain and ``i``, never on the number of cores or
on where a run was interrupted.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.numerics.batching import _blas, count_cores, take_rows
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.density import Density, Site, blank_site, is_the_equilibrium, on_host
from tsm_jax.sampling.gibbs import gibbs_step
from tsm_jax.sampling.kernels import Root, Tally, metropolis_step, nuts_step, repeat
from tsm_jax.sampling.modes import Searches, find_modes, stack, start_near
from tsm_jax.sampling.regions import Regions, jump
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.trace import Trace

_KERNELS: dict[str, Any] = {"nuts": nuts_step, "metropolis": metropolis_step, "gibbs": gibbs_step}
_SECONDS_A_ROUND = 2.0
_JUMP_INTERVAL = 3  # Draws between attempts to change mode.
_HAARIO_INTERVAL = 25  # Draws between updates of a random walk's covariance.


class _Run(NamedTuple):
    """Everything that a checkpoint holds. All but the first two fields have a row a chain."""

    at_modes: Regions  # From the Hessians.
    regions: Regions  # As learnt in warm-up.
    sites: Site
    averaging: Averaging  # Of the step sizes.
    points: Float[np.ndarray, "chains done p"]
    trace: Trace


def run_chains(request: Request, checkpoints: Checkpoints, report: Callable[[int], None]) -> Trace:
    settings = request.settings
    total, refreshes = settings.warmup + settings.draws, _refreshes(settings)
    run = checkpoints.restore(_outline(request)) or _begin(request)
    length, workers = 1, max(count_cores(), jax.local_device_count())
    with ThreadPoolExecutor(workers) as threads, _blas().limit(limits=1):
        while (done := run.points.shape[1]) < total:
            checkpoints.save(run)
            report(done)
            stop = min(done + length, total, *(draw for draw in refreshes if draw > done))
            began = time.monotonic()
            advance = partial(_advance_chain, request, run, range(done, stop))
            sites, averaging, *new = stack(list(threads.map(advance, range(settings.chains))))
            points, trace = jax.tree.map(
                lambda *parts: np.concatenate(parts, axis=1), [run.points, run.trace], new
            )
            run = run._replace(sites=sites, averaging=averaging, points=points, trace=trace)
            if stop in refreshes:
                run = _refresh(run, settings)
            pace = (stop - done) / max(time.monotonic() - began, 1e-3)
            length = int(np.clip(_SECONDS_A_ROUND * pace, 1, 4 * length))
    checkpoints.save(run, now=True)
    report(total)
    return take_rows(run.trace, np.s_[:, settings.warmup : total])


def _outline(request: Request) -> _Run:
    blank: Any = 0
    site = blank_site(request.density, request.fit.data)
    regions = Regions(blank, blank, blank, site.visit.warm_start)
    return _Run(regions, regions, site, Averaging(*[blank] * 5), blank, Trace.outline())


def _begin(request: Request) -> _Run:
    """Chains take the modes in turn, so that R-hat shows if they do not pass between them."""
    density, fit, (sampler, chains, *_) = request.density, request.fit, request.settings
    size = len(density.labels)
    walk = 2.38 / np.sqrt(size)
    scales = {"nuts": [0.5 * size**-0.25], "metropolis": [walk], "gibbs": [walk, *[0.1] * size]}
    averaging = _restarted(np.tile(scales[sampler], (chains, 1)))
    blank = blank_site(density, fit.data), take_rows(averaging, 0), np.eye(size)
    with ThreadPoolExecutor(1) as background:  # A transition of no steps, to compile it meanwhile.
        compiled = background.submit(
            _transition, sampler, density, fit.data, request.key, 0, *blank, 0, 0.5, 0
        )
        modes = find_modes(density, fit)
        compiled.result()
    keys = jax.random.split(jax.random.fold_in(request.key, chains), chains)  # No chain's stream.
    sites = [start_near(density, fit, modes[i % len(modes)], key) for i, key in enumerate(keys)]
    points, regions = np.zeros((chains, 0, size)), Regions.around(modes)
    return _Run(regions, regions, stack(sites), averaging, points, Trace.empty(chains, size))


def _advance_chain(request: Request, run: _Run, draws: range, chain: int) -> tuple:
    density, data, settings = request.density, request.fit.data, request.settings
    site, averaging = take_rows((run.sites, run.averaging), chain)
    points, rows, devices = [], [], jax.local_devices()
    with jax.default_device(devices[chain % len(devices)] if len(devices) > 1 else None):
        key = jax.random.fold_in(request.key, chain)
        seed = np.asarray(jax.random.key_data(key)).tolist()
        root = run.regions.pooled_root()
        tuning = root, settings.steps, settings.target_acceptance, settings.warmup
        for draw in draws:
            moved, averaging, tally = on_host(
                _transition(settings.sampler, density, data, key, draw, site, averaging, *tuning)
            )
            # The steps are reversible, so refusing their end restricts the target exactly.
            if np.array_equal(moved.point, site.point) or is_the_equilibrium(density, data, moved):
                site = moved
            else:
                tally = tally._replace(failed=tally.proposals)
            if len(run.regions.centres) > 1 and draw % _JUMP_INTERVAL == 0:
                random = np.random.default_rng([*seed, draw])
                site = jump(Searches(density, data), run.regions, site, random)
            points.append(site.point)
            rows.append(Trace.row(site, tally))
    return site, averaging, np.stack(points), stack(rows)


@partial(jax.jit, static_argnums=0)
def _transition(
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


def _restarted(scales: Float[np.ndarray, "chains k"]) -> Averaging:
    """Dual averaging (Nesterov 2009) that stays near these scales, which are already close."""
    log = np.log(scales)
    return Averaging(log, log, np.ones(log.shape, int), np.zeros(log.shape), log)


def _refreshes(settings: Settings) -> set[int]:
    """After which draws the covariance is estimated again."""
    if settings.sampler != "nuts":
        return set(range(_HAARIO_INTERVAL, int(0.8 * settings.warmup) + 1, _HAARIO_INTERVAL))
    windows = np.asarray(build_schedule(settings.warmup, 25)).reshape(-1, 2)
    return set((1 + np.flatnonzero(windows[:, 1])).tolist())


def _refresh(run: _Run, settings: Settings) -> _Run:
    """Learn from all chains' history but its first fifth (Haario et al. 2001)."""
    _, done, size = run.points.shape
    run = run._replace(regions=run.at_modes.given(run.points[:, done // 5 :].reshape(-1, size)))
    if settings.sampler != "nuts":
        return run
    return run._replace(averaging=_restarted(np.exp(run.averaging.log_step_size_avg)))
