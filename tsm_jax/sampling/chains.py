"""Run Markov chains in rounds, with checkpoints and with their covariance learnt in warm-up.

On a CPU each chain has a thread, so that none waits for another's longer trajectory. On an
accelerator, and for ``chees``, they advance together (see ``ensemble``).

Draw ``i`` of a chain depends only on the key, the chain and ``i``, never on the number of cores or
on where a run was interrupted.
"""

import contextlib
import time
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.window_adaptation import build_schedule
from jaxtyping import Float

from tsm_jax.runtime.devices import active_devices, on_accelerator
from tsm_jax.runtime.executor import map_tasks, meanwhile, take_rows
from tsm_jax.sampling import chees, surrogate
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.density import Density, Site, blank_site, is_the_equilibrium
from tsm_jax.sampling.emulator import Emulator, Network
from tsm_jax.sampling.ensemble import advance_together
from tsm_jax.sampling.modes import Searches, find_modes, stack, start_near
from tsm_jax.sampling.regions import Regions, is_time_to_jump, jump
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.trace import Tally, Trace
from tsm_jax.sampling.transitions import Chain, restarted, transition

_SECONDS_A_ROUND = 2.0
_HAARIO_INTERVAL = 25  # Draws between updates of a random walk's covariance.


class _Run(NamedTuple):
    """Everything that a checkpoint holds. From ``sites`` to ``trace`` there is a row a chain."""

    at_modes: Regions  # From the Hessians.
    regions: Regions  # As learnt in warm-up.
    sites: Site
    averaging: Any  # Of the step sizes. For chees, one tuning that all chains share.
    history: Float[np.ndarray, "chains done columns"]  # Points, or the surrogate's training_data.
    trace: Trace
    network: Network | None = None


def run_chains(request: Request, checkpoints: Checkpoints, report: Callable[[int], None]) -> Trace:
    settings = request.settings
    total, refreshes = settings.warmup + settings.draws, _refreshes(settings)
    run = checkpoints.restore(_outline(request)) or _begin(request)
    length = 1
    while (done := run.history.shape[1]) < total:
        checkpoints.save(run)
        report(done)
        stop = min(done + length, total, *(draw for draw in refreshes if draw > done))
        began = time.monotonic()
        sites, averaging, *new = _advance(request, run, range(done, stop))
        history, trace = jax.tree.map(
            lambda *parts: np.concatenate(parts, axis=1), [run.history, run.trace], new
        )
        run = run._replace(sites=sites, averaging=averaging, history=history, trace=trace)
        if stop in refreshes:
            run = _refresh(run, request)
        pace = (stop - done) / max(time.monotonic() - began, 1e-3)
        length = int(np.clip(_SECONDS_A_ROUND * pace, 1, 4 * length))
    checkpoints.save(run, now=True)
    report(total)
    return take_rows(run.trace, np.s_[:, settings.warmup : total])


def _outline(request: Request) -> _Run:
    blank: Any = 0
    site = blank_site(request.density, request.fit.data)
    regions = Regions(blank, blank, blank, site.evaluation.warm_start)
    network = Network._make([blank] * len(Network._fields)) if _is_emulated(request) else None
    tuning = chees.first_tuning(1) if request.settings.sampler == "chees" else Averaging(*[0] * 5)
    return _Run(regions, regions, site, tuning, blank, Trace.outline(), network)


def _is_emulated(request: Request) -> bool:
    return request.settings.sampler == "surrogate"


def _in_one_program(request: Request) -> bool:
    return request.settings.sampler == "chees" or (on_accelerator() and not _is_emulated(request))


def _begin(request: Request) -> _Run:
    """Chains take the modes in turn, so that R-hat shows if they do not pass between them."""
    density, fit, (sampler, chains, *_) = request.density, request.fit, request.settings
    size = len(density.labels)
    walk = 2.38 / np.sqrt(size)
    scales = {"metropolis": [walk], "gibbs": [walk, *[0.1] * size]}
    averaging = restarted(np.tile(scales.get(sampler, [0.5 * size**-0.25]), (chains, 1)))
    keys = jax.random.split(jax.random.fold_in(request.key, chains), chains)  # No chain's stream.
    if _is_emulated(request):
        modes = find_modes(density, fit)
        network, columns = surrogate.first_network(density, fit.data, modes, keys[0]), 2 * size + 1
    elif _in_one_program(request):
        modes, network, columns = find_modes(density, fit), None, size
    else:
        blank = blank_site(density, fit.data), take_rows(averaging, 0), np.eye(size)
        no_steps = sampler, density, fit.data, request.key, 0, *blank, 0, 0.5, 0
        with meanwhile(transition, *no_steps):  # It only compiles.
            modes, network, columns = find_modes(density, fit), None, size
    groups = request.settings.groups
    starts = [start_near(density, fit, modes[i % len(modes)], keys[i]) for i in range(groups)]
    sites = take_rows(stack(starts), np.arange(chains) * groups // chains)
    tuning = chees.first_tuning(0.5 * size**-0.25) if sampler == "chees" else averaging
    history, regions = np.zeros((chains, 0, columns)), Regions.around(modes)
    trace = Trace.empty(chains, size)
    return _Run(regions, regions, sites, tuning, history, trace, network)


def _advance(request: Request, run: _Run, draws: range) -> tuple:
    if _in_one_program(request):
        return advance_together(request, run.regions, run.sites, run.averaging, draws)
    advance = partial(_advance_chain, request, run, draws)
    return stack(map_tasks(advance, range(request.settings.chains)))


def _advance_chain(request: Request, run: _Run, draws: range, index: int) -> tuple:
    site, averaging = take_rows((run.sites, run.averaging), index)
    history, rows, devices = [], [], active_devices()
    step = partial(_exact_step, request.density, run.regions)
    if run.network is not None:
        emulator = Emulator(request.density, take_rows(run.at_modes.warm_starts, 0), run.network)
        step = partial(surrogate.step, emulator, run.regions.centres[0])
    own = jax.default_device(devices[index % len(devices)])
    with own if len(devices) > 1 else contextlib.nullcontext():
        key = jax.random.fold_in(request.key, index)
        chain = Chain(request.fit.data, key, run.regions.pooled_root(), request.settings)
        for draw in draws:
            site, averaging, tally, learnt = step(chain, draw, site, averaging)
            history.append(learnt)
            rows.append(Trace.row(site, tally))
    return site, averaging, np.stack(history), stack(rows)


def _exact_step(
    density: Density, regions: Regions, chain: Chain, draw: int, site: Site, averaging: Averaging
) -> tuple[Site, Averaging, Tally, np.ndarray]:
    """The steps are reversible, so refusing an end on another root restricts the target exactly."""
    moved, averaging, tally = chain.move(density, draw, site, averaging)
    if np.array_equal(moved.point, site.point) or is_the_equilibrium(density, chain.data, moved):
        site = moved
    else:
        tally = tally._replace(failed=tally.proposals)
    if is_time_to_jump(regions, draw):
        sites = jump(Searches(density, chain.data), regions, stack([site]), [chain.random(draw)])
        site = take_rows(sites, 0)
    return site, averaging, tally, np.asarray(site.point)


def _refreshes(settings: Settings) -> set[int]:
    """After which draws the covariance is estimated again."""
    if settings.sampler == "surrogate":
        return surrogate.training_draws(settings.warmup)
    if settings.sampler not in ("nuts", "chees"):
        return set(range(_HAARIO_INTERVAL, int(0.8 * settings.warmup) + 1, _HAARIO_INTERVAL))
    windows = np.asarray(build_schedule(settings.warmup, 25)).reshape(-1, 2)
    return set((1 + np.flatnonzero(windows[:, 1])).tolist())


def _refresh(run: _Run, request: Request) -> _Run:
    """Learn from all chains' history but its first fifth (Haario et al. 2001)."""
    done, size, settings = run.history.shape[1], len(request.density.labels), request.settings
    points = run.history[:, done // 5 :, :size].reshape(-1, size)
    run = run._replace(regions=run.at_modes.given(points))
    if run.network is not None:
        key = jax.random.fold_in(request.key, settings.chains + done)
        network = surrogate.retrain(run.network, run.history, run.regions, settings.warmup, key)
        run = run._replace(network=network)
    if settings.sampler in ("metropolis", "gibbs", "chees"):
        return run
    return run._replace(averaging=restarted(np.exp(run.averaging.log_step_size_avg)))
