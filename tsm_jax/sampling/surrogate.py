"""The surrogate transition method, or delayed acceptance, for models that are slow to solve.

A chain moves on an emulator ``e`` of the log posterior ``p``, and its end ``y`` replaces ``x`` with
probability ``exp((p − e)(y) − (p − e)(x))``. So a draw costs one solve, and a poor emulator slows
the chain without biasing it. The emulator learns from the proposals, in warm-up only.
"""

import contextlib
import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference.objective import Point
from tsm_jax.runtime.executor import take_rows
from tsm_jax.sampling.chains import Draw, Run
from tsm_jax.sampling.density import (
    Density,
    Site,
    agrees_with_cold,
    on_host,
    site_at,
    site_with_gradient,
    solve_cold,
)
from tsm_jax.sampling.emulator import Emulator, Examples, Network, train
from tsm_jax.sampling.kernels import metropolis_step, nuts_step
from tsm_jax.sampling.modes import Mode, Searches
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.trace import Tally
from tsm_jax.sampling.transitions import Averaging, Chain, Nuts, restarted

_TRAJECTORIES_A_STEP = 3  # They cost little beside the solve that ends a draw.
_WALK = (0.2, 1.5)  # The range of the walk's step, times the root of the number of parameters.
_WALK_STEPS = (0.5, 8)  # The fewest and most steps of a short move, for each parameter.
# The range of the density's power, the candidates, and the trajectories from one to the next.
_TAILS = (0.4, 0.75), 1, 6
_LOBES = (0.75, 0.95), 12, 1
_OWN_STREAMS = 2**31  # Above any draw's number.
_EXACT_EVERY = 20  # Draws.
_FIRST_TRAINING = 15
_TRAINING_GROWTH = 1.4
_LAST_TRAINING = 0.9  # Of the warm-up; the rest tunes the step size.


class Surrogate(Nuts):
    """A run's ``learnt`` is the network, and its history has the rows of ``Examples``."""

    warmup = 1500
    fewest_steps = 3

    def outline(self, request: Request) -> Run:
        return super().outline(request)._replace(learnt=Network._make([0] * len(Network._fields)))

    def compiling(self, request: Request) -> contextlib.AbstractContextManager:
        return super().compiling(request) if _is_smooth(request) else contextlib.nullcontext()

    def begin(self, request: Request, modes: list[Mode], keys: PRNGKeyArray) -> Run:
        network = first_network(request.density, request.fit.data, modes, keys[0])
        history = np.zeros((request.settings.chains, 0, 2 * len(request.density.labels) + 1))
        return super().begin(request, modes, keys)._replace(history=history, learnt=network)

    def advance(self, request: Request, run: Run, draws: range) -> tuple:
        return self.advance_on_threads(request, run, draws)

    def step_alone(
        self, request: Request, run: Run, chain: Chain, draw: int, site: Site, averaging: Averaging
    ) -> Draw:
        """Move on the emulator, then accept or refuse the end by a cold solve there.

        While the emulator learns, every other move is a tempered proposal, which is always refused
        and serves only as training data. Later every third move is a short random walk, because
        long moves would hold a chain wherever the emulator is still too low. Far in a tail those
        can fail too, so a few draws are trajectories on the exact density, if it is smooth.
        """
        if draw >= chain.settings.warmup and draw % _EXACT_EVERY == 0 and _is_smooth(request):
            here = np.asarray(site.point), site.evaluation.warm_start
            site = Searches(request.density, chain.data).site(*here)
            once = chain._replace(settings=chain.settings._replace(steps=1))
            taken = super().step_alone(request, run, once, draw, site, averaging)
            unused = np.full(len(site.point) + 1, np.nan)
            return taken._replace(example=np.append(taken.site.point, unused))
        emulator = Emulator(request.density, take_rows(run.at_modes.warm_starts, 0), run.learnt)
        data, warmup, random = chain.data, chain.settings.warmup, chain.random(draw)
        start, learning = emulated_site(emulator, data, site.point), draw < _LAST_TRAINING * warmup
        if tempered := learning and draw % 2 == 1:
            centre = run.regions.centres[0]
            moved, tally = _training_proposal(emulator, centre, chain, draw, site, averaging)
        elif learning or draw % 3:
            steps = _TRAJECTORIES_A_STEP * chain.settings.steps
            moved, averaging, tally = chain.move(
                nuts_step, emulator, draw, start, averaging, steps=steps
            )
        else:
            size = len(chain.root)
            scale, length = (np.exp(random.uniform(*np.log(ends))) for ends in (_WALK, _WALK_STEPS))
            walk = take_rows(restarted(np.full((1, 1), scale / np.sqrt(size))), 0)
            steps = int(np.ceil(size * length))
            moved, _, tally = chain.move(
                metropolis_step, emulator, draw, start, walk, steps=steps, warmup=0
            )
        end = emulated_site(emulator, data, moved.point)
        exact, solved = _solve(emulator.density, data, end, with_gradient=learning)
        error = exact.value - end.value if solved else -np.inf
        log_odds = -np.inf if tempered else error - (site.value - start.value)
        tally = Tally(
            np.exp(np.minimum(log_odds, 0))[None], 1, int(not solved), min(tally.divergent, 1), 1
        )
        value, gradient = on_host(_emulated_part(emulator.network, end.point))
        example = np.hstack([end.point, value + error, gradient + exact.gradient - end.gradient])
        return Draw(exact if -random.exponential() < log_odds else site, averaging, tally, example)

    def refreshes(self, warmup: int) -> set[int]:
        draws, draw = set(), _LAST_TRAINING * warmup
        while draw >= _FIRST_TRAINING:
            draws.add(int(draw))
            draw /= _TRAINING_GROWTH
        return draws

    def refresh(self, request: Request, run: Run) -> Run:
        """Rows are padded to the whole warm-up, so that training compiles once."""
        run, settings = super().refresh(request, run), request.settings
        done, size = run.history.shape[1], len(request.density.labels)
        missing = (0, 0), (0, settings.warmup - done), (0, 0)
        rows = np.concatenate(np.pad(run.history, missing, constant_values=np.nan))
        examples = Examples(rows[:, :size], rows[:, size], rows[:, size + 1 :])
        key = jax.random.fold_in(request.key, settings.chains + done)
        network = train(run.learnt, examples, run.regions.centres[0], run.regions.roots[0], key)
        return run._replace(learnt=on_host(network))


def _is_smooth(request: Request) -> bool:
    """Against soft bounds, one exact trajectory can take a thousand solves."""
    return not request.density.reparameterisation.soft_bounds


def first_network(density: Density, data: Panel, modes: list[Mode], key: PRNGKeyArray) -> Network:
    """The normal approximation at the mode."""
    if len(modes) > 1:
        raise InputError(
            f"The posterior has {len(modes)} modes, and the sampler 'surrogate' learns only one. "
            "Use 'nuts' or 'smc', or choose a mode with a prior."
        )
    (site, basis), inverse = modes[0], np.linalg.inv(modes[0].basis)
    nothing = jax.tree.map(np.zeros_like, Network.normal(0, np.zeros(len(basis)), key))
    known = emulated_site(Emulator(density, site.evaluation.warm_start, nothing), data, site.point)
    slope = (site.gradient - known.gradient) @ basis
    white = Network.normal(float(site.value - known.value), np.asarray(slope), key)
    return white.after(inverse, -inverse @ site.point)


def emulated_site(emulator: Emulator, data: Panel, point: Point) -> Site:
    return on_host(site_with_gradient(emulator, data, point, None))


def _training_proposal(
    emulator: Emulator, centre: Point, chain: Chain, draw: int, site: Site, averaging: Averaging
) -> tuple[Site, Tally]:
    """A point in the tails, or in turn one that a normal approximation would least expect.

    The first kind teaches the network to fall away. The second finds side lobes, where an error of
    the network would hold a chain for many draws, and which ordinary draws visit too seldom.
    """
    powers, count, steps = _TAILS if draw % 4 == 1 else _LOBES
    flat = dataclasses.replace(emulator, power=chain.random(draw).uniform(*powers))
    path, tallies = [emulated_site(flat, chain.data, site.point)], []
    for index in range(count):
        own = chain._replace(key=jax.random.fold_in(chain.key, _OWN_STREAMS + index))
        moved, _, tally = own.move(nuts_step, flat, draw, path[-1], averaging, steps=steps)
        path.append(moved)
        tallies.append(tally)

    def excess(end: Site) -> float:
        distance = np.linalg.solve(chain.root, end.point - centre)
        return float(end.value / flat.power + distance @ distance / 2)

    return max(path[1:], key=excess), max(tallies, key=lambda tally: tally.divergent)


def _solve(
    density: Density, data: Panel, emulated: Site, *, with_gradient: bool
) -> tuple[Site, bool]:
    """The exact site at the same point, and whether it is the model's equilibrium."""
    _, warm_start, cold = solve_cold(density, data, emulated.evaluation.estimates)
    if with_gradient:
        exact = Searches(density, data).site(np.asarray(emulated.point), warm_start)
    else:
        exact = on_host(site_at(density, data, emulated.point, warm_start))
    return exact, bool(agrees_with_cold(exact.evaluation, cold))


@jax.jit
def _emulated_part(network: Network, point: Point) -> tuple:
    return jax.value_and_grad(network.height)(point)
