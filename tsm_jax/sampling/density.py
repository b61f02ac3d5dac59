"""The posterior as a density in the coordinates that samplers move in."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from tsm_jax.core import released
from tsm_jax.core.reparameterisation import Solved
from tsm_jax.data.panel import Panel
from tsm_jax.inference.objective import Evaluation, Objective, Point
from tsm_jax.runtime.executor import map_devices, over_lanes, take_rows

Scalar = Float[Array, ""]

_SAME_LIKELIHOOD = 1e-3


class Site(NamedTuple):
    """A chain's position, with the log density there, which is −inf if the point is invalid."""

    point: Point
    value: Scalar
    gradient: Point  # Kept up to date only by samplers that use it.
    evaluation: Evaluation

    @property
    def unsolved(self) -> Bool[Array, ""]:
        """Whether the model failed here, rather than the prior being zero."""
        return ~jnp.isfinite(self.evaluation.log_likelihood)


class Density(Objective):
    """The log posterior, plus the log Jacobians of the constraints and the reparameterisation."""

    def locate(self, point: Point, warm_start: Any, data: Panel) -> tuple[Solved, Scalar, Scalar]:
        solved, log_prior, rest = super().locate(point, warm_start, data)
        declared, parts = self.model.declarations(), self.free_arrays(point).items()
        log_jacobian = sum(declared[name].constraint.log_jacobian(free) for name, free in parts)
        return solved, log_prior, rest + log_jacobian + solved.log_jacobian


@jax.jit
def site_at(density: Density, data: Panel, point: Point, warm_start: Any) -> Site:
    value, evaluation = density.evaluate(point, warm_start, data)
    return Site(point, _or_impossible(value), jnp.zeros_like(point), evaluation)


@jax.jit
def site_with_gradient(density: Density, data: Panel, point: Point, warm_start: Any) -> Site:
    evaluate = jax.value_and_grad(density.evaluate, has_aux=True)
    (value, evaluation), gradient = evaluate(point, warm_start, data)
    smooth = jnp.isfinite(gradient).all()
    # A failed adjoint solve counts as a failure of the model.
    lost = jnp.isfinite(value) & ~smooth
    evaluation = evaluation._replace(
        log_likelihood=jnp.where(lost, jnp.nan, evaluation.log_likelihood)
    )
    value = _or_impossible(jnp.where(smooth, value, jnp.nan))
    return Site(point, value, jnp.where(jnp.isfinite(value), gradient, 0), evaluation)


@jax.jit
def solve_cold(density: Density, data: Panel, estimates: Point) -> tuple[Point, Any, Scalar]:
    """Return the sampler's point, warm start and log-likelihood, from a solve from scratch."""
    model = density.to_model(estimates)
    equilibrium = released.solve(model)
    point = density.to_free(density.reparameterisation.to_coordinates(model, equilibrium))
    return point, equilibrium.warm_start, density.log_likelihood(model, equilibrium, data)


def is_the_equilibrium(density: Density, data: Panel, site: Site) -> bool:
    """Return whether a solve from scratch finds the same equilibrium as the chain did."""
    return bool(confirmed(density, data, site.evaluation))


def confirmed(density: Density, data: Panel, evaluation: Evaluation) -> Bool[ArrayLike, ""]:
    """Return whether a cold solve agrees: a warm start can drift onto another root."""
    if not jax.tree.leaves(evaluation.warm_start):
        return np.array(True)
    return agrees_with_cold(evaluation, solve_cold(density, data, evaluation.estimates)[2])


def are_the_equilibria(density: Density, data: Panel, sites: Site) -> Bool[np.ndarray, " rows"]:
    """Return ``is_the_equilibrium`` of each row, from one batch of cold solves."""
    if len(sites.point) == 1 or not jax.tree.leaves(sites.evaluation.warm_start):
        return np.full(len(sites.point), is_the_equilibrium(density, data, take_rows(sites, 0)))
    lanes = density.model.cpu_lanes
    return map_devices(_all_confirmed, density, data, sites.evaluation, by_row=(2,), lanes=lanes)


@jax.jit
def _all_confirmed(density: Density, data: Panel, evaluations: Evaluation) -> Array:
    return over_lanes(partial(confirmed, density, data), evaluations)


@jax.jit
def agrees_with_cold(evaluation: Evaluation, cold: Scalar) -> Bool[Array, ""]:
    return abs(cold - evaluation.log_likelihood) <= _SAME_LIKELIHOOD + 1e-9 * abs(cold)


def blank_site(density: Density, data: Panel) -> Site:
    """Return a ``Site`` of zeros, in the shapes that this model's warm start needs."""
    point, zero = np.zeros(len(density.labels)), np.zeros(())
    shapes = solve_cold.eval_shape(density, data, point)[1]
    warm_start = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)
    evaluation = Evaluation._make(
        [warm_start, point, zero, zero, np.zeros(len(density.reparameterisation.soft_bounds))]
    )
    return Site._make([point, zero, point, evaluation])


def on_host(tree: Any) -> Any:
    """Return NumPy leaves, as a checkpoint does, so that a resumed run uses the same program."""
    return jax.tree.map(np.asarray, tree)


def _or_impossible(value: Scalar) -> Scalar:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)
