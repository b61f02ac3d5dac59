"""Metropolis within Gibbs (Kaminska and Zinna 2014, Appendix II).

A sweep draws the states by Carter and Kohn (1994), then moves each parameter given the states. The
states pin the parameters so tightly that such sweeps alone barely move along a ridge. So joint
moves with the states integrated out come before and after.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.core import released
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference.objective import Point
from tsm_jax.inference.result import Fit
from tsm_jax.sampling.density import Density, Scalar, Site, site_at
from tsm_jax.sampling.kernels import (
    Root,
    Scales,
    accept_or_reject,
    metropolis_step,
    repeat,
    walk_scale,
)
from tsm_jax.sampling.request import Settings
from tsm_jax.sampling.trace import Tally
from tsm_jax.sampling.transitions import Averaging, Metropolis, restarted
from tsm_jax.statespace import StateSpace, kalman_filter

States = Float[Array, "periods n"]


class _Conditional(NamedTuple):
    point: Point
    warm_start: Any
    value: Scalar


def gibbs_step(
    density: Density, data: Panel, key: PRNGKeyArray, site: Site, root: Root, scales: Scales
) -> tuple[Site, Tally]:
    """Joint moves, a sweep, and joint moves again. ``scales`` are theirs, then each parameter's."""
    size = site.point.size

    def joint(key: PRNGKeyArray, site: Site) -> tuple[Site, Tally]:
        return metropolis_step(density, data, key, site, root, scales)

    def half(site: Site, inputs: tuple[PRNGKeyArray, Array]) -> tuple[Site, Any]:
        joint_key, sweep_key = jax.random.split(inputs[0])
        site, moves = repeat(joint, joint_key, site, 2 * size)
        site, swept = jax.lax.cond(
            inputs[1],
            lambda: sweep(density, data, sweep_key, site, root, scales[1:]),
            lambda: (site, Tally(jnp.zeros(size), 0, jnp.zeros((), int), 0, 0)),
        )
        return site, (moves, swept)

    site, (moves, swept) = jax.lax.scan(half, site, (jax.random.split(key), jnp.array([1, 0]) > 0))
    counts = (
        first.sum() + second.sum() for first, second in zip(moves[1:], swept[1:], strict=True)
    )
    return site, Tally(jnp.append(moves.acceptance.mean(), swept.acceptance[0]), *counts)


class Gibbs(Metropolis):
    target_acceptance = 0.3
    steps_a_parameter = 0
    kernel = staticmethod(gibbs_step)

    def first_tuning(self, chains: int, size: int) -> Averaging:
        return restarted(np.tile([walk_scale(size), *[0.1] * size], (chains, 1)))

    def checked(self, fit: Fit, asked: Settings) -> Settings:
        """Refuse a model whose states and yields have no joint density of the form used here."""
        own = released.has_own_likelihood(fit.model) or not fit.estimator.has_likelihood
        distribution = None if own else fit.equilibrium.observe(fit.data).distribution
        if distribution and (system := distribution.exact_system):
            shocks, shared = np.asarray(system.state_shocks), system.observation_shocks
            independent = (shared is None or not np.any(shared)) and np.all(system.noise_std > 0)
            if independent and np.linalg.matrix_rank(shocks) == len(shocks):
                return super().checked(fit, asked)
        raise InputError(
            "The Gibbs sampler needs a linear Gaussian model with a shock to every state and an "
            "error on every yield that is independent over time and maturity,"
            " such as the habitat model, fitted by its likelihood. "
            "Use the sampler 'nuts'."
        )


def sweep(
    density: Density, data: Panel, key: PRNGKeyArray, site: Site, root: Root, scales: Scales
) -> tuple[Site, Tally]:
    """The states, then each parameter by a random walk, in random order to be reversible."""
    size, (state_key, order_key, move_key) = site.point.size, jax.random.split(key, 3)

    def locate(point: Point, warm_start: Any) -> tuple[Any, Array, Any, Scalar]:
        (model, equilibrium, *_), log_prior, rest = density.locate(point, warm_start, data)
        _, distribution, table, _ = equilibrium.observe(data)
        rest = jnp.where(equilibrium.ok & model.is_valid(), log_prior + rest, jnp.nan)
        return distribution.exact_system, table, equilibrium.warm_start, rest

    system, table, warm_start, rest = locate(site.point, site.evaluation.warm_start)
    states = carter_kohn(system, table, state_key)
    steps = scales * jnp.linalg.norm(root, axis=1)

    def move(current: _Conditional, index: Array) -> tuple[_Conditional, Any]:
        step_key, accept_key = jax.random.split(jax.random.fold_in(move_key, index))
        point = current.point.at[index].add(steps[index] * jax.random.normal(step_key))
        system, _, warm_start, rest = locate(point, current.warm_start)
        value = rest + joint_log_density(system, states, table)
        proposed = _Conditional(point, warm_start, jnp.where(jnp.isfinite(value), value, -jnp.inf))
        chosen, probability = accept_or_reject(accept_key, current, proposed, lambda c: c.value)
        return chosen, (probability, jnp.isnan(value))

    order = jax.random.permutation(order_key, size)
    value = rest + joint_log_density(system, states, table)
    last, (accepted, failed) = jax.lax.scan(
        move, _Conditional(site.point, warm_start, value), order
    )
    tally = Tally(jnp.zeros(size).at[order].set(accepted), size, failed.sum(), 0, size)
    return site_at(density, data, last.point, last.warm_start), tally


def carter_kohn(system: StateSpace, yields: Float[Array, "periods m"], key: PRNGKeyArray) -> States:
    """Filter forward, then draw each state given the next."""
    filtered, transition = kalman_filter(system, yields), system.transition
    shocks, normals = system.state_shocks, jax.random.normal(key, filtered.mean.shape)

    def given_next(mean: Array, covariance: Array, normal: Array) -> tuple[Array, Array]:
        ahead = transition @ covariance @ transition.T + shocks @ shocks.T
        gain = jnp.linalg.solve(ahead, transition @ covariance).T
        kept, added = jnp.eye(len(mean)) - gain @ transition, gain @ shocks
        root = jnp.linalg.cholesky(kept @ covariance @ kept.T + added @ added.T)
        return mean - gain @ (system.state_intercept + transition @ mean) + root @ normal, gain

    def backward(later: Array, period: tuple[Array, Array]) -> tuple[Array, Array]:
        state = period[0] + (period[1] * later[None]).sum(1)
        return state, state

    last = filtered.mean[-1] + jnp.linalg.cholesky(filtered.covariance[-1]) @ normals[-1]
    periods = jax.vmap(given_next)(filtered.mean[:-1], filtered.covariance[:-1], normals[:-1])
    return jnp.vstack([jax.lax.scan(backward, last, periods, reverse=True)[1], last])


def joint_log_density(
    system: StateSpace, states: States, yields: Float[Array, "periods m"]
) -> Scalar:
    """``log p(states) + log p(yields | states)``."""
    transition, variance = system.transition, system.state_shocks @ system.state_shocks.T
    mean, covariance = system.initial_state()
    expected = system.state_intercept[None] + jnp.vstack([mean, states[:-1]]) @ transition.T
    surprises, seen = states - expected, ~jnp.isnan(yields)
    errors = jnp.where(seen, yields, 0) - system.observation_intercept - states @ system.design.T
    return (
        _log_normal(surprises[:1], transition @ covariance @ transition.T + variance)
        + _log_normal(surprises[1:], variance)
        + jnp.where(seen, norm.logpdf(errors, 0, system.noise_std), 0).sum()
    )


def _log_normal(rows: Float[Array, "rows n"], covariance: Float[Array, "n n"]) -> Scalar:
    squares = jnp.trace(jnp.linalg.solve(covariance, rows.T @ rows))
    return -(squares + len(rows) * jnp.linalg.slogdet(2 * jnp.pi * covariance)[1]) / 2
