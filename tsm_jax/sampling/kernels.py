"""One step of NUTS or of random-walk Metropolis, by BlackJAX, with warm-started solves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, integrators, nuts, random_walk
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.numerics.status import select
from tsm_jax.sampling.density import Density, Scalar, Site, site_at, site_with_gradient
from tsm_jax.sampling.trace import MOST_DOUBLINGS, Tally

Root = Float[Array, "p p"]  # A square root of the posterior's covariance.
Scales = Float[Array, " k"]
Kernel = Callable[..., tuple[Site, Tally]]  # With the arguments of ``nuts_step``.


def leapfrog_scale(size: int) -> float:
    """Return a first step size for trajectories in ``size`` parameters."""
    return 0.5 * size**-0.25


def walk_scale(size: int) -> float:
    """Return the best scale of a random walk on a normal density of ``size`` parameters."""
    return 2.38 / np.sqrt(size)


def warm_leapfrog(density: Density, data: Panel) -> Callable:
    """Return an integrator for BlackJAX in which each solve starts from the one before.

    BlackJAX treats a state's gradient as opaque, so a whole ``Site`` travels in its place. A
    trajectory that meets an invalid point stays invalid, as its reverse would.
    """

    def leapfrog(_: None, kinetic_energy: Callable) -> Callable:
        def step(state: integrators.IntegratorState, size: Scalar) -> integrators.IntegratorState:
            last = state.logdensity_grad
            momentum = state.momentum + size / 2 * last.gradient
            point = state.position + size * jax.grad(kinetic_energy)(momentum)
            new = site_with_gradient(density, data, point, last.evaluation.warm_start)
            new = select(jnp.isfinite(last.value), new, last)
            momentum += size / 2 * new.gradient
            return integrators.IntegratorState(point, momentum, new.value, new)

        return step

    return leapfrog


def nuts_step(
    density: Density, data: Panel, key: PRNGKeyArray, site: Site, root: Root, scales: Scales
) -> tuple[Site, Tally]:
    """One trajectory (Hoffman and Gelman 2014), with inverse mass matrix ``root root'``."""
    start = hmc.HMCState(site.point, site.value, site)
    end, info = nuts.build_kernel(warm_leapfrog(density, data))(
        key, start, None, scales[0], root @ root.T, MOST_DOUBLINGS
    )
    # A trajectory stops at an invalid point, which is then one of its ends.
    left, right = info.trajectory_leftmost_state, info.trajectory_rightmost_state
    failed = left.logdensity_grad.unsolved | right.logdensity_grad.unsolved
    steps = info.num_integration_steps
    return end.logdensity_grad, Tally(
        info.acceptance_rate[None], 1, failed, info.is_divergent, steps
    )


def metropolis_step(
    density: Density,
    data: Panel,
    key: PRNGKeyArray,
    site: Site,
    root: Root,
    scales: Scales,
    log_target: Callable[[Site], Scalar] = lambda site: site.value,
) -> tuple[Site, Tally]:
    """One normal proposal with covariance ``scale² root root'``."""
    move_key, accept_key = jax.random.split(key)
    point = site.point + scales[0] * root @ jax.random.normal(move_key, site.point.shape)
    proposed = site_at(density, data, point, site.evaluation.warm_start)
    chosen, probability = accept_or_reject(accept_key, site, proposed, log_target)
    return chosen, Tally(probability[None], 1, proposed.unsolved, 0, 1)


def accept_or_reject(
    key: PRNGKeyArray, current: Any, proposed: Any, log_target: Callable[[Any], Scalar]
) -> tuple[Any, Scalar]:
    """The Metropolis choice after a symmetric proposal, and the probability of accepting."""
    state = random_walk.RWState(current, log_target(current))
    state, info = random_walk.build_rmh()(key, state, log_target, lambda *_: proposed)
    return state.position, info.acceptance_rate


def repeat(
    step: Callable[[PRNGKeyArray, Site], tuple[Site, Tally]],
    key: PRNGKeyArray,
    site: Site,
    times: Any,
    scales: int = 1,
) -> tuple[Site, Tally]:
    """Several steps, with their mean acceptance and their summed counts."""

    def body(index: Array, carry: tuple[Site, Tally]) -> tuple[Site, Tally]:
        site, tally = step(jax.random.fold_in(key, index), carry[0])
        return site, jax.tree.map(jnp.add, carry[1], tally)

    nothing = Tally(jnp.zeros(scales), *[jnp.zeros((), int)] * 4)
    site, total = jax.lax.fori_loop(0, times, body, (site, nothing))
    return site, total._replace(acceptance=total.acceptance / times)
