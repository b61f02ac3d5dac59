"""Hamiltonian Monte Carlo for many short chains (ChEES; Hoffman, Radul and Sountsov 2021).

Every chain takes the same number of steps in a draw, so no lane of a batch waits for another. In
warm-up the chains together tune the step size and the length of a trajectory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from blackjax.adaptation.chees_adaptation import ChEESAdaptationState as Tuning
from blackjax.adaptation.chees_adaptation import base
from blackjax.mcmc import hmc
from blackjax.mcmc.dynamic_hmc import halton_sequence
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference.objective import Point
from tsm_jax.inference.result import Fit
from tsm_jax.sampling.chains import Draw, MarkovChains
from tsm_jax.sampling.density import Density, Scalar, Site, on_host
from tsm_jax.sampling.ensemble import move_all
from tsm_jax.sampling.kernels import Root, leapfrog_scale, warm_leapfrog
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.trace import MOST_DOUBLINGS, Tally

_GROUPS = 8  # Of chains that share a start.
_FIRST_LENGTH = 2.0  # In posterior standard deviations.
_LEARNING_RATE = 0.1
_DECAY = 0.5
_JITTER_BITS = 20  # Enough for the longest chain.


class Chees(MarkovChains):
    warmup = 200
    target_acceptance = 0.651

    def checked(self, fit: Fit, asked: Settings) -> Settings:
        settings = super().checked(fit, asked)
        if settings.chains % _GROUPS or settings.steps != 1:
            raise InputError(
                "The sampler 'chees' runs many short chains, with one trajectory a draw. Set "
                f"chains to a multiple of {_GROUPS}, such as 64 with 100 draws, and leave out "
                "steps."
            )
        return settings

    def groups(self, chains: int) -> int:
        return _GROUPS

    def first_tuning(self, chains: int, size: int) -> Tuning:
        tuning = _adaptation(0.5)[0](0, jnp.asarray(leapfrog_scale(size), float))
        average = jnp.log(tuning.step_size)
        return on_host(
            tuning._replace(trajectory_length=_FIRST_LENGTH, log_step_size_moving_average=average)
        )

    def step(self, request: Request, root: Root, draw: int, sites: Site, tuning: Tuning) -> Draw:
        warmup, target = request.settings.warmup, request.settings.target_acceptance
        shared = np.asarray(draw), root, trajectory(tuning, draw, warmup)
        moved, proposals, tally = move_all(request, move, (sites,), shared)
        if draw < warmup:
            tuning = adapt(tuning, sites.point, proposals, tally, root, np.asarray(target))
        return Draw(moved, tuning, tally)


class Trajectory(NamedTuple):
    step_size: Scalar
    steps: Int[Array, ""]


class Proposal(NamedTuple):
    """The end of a trajectory, whether or not it was accepted."""

    point: Point
    momentum: Point


def _jitter(draw: Array) -> Scalar:
    return halton_sequence(draw, _JITTER_BITS)


def _adaptation(target_acceptance: Scalar | float) -> tuple:
    optimiser = optax.adam(_LEARNING_RATE, b1=0, b2=0.95)
    most_steps = 2**MOST_DOUBLINGS - 1
    return base(_jitter, lambda draw: draw + 1, optimiser, target_acceptance, _DECAY, most_steps)


@jax.jit
def trajectory(tuning: Tuning, draw: Array, warmup: Array) -> Trajectory:
    """Return this draw's steps. Their number varies, so that no direction resonates."""
    size = jnp.where(draw < warmup, tuning.step_size, jnp.exp(tuning.log_step_size_moving_average))
    steps = jnp.ceil(_jitter(draw) * tuning.trajectory_length / size)
    return Trajectory(size, jnp.clip(steps, 1, 2**MOST_DOUBLINGS - 1).astype(int))


def move(
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    site: Site,
    draw: Array,
    root: Root,
    path: Trajectory,
) -> tuple[Site, Proposal, Tally]:
    """Return one chain's next site, with inverse mass matrix ``root root'``."""
    start = hmc.HMCState(site.point, site.value, site)
    end, info = hmc.build_kernel(warm_leapfrog(density, data))(
        jax.random.fold_in(key, draw), start, None, path.step_size, root @ root.T, path.steps
    )
    counts = 1, info.proposal.logdensity_grad.unsolved, info.is_divergent, path.steps
    tally = Tally(info.acceptance_rate[None], *(jnp.asarray(each, int) for each in counts))
    return end.logdensity_grad, Proposal(info.proposal.position, info.proposal.momentum), tally


@jax.jit
def adapt(
    tuning: Tuning,
    starts: Float[Array, "chains p"],
    proposals: Proposal,
    tally: Tally,
    root: Root,
    target_acceptance: Scalar,
) -> Tuning:
    """Return the tuning after a draw. The criterion is measured in standard deviations."""
    usable = (tally.divergent == 0)[:, None]  # Others may not be finite.
    ends, momenta = jnp.where(usable, proposals.point, starts), jnp.where(usable, proposals[1], 0)
    ends, starts = (solve_triangular(root, each.T, lower=True).T for each in (ends, starts))
    outcomes = tally.acceptance[:, 0], ~usable[:, 0], jnp.ones(len(root))
    return _adaptation(target_acceptance)[1](tuning, ends, momenta @ root, starts, *outcomes)
