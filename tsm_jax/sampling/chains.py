"""Run Markov chains in rounds, with checkpoints and with their covariance learnt in warm-up.

Draw ``i`` of a chain depends only on the key, the chain and ``i``, never on the number of cores or
on where a run was interrupted.
"""

import abc
import contextlib
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from blackjax.adaptation.window_adaptation import build_schedule
from jaxtyping import Float, PRNGKeyArray

from tsm_jax.inference.problems import Problems
from tsm_jax.runtime.devices import on_cpu
from tsm_jax.runtime.executor import take_rows
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.density import Site, blank_site, on_host
from tsm_jax.sampling.modes import Mode, Searches, find_modes, stack, start_near
from tsm_jax.sampling.regions import Regions, is_time_to_jump, jump
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.sampler import ProgressBar, Sampled, Sampler
from tsm_jax.sampling.trace import Tally, Trace

_SECONDS_A_ROUND = 2.0


class Run(NamedTuple):
    """Everything that a checkpoint holds. From ``sites`` to ``trace`` there is a row a chain."""

    at_modes: Regions  # From the Hessians.
    regions: Regions  # As learnt in warm-up.
    sites: Site
    tuning: Any  # Of the step sizes. Chains may instead share one.
    history: Float[np.ndarray, "chains done columns"]  # Each row starts with a point.
    trace: Trace
    learnt: Any = None  # Anything else that the sampler learns in warm-up.


class Draw(NamedTuple):
    site: Site
    tuning: Any
    tally: Tally
    example: Any = None  # What the history keeps, if that is not the site's point.


class MarkovChains(Sampler):
    """A sampler whose chains start near the modes, and jump between them."""

    @abc.abstractmethod
    def first_tuning(self, chains: int, size: int) -> Any:
        """Return the tuning that chains of ``size`` parameters start with."""

    @abc.abstractmethod
    def step(self, request: Request, root: Any, draw: int, sites: Site, tuning: Any) -> Draw:
        """Take a draw of all chains at once, with a row for each."""

    def advance(self, request: Request, run: Run, draws: range) -> tuple:
        """Return the ``walk`` of all chains."""
        step = partial(self.step, request, run.regions.pooled_root())
        return walk(request, run, draws, range(request.settings.chains), step)

    def run(self, request: Request, checkpoints: Checkpoints, bar: ProgressBar) -> Sampled:
        warmup = request.settings.warmup
        total, refreshes, length = warmup + request.settings.draws, self.refreshes(warmup), 1
        with bar("Sampling", total) as report:
            run = checkpoints.restore(self.outline(request)) or self._first_run(request)
            while (done := run.history.shape[1]) < total:
                checkpoints.save(run)
                report(done)
                stop = min(done + length, total, *(draw for draw in refreshes if draw > done))
                began = time.monotonic()
                sites, tuning, *new = self.advance(request, run, range(done, stop))
                history, trace = jax.tree.map(
                    lambda *parts: np.concatenate(parts, axis=1), [run.history, run.trace], new
                )
                run = run._replace(sites=sites, tuning=tuning, history=history, trace=trace)
                if stop in refreshes:
                    run = self.refresh(request, run)
                pace = (stop - done) / max(time.monotonic() - began, 1e-3)
                length = int(np.clip(_SECONDS_A_ROUND * pace, 1, 4 * length))
            checkpoints.save(run, now=True)
            report(total)
        return Sampled(take_rows(run.trace, np.s_[:, warmup:total]))

    def outline(self, request: Request) -> Run:
        """Return any run with the tree structure of this request's."""
        blank: Any = 0
        site = blank_site(request.density, request.fit.data)
        regions = Regions(blank, blank, blank, site.evaluation.warm_start)
        return Run(regions, regions, site, self.first_tuning(1, 1), blank, Trace.outline())

    def compiling(self, request: Request) -> contextlib.AbstractContextManager:
        """Return a block, for the search for modes, during which the steps may compile."""
        return contextlib.nullcontext()

    def begin(self, request: Request, modes: list[Mode], keys: PRNGKeyArray) -> Run:
        """Chains take the modes in turn, so that R-hat shows if they do not pass between them."""
        density, fit, chains = request.density, request.fit, request.settings.chains
        size, groups = len(density.labels), self.groups(chains)
        starts = [start_near(density, fit, modes[i % len(modes)], keys[i]) for i in range(groups)]
        sites = take_rows(stack(starts), np.arange(chains) * groups // chains)
        regions, tuning = Regions.around(modes), self.first_tuning(chains, size)
        history, trace = np.zeros((chains, 0, size)), Trace.empty(chains, size)
        return Run(regions, regions, sites, tuning, history, trace)

    def refreshes(self, warmup: int) -> set[int]:
        """After which draws to ``refresh``: by default at the ends of Stan's windows."""
        windows = np.asarray(build_schedule(warmup, 25)).reshape(-1, 2)
        return set((1 + np.flatnonzero(windows[:, 1])).tolist())

    def refresh(self, request: Request, run: Run) -> Run:
        """Learn from all chains' history but its first fifth (Haario et al. 2001)."""
        done, size = run.history.shape[1], len(request.density.labels)
        points = run.history[:, done // 5 :, :size].reshape(-1, size)
        return run._replace(regions=run.at_modes.given(points))

    def _first_run(self, request: Request) -> Run:
        chains = request.settings.chains
        keys = jax.random.split(jax.random.fold_in(request.key, chains), chains)  # No chain's own.
        with self.compiling(request), on_cpu():
            modes = find_modes(request.density, request.fit)
        with on_cpu():
            return self.begin(request, modes, keys)


def walk(
    request: Request, run: Run, draws: range, chains: Sequence[int], step: Callable[..., Draw]
) -> tuple[Site, Any, np.ndarray, Trace]:
    """Return the last sites and tuning, and the new history and trace by chain and draw.

    ``chains`` numbers the rows of the run's sites. A ``step`` may be followed by a jump.
    """
    problems = (Searches if len(chains) == 1 else Problems)(request.density, request.fit.data)
    sites, tuning, kept = run.sites, run.tuning, []
    for draw in draws:
        sites, tuning, tally, examples = step(draw, sites, tuning)
        if is_time_to_jump(run.regions, draw):
            randoms = [random_for(jax.random.fold_in(request.key, i), draw) for i in chains]
            with on_cpu():
                sites = jump(problems, run.regions, on_host(sites), randoms)
        # Warm starts are large, and only the last are needed.
        light = sites._replace(evaluation=sites.evaluation._replace(warm_start=None))
        kept.append((sites.point if examples is None else examples, light, tally))
    results = [(row, Trace.row(site, tally)) for row, site, tally in on_host(kept)]
    history, trace = jax.tree.map(lambda *parts: np.stack(parts, axis=1), *results)
    return *on_host((sites, tuning)), history, trace


def random_for(key: PRNGKeyArray, draw: int) -> np.random.Generator:
    """Return the generator of a chain's choices outside compiled code, in that draw."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), draw])
