"""Tempered sequential Monte Carlo (Del Moral, Doucet and Jasra 2006).

Particles pass from a known density ``g`` to the posterior ``π`` through ``g^(1−λ) π^λ``. Here ``g``
is a mixture of Student densities around the modes, and not the prior, which may be flat and mostly
covers points that are slow to solve. The mean weights multiply to ``∫ π``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import ess, resampling, solver
from jax.scipy.special import gammaln, logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.inference.objective import Point
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.devices import on_cpu
from tsm_jax.runtime.executor import map_devices, over_lanes, put_rows, take_rows
from tsm_jax.sampling import evidence
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.density import (
    Density,
    Scalar,
    Site,
    are_the_equilibria,
    blank_site,
    on_host,
    site_at,
)
from tsm_jax.sampling.kernels import Root, metropolis_step, repeat, walk_scale
from tsm_jax.sampling.modes import find_modes, stack
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.sampler import FEWEST_DRAWS, MOST_DRAWS, ProgressBar, Sampled, Sampler
from tsm_jax.sampling.trace import Tally, Trace

_FREEDOM = 5.0
_WIDTH = 1.2  # Of each Student density, relative to the normal approximation.
_KEPT_SHARE = 0.7  # The effective share of the particles after each reweighting.
_MOST_STAGES = 500


class _Reference(NamedTuple):
    """An equal mixture of multivariate Student densities."""

    centres: Float[Array, "modes p"]
    roots: Float[Array, "modes p p"]

    def log_density(self, point: Point) -> Scalar:
        count, size = self.centres.shape
        white = (jnp.linalg.inv(self.roots) * (point[None] - self.centres)[:, None]).sum(2)
        kernels = -(_FREEDOM + size) / 2 * jnp.log1p((white**2).sum(1) / _FREEDOM)
        constant = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - np.log(count)
        constant -= size / 2 * np.log(_FREEDOM * np.pi)
        return constant + logsumexp(kernels - jnp.linalg.slogdet(self.roots)[1])


class _Population(NamedTuple):
    sites: Site
    tally: Tally  # Of the last stage.
    power: Any  # λ
    log_evidence: Any
    stage: Any
    scale: Any


class SequentialMonteCarlo(Sampler):
    """Each chain is an independent population, with ``draws`` particles."""

    warmup = 0
    target_acceptance = 0.234
    steps_a_parameter = 5
    extends = False

    def checked(self, fit: Fit, asked: Settings) -> Settings:
        if asked.warmup is not None:
            raise InputError("The sampler 'smc' has no warm-up.")
        require_count("draws", asked.draws, FEWEST_DRAWS * len(fit.covariance), MOST_DRAWS)
        return super().checked(fit, asked)

    def at_once(self, settings: Settings) -> int:
        return settings.draws

    def run(self, request: Request, checkpoints: Checkpoints, bar: ProgressBar) -> Sampled:
        with bar("Tempering", 100) as report:
            final = _temper(request, checkpoints, report)
        trace = Trace.row(final.sites, final.tally)
        if reason := evidence.why_unnormalised(request.density, request.fit):
            return Sampled(trace, notes=(f"There is no marginal likelihood, because {reason}.",))
        return Sampled(trace, final.log_evidence - evidence.log_prior_mass(request.density))


def _temper(
    request: Request, checkpoints: Checkpoints, report: Callable[[int], None]
) -> _Population:
    """Return the last populations, with a row a chain. Progress is reported in percent."""
    chains, blanks = request.settings.chains, [0] * 5
    blank = _Population(blank_site(request.density, request.fit.data), Tally(*blanks), *blanks[:4])
    saved = checkpoints.restore((_Reference(*blanks[:2]), [blank] * chains))  # type: ignore[arg-type]
    reference, populations = saved or _begin(request)
    for chain in range(chains):
        while populations[chain].power < 1:
            checkpoints.save((reference, populations))
            report(int(100 * np.mean([population.power for population in populations])))
            populations[chain] = on_host(_stage(request, reference, populations[chain], chain))
    checkpoints.save((reference, populations), now=True)
    report(100)
    return stack(populations)


def _begin(request: Request) -> tuple[_Reference, list[_Population]]:
    with on_cpu():
        modes = stack(find_modes(request.density, request.fit))
    reference = _Reference(modes.site.point, _WIDTH * modes.basis)
    count, size = request.settings.draws, reference.centres.shape[1]
    no_steps = Tally(np.zeros((count, 1)), *np.zeros((4, count), int))

    def populate(chain: int) -> _Population:
        random = np.random.default_rng(np.asarray(jax.random.key_data(_key(request, chain, 0))))
        which = random.integers(len(reference.centres), size=count)
        spread = np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        offsets = np.matvec(reference.roots[which], spread * random.normal(size=(count, size)))
        warm_starts = take_rows(modes.site.evaluation.warm_start, which)
        sites = _map(request, _evaluate, (), reference.centres[which] + offsets, warm_starts)
        sites.value[_astray(request, sites, np.isfinite(sites.value))] = -np.inf
        return on_host(_Population(sites, no_steps, 0.0, 0.0, 0, walk_scale(size)))

    return reference, [populate(chain) for chain in range(request.settings.chains)]


def _stage(request: Request, reference: _Reference, last: _Population, chain: int) -> _Population:
    """Raise ``λ``, resample, and move each particle by Metropolis steps."""
    settings, stage = request.settings, int(last.stage) + 1
    count, size = last.sites.point.shape
    if np.isfinite(last.sites.value).sum() <= 2 * size or stage > _MOST_STAGES:
        raise SolveError(
            "The particles could not reach the posterior. Use more draws, or the sampler 'nuts'."
        )
    resample_key, move_key = jax.random.split(_key(request, chain, stage))
    power, gain, parents = on_host(_reweight(reference, last.sites, last.power, resample_key))
    sites = take_rows(last.sites, parents)
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(sites.point.T)))
    root = last.scale * vectors * np.sqrt(np.abs(values))
    shared = reference, move_key, power, root, np.asarray(settings.steps)
    moved, tally = _map(request, _move, shared, sites, np.arange(count))
    astray = _astray(request, moved, (moved.point != sites.point).any(1))
    put_rows(moved, astray, take_rows(sites, astray))
    tally.failed[astray] = settings.steps
    scale = last.scale * np.exp(2 * (tally.acceptance.mean() - settings.target_acceptance))
    return _Population(moved, tally, power, last.log_evidence + gain, stage, scale)


def _key(request: Request, chain: int, stage: int) -> PRNGKeyArray:
    return jax.random.fold_in(jax.random.fold_in(request.key, chain), stage)


def _map(request: Request, function: Callable[..., Any], shared: tuple, *rows: Any) -> Any:
    arguments = request.density, request.fit.data, *shared, *rows
    by_row = tuple(range(len(arguments) - len(rows), len(arguments)))
    return map_devices(function, *arguments, by_row=by_row, lanes=request.fit.model.cpu_lanes)


def _astray(request: Request, sites: Site, suspects: np.ndarray) -> np.ndarray:
    """Return the rows among ``suspects`` where a solve from scratch finds another equilibrium."""
    rows = np.flatnonzero(suspects)
    if not rows.size:
        return rows
    return rows[~are_the_equilibria(request.density, request.fit.data, take_rows(sites, rows))]


@jax.jit
def _evaluate(density: Density, data: Panel, points: Array, warm_starts: Any) -> Site:
    return over_lanes(partial(site_at, density, data), points, warm_starts)


@jax.jit
def _reweight(
    reference: _Reference, sites: Site, power: Scalar, key: PRNGKeyArray
) -> tuple[Scalar, Scalar, Array]:
    """The next ``λ``, the log of the mean weight, and each new particle's parent."""
    ratios = sites.value - jax.vmap(reference.log_density)(sites.point)
    valid, count = jnp.isfinite(ratios), len(ratios)

    def log_weights(rise: Scalar) -> Array:
        return jnp.where(valid, rise * ratios, -jnp.inf)

    def spare(rise: Scalar) -> Scalar:
        return ess.log_ess(log_weights(rise)) - jnp.log(_KEPT_SHARE * valid.sum())

    rise = solver.dichotomy(spare, 0.0, 1 - power)
    parents = resampling.systematic(key, jax.nn.softmax(log_weights(rise)), count)
    gain = logsumexp(log_weights(rise)) - jnp.log(count)
    return jnp.where(rise >= 1 - power, 1.0, power + rise), gain, parents


@jax.jit
def _move(
    density: Density,
    data: Panel,
    reference: _Reference,
    key: PRNGKeyArray,
    power: Scalar,
    root: Root,
    steps: Array,
    sites: Site,
    indices: Array,
) -> tuple[Site, Tally]:
    def tempered(site: Site) -> Scalar:
        return power * site.value + (1 - power) * reference.log_density(site.point)

    def step(key: PRNGKeyArray, site: Site) -> tuple[Site, Tally]:
        return metropolis_step(density, data, key, site, root, jnp.ones(1), tempered)

    def move(site: Site, index: Array) -> tuple[Site, Tally]:
        return repeat(step, jax.random.fold_in(key, index), site, steps)

    return over_lanes(move, sites, indices)
