"""Samplers that repeat one kernel, and tune each chain's step sizes in warm-up.

On a CPU each chain has a thread, so that none waits for another's longer trajectory. On an
accelerator they advance together.
"""

import contextlib
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState as Averaging
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.runtime.devices import active_devices, on_accelerator
from tsm_jax.runtime.executor import map_tasks, meanwhile, take_rows
from tsm_jax.sampling import kernels
from tsm_jax.sampling.chains import Draw, MarkovChains, Run, random_for, walk
from tsm_jax.sampling.density import Density, Site, blank_site, is_the_equilibrium, on_host
from tsm_jax.sampling.diagnostics import NOTABLE_SHARE
from tsm_jax.sampling.ensemble import move_all
from tsm_jax.sampling.kernels import Kernel, Root, repeat
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.trace import MOST_DOUBLINGS, Tally, Trace

_HAARIO_INTERVAL = 25  # Draws between updates of a random walk's covariance.


class Chain(NamedTuple):
    """What the draws of one chain share, until its covariance is next estimated."""

    data: Panel
    key: PRNGKeyArray
    root: np.ndarray
    settings: Settings

    def move(
        self,
        kernel: Kernel,
        density: Any,
        draw: int,
        site: Site,
        averaging: Averaging,
        **changes: Any,
    ) -> tuple[Site, Averaging, Tally]:
        """Take one draw, with ``changes`` applied to the sampler's settings."""
        _, _, _, warmup, steps, target = self.settings._replace(**changes)
        arguments = self.data, self.key, site, averaging, draw, self.root, steps, target, warmup
        return on_host(transition(kernel, density, *arguments))

    def random(self, draw: int) -> np.random.Generator:
        return random_for(self.key, draw)


class Tuned(MarkovChains):
    """A subclass gives its ``kernel``, and the ``first_tuning`` of that kernel's scales."""

    kernel: ClassVar[Kernel]

    def step_alone(
        self, request: Request, run: Run, chain: Chain, draw: int, site: Site, averaging: Averaging
    ) -> Draw:
        """Take a draw of one chain. Like ``in_lanes``, it refuses an end on another root."""
        density = request.density
        moved, averaging, tally = chain.move(self.kernel, density, draw, site, averaging)
        stayed = np.array_equal(moved.point, site.point)
        if stayed or is_the_equilibrium(density, chain.data, moved):
            return Draw(moved, averaging, tally)
        return Draw(site, averaging, tally._replace(failed=tally.proposals))

    def step(self, request: Request, root: Any, draw: int, sites: Site, tuning: Any) -> Draw:
        settings = request.settings
        shared = draw, root, settings.steps, settings.target_acceptance, settings.warmup
        return Draw(*move_all(request, self._transition, (sites, tuning), on_host(shared)))

    def advance(self, request: Request, run: Run, draws: range) -> tuple:
        advance = super().advance if on_accelerator() else self.advance_on_threads
        return advance(request, run, draws)

    def advance_on_threads(self, request: Request, run: Run, draws: range) -> tuple:
        devices, root = active_devices(), run.regions.pooled_root()

        def step(chain: Chain, draw: int, *rows: Any) -> Draw:
            taken = self.step_alone(request, run, chain, draw, *take_rows(rows, 0))
            return take_rows(taken, np.newaxis)

        def advance(index: int) -> tuple:
            sites, tuning = take_rows((run.sites, run.tuning), [index])
            device = jax.default_device(devices[index % len(devices)])
            with device if len(devices) > 1 else contextlib.nullcontext():
                key = jax.random.fold_in(request.key, index)
                chain = Chain(request.fit.data, key, root, request.settings)
                own = run._replace(sites=sites, tuning=tuning)
                return walk(request, own, draws, [index], partial(step, chain))

        walks = map_tasks(advance, range(request.settings.chains))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *walks)

    def compiling(self, request: Request) -> contextlib.AbstractContextManager:
        if on_accelerator():
            return contextlib.nullcontext()
        density, data, size = request.density, request.fit.data, len(request.density.labels)
        idle = Chain(data, request.key, np.eye(size), request.settings._replace(steps=0))
        blank = blank_site(density, data), take_rows(self.first_tuning(1, size), 0)
        return meanwhile(idle.move, self.kernel, density, 0, *blank)

    def _transition(self, *arguments: Any) -> tuple:
        return transition(self.kernel, *arguments)


class Nuts(Tuned):
    warmup = 300
    target_acceptance = 0.85
    kernel = staticmethod(kernels.nuts_step)

    def first_tuning(self, chains: int, size: int) -> Averaging:
        return restarted(np.full((chains, 1), kernels.leapfrog_scale(size)))

    def refresh(self, request: Request, run: Run) -> Run:
        tuning = restarted(np.exp(run.tuning.log_step_size_avg))
        return super().refresh(request, run)._replace(tuning=tuning)

    def warnings(self, trace: Trace, settings: Settings) -> list[str]:
        messages = super().warnings(trace, settings)
        longest = np.mean(trace.evaluations >= settings.steps * (2**MOST_DOUBLINGS - 1))
        if longest > NOTABLE_SHARE:
            messages.append(
                f"{longest:.0%} of trajectories reached the length limit. The posterior may be "
                "improper: give priors to the parameters that have none."
            )
        return messages


class Metropolis(Tuned):
    warmup = 500
    target_acceptance = 0.234
    steps_a_parameter = 5
    kernel: ClassVar[Kernel] = staticmethod(kernels.metropolis_step)

    def first_tuning(self, chains: int, size: int) -> Averaging:
        return restarted(np.full((chains, 1), kernels.walk_scale(size)))

    def refreshes(self, warmup: int) -> set[int]:
        return set(range(_HAARIO_INTERVAL, int(0.8 * warmup) + 1, _HAARIO_INTERVAL))


@partial(jax.jit, static_argnums=0)
def transition(
    kernel: Kernel,
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    site: Site,
    averaging: Averaging,
    draw: Array,
    root: Root,
    steps: Array,
    target_acceptance: Array,
    warmup: Array,
) -> tuple[Site, Averaging, Tally]:
    tuning = draw < warmup
    scales = jnp.exp(jnp.where(tuning, averaging.log_step_size, averaging.log_step_size_avg))

    def step(key: PRNGKeyArray, site: Site) -> tuple[Site, Tally]:
        return kernel(density, data, key, site, root, scales)

    site, tally = repeat(step, jax.random.fold_in(key, draw), site, steps, len(scales))
    tuned = dual_averaging_adaptation(target_acceptance, gamma=0.2)[1](averaging, tally.acceptance)
    return site, jax.tree.map(partial(jnp.where, tuning), tuned, averaging), tally


def restarted(scales: Float[np.ndarray, "chains k"]) -> Averaging:
    """Dual averaging (Nesterov 2009) that stays near these scales, which are already close."""
    log = np.log(scales)
    return Averaging(log, log, np.ones(log.shape, int), np.zeros(log.shape), log)
