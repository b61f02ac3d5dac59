"""The modes of the posterior, and the normal approximation around each."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from tsm_jax.errors import InputError, SolveError
from tsm_jax.inference.optimiser import Maxima, Outcome, maximise
from tsm_jax.inference.problems import Points, Problems, whitening_basis
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.executor import map_singly, take_rows
from tsm_jax.sampling.density import Density, Site, is_the_equilibrium, on_host, solve_cold

_TOLERANCE = 0.05  # Standard deviations: a mode is only where the chains start.
_MAX_STEPS = 300
_LEAST_MASS = 1e-3  # Modes with less probability than this, relative to the main one, are dropped.
_SAME_HEIGHT = 0.1  # In log density.
_SAME_MODE = 2.0  # Standard deviations.
_SCATTER = 0.7 ** np.arange(12)  # Spreads of a start to try, in standard deviations.


class Mode(NamedTuple):
    """A local maximum of the posterior, with the normal approximation around it.

    ``basis basis'`` is the inverse Hessian. Standard deviations in flat directions are capped at
    one.
    """

    site: Site
    basis: Float[np.ndarray, "p p"]

    @property
    def log_mass(self) -> float:
        return float(self.site.value + np.linalg.slogdet(self.basis)[1])


class Searches(Problems):
    """Searches that run one at a time, because they are few and that program compiles sooner."""

    lanes = 1

    def _map(self, function: Callable[..., Any], *arguments: Any, **layout: Any) -> Any:
        return map_singly(function, *arguments, by_row=layout["by_row"])

    def enter(self, estimates: Points) -> tuple[Points, Any]:
        solve = partial(solve_cold, self.objective, self.data)
        return stack([solve(row)[:2] for row in estimates])

    def site(self, point: np.ndarray, warm_start: Any) -> Site:
        """Return the density and gradient at a point, reusing the searches' compiled program."""
        climb = take_rows(self.evaluate(*stack([(point, warm_start)])), 0)
        return on_host(Site._make([point, climb.value, climb.gradient, climb.extra]))


def stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def find_modes(density: Density, fit: Fit) -> list[Mode]:
    """Return the posterior's modes, starting with the one that has the most probability.

    The searches start from the fit, its other maxima and the model's guesses.
    """
    searches, starts = Searches(density, fit.data), _starts(density, fit)
    searches.compile(starts)
    modes, _ = _climb(searches, *searches.enter(starts), known=[])
    if not modes:
        _explain_failure(density, fit)
    best = modes[0].site
    coordinates = density.to_model(density.from_free(best.point))
    for other in density.reparameterisation.other_modes(coordinates):
        start = np.asarray(density.to_free(other)), best.evaluation.warm_start
        points, warm_starts = stack([start])
        modes, settled = _climb(searches, points, warm_starts, modes)
        # Without a mode of its own, its neighbourhood may still hold mass that chains must reach.
        site = searches.site(*start)
        if not settled and np.isfinite(site.value) and is_the_equilibrium(density, fit.data, site):
            modes.append(Mode(site, modes[0].basis))
    modes.sort(key=lambda mode: -mode.log_mass)
    return [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(_LEAST_MASS)]


def has_a_mode(density: Density, fit: Fit) -> bool:
    """Return whether the search that reaches the highest density converges."""
    searches, starts = Searches(density, fit.data), _starts(density, fit)
    searches.compile(starts)
    maxima = _maximise(searches, *searches.enter(starts))
    best = maxima.value[maxima.outcome == Outcome.CONVERGED].max(initial=-np.inf)
    return bool(best >= maxima.value.max() - _SAME_HEIGHT)


def _maximise(searches: Searches, points: Points, warm_starts: Any) -> Maxima:
    bases = whitening_basis(searches.rough_curvature(points, warm_starts))
    return maximise(
        searches, points, warm_starts, bases, tolerance=_TOLERANCE, max_steps=_MAX_STEPS
    )


def _climb(
    searches: Searches, points: Points, warm_starts: Any, known: list[Mode]
) -> tuple[list[Mode], bool]:
    """Return the known and newly found modes, and whether any search converged.

    If no mode is known and no search converges, the highest point reached stands for one.
    """
    maxima = _maximise(searches, points, warm_starts)
    modes, settled = list(known), maxima.outcome == Outcome.CONVERGED
    for row in np.lexsort((-maxima.value, ~settled)):
        gaps = (np.linalg.solve(m.basis, maxima.point[row] - m.site.point) for m in modes)
        new = settled[row] and all(np.linalg.norm(gap) > _SAME_MODE for gap in gaps)
        if np.isfinite(maxima.value[row]) and (new or not modes):
            around = take_rows((maxima.point, maxima.evaluation.warm_start), [row])
            basis = whitening_basis(searches.rough_curvature(*around))[0]
            modes.append(Mode(searches.site(*take_rows(around, 0)), basis))
    return modes, bool(settled.any())


def start_near(density: Density, fit: Fit, mode: Mode, key: PRNGKeyArray) -> Site:
    """Return a draw from the normal approximation, shrunk to the mode until it is plausible."""
    searches, size = Searches(density, fit.data), len(mode.basis)
    direction = mode.basis @ np.asarray(jax.random.normal(key, (size,)))
    for scale in _SCATTER:
        site = searches.site(mode.site.point + scale * direction, mode.site.evaluation.warm_start)
        if site.value > mode.site.value - size - 5 and is_the_equilibrium(density, fit.data, site):
            return site
    return mode.site


def _starts(density: Density, fit: Fit) -> Points:
    ends = fit.searches[fit.searches["outcome"] == "converged"]
    ends = ends.sort_values("objective", ascending=False, kind="stable")
    others = ends[~ends["objective"].round(1).duplicated()][density.labels].to_numpy(float)[1:4]
    models = [] if density.targets else fit.model.starting_points(fit.data)
    guesses = [density.flatten(model.params) for model in models]
    starts = np.array([density.flatten(fit.model.params), *others, *guesses])
    return starts[: max(fit.model.default_starts // 2, 1)]


def _explain_failure(density: Density, fit: Fit) -> None:
    for name, prior in density.priors:
        value = fit.model.params[name]
        entries = fit.model.declarations()[name].constraint.estimated(value.shape)
        if not np.isfinite(prior.of_entries(value, entries)):
            raise InputError(
                f"The prior of {name} is zero at its estimate, {value.tolist()}. Widen the prior, "
                "or fit again under it, from values that it allows."
            )
    raise SolveError("The posterior or its gradient is not finite at the fit's estimate.")
