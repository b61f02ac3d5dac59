"""Hessian and sandwich covariances at a maximum, and what they say about identification."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from tsm_jax.data.panel import to_table
from tsm_jax.inference.objective import Objective
from tsm_jax.inference.optimiser import Maxima, Points, Problems, whitening_basis
from tsm_jax.runtime.executor import rows_that_fit, take_rows

Matrix = Float[np.ndarray, "p p"]
Vector = Float[np.ndarray, " p"]

_STEP = 1e-3  # Of a standard error.
_FLAT = 1e-6  # Curvature, in free coordinates, that rounding could explain.
_SCORES_A_LANE = 128  # Each costs a gradient, so models that are dear to evaluate get fewer.
_WEAK = 0.5  # A standard error in free coordinates: for a positive parameter, about 50%.
_COLLINEAR = 0.98
_LEVEL = 30.0  # A standard error in free coordinates that says the objective has levelled off.


class Covariances(NamedTuple):
    """Of the free parameters in their own units; NaN for those that the curvature cannot bound."""

    hessian: Matrix
    sandwich: Matrix
    bounds_held: bool = False


class Assessment(NamedTuple):
    """The covariances at a maximum, with the fields of ``Fit`` that qualify them."""

    hessian: Matrix
    sandwich: Matrix
    at_bound: tuple[str, ...]
    identified: dict[str, float]
    warnings: list[str]


def assess(problems: Problems, best: Maxima) -> Assessment:
    """Return what a fit reports about the uncertainty of the maximum in the one row of ``best``."""
    covariance = covariances(problems, best)
    messages = identification_warnings(problems.objective, best, covariance)
    return Assessment(covariance.hessian, covariance.sandwich, (), {}, messages)


def covariances(problems: Problems, best: Maxima) -> Covariances:
    """``H⁻¹`` and ``H⁻¹ (Σ s_t s_t') H⁻¹`` (White 1982), mapped from search coordinates.

    If the objective curves up past the bounds that were reached, those are held as equalities.
    """
    around, size = (best.point, best.evaluation.warm_start), best.point.shape[1]

    def measure(problems: Problems) -> tuple[Matrix, np.ndarray]:
        directions = _STEP * whitening_basis(problems.rough_curvature(*around))
        return take_rows(problems.curvature(*around, directions), 0)

    curvature, jacobian = measure(problems.without_bounds())
    active, movable = best.evaluation.slack[0] < 0, np.eye(size)
    concave = np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0
    if bounds_held := bool(active.any() and not concave):
        curvature, jacobian = measure(problems)
    if not np.isfinite(curvature).all():
        return Covariances(np.full_like(curvature, np.nan), np.full_like(curvature, np.nan))
    if bounds_held:
        movable = np.linalg.svd(jacobian[size:][active])[2][active.sum() :].T
    values, vectors = np.linalg.eigh(movable.T @ curvature @ movable)
    vectors, jacobian = movable @ vectors, jacobian[:size]
    curved = values > _FLAT
    influence = jacobian @ (vectors[:, curved] / values[curved]) @ vectors[:, curved].T
    hessian = influence @ jacobian.T
    scores = _scores(problems, best) @ influence.T
    # A parameter is unbounded if ten free units along a flat direction move it noticeably.
    unbounded = ((10 * jacobian @ vectors[:, ~curved]) ** 2).sum(1) >= 0.01 * np.diag(hessian)
    unbounded |= np.linalg.norm(jacobian @ movable, axis=1) < 1e-6 * np.linalg.norm(
        jacobian, axis=1
    )
    unknown = unbounded[:, None] | unbounded[None]
    hessian, sandwich = (np.where(unknown, np.nan, each) for each in (hessian, scores.T @ scores))
    return Covariances(hessian, sandwich, bounds_held)


def std_errors(problems: Problems, maxima: Maxima) -> Points:
    """Return the Hessian errors of each row: at once where it curves down, else one by one."""
    inside, size = problems.without_bounds(), maxima.point.shape[1]
    around = maxima.point, maxima.evaluation.warm_start
    directions = _STEP * whitening_basis(inside.rough_curvature(*around))
    curvature, jacobian = inside.curvature(*around, directions)
    regular = np.isfinite(curvature).all((1, 2))
    regular[regular] = np.linalg.eigvalsh(curvature[regular])[:, 0] > _FLAT
    slopes, variances = jacobian[regular, :size], np.empty_like(maxima.point)
    variances[regular] = (np.linalg.solve(curvature[regular], slopes.mT).mT * slopes).sum(2)
    for row in np.flatnonzero(~regular):
        covariance = covariances(problems.rows([row]), take_rows(maxima, [row]))
        variances[row] = np.diag(covariance.hessian)
    return np.sqrt(variances)


def _scores(problems: Problems, best: Maxima) -> Float[np.ndarray, "blocks p"]:
    """The gradient of each period's log density, or of each block's in a long sample.

    It is the change in the whole gradient as that period is unmasked, so it needs nothing from a
    model but a likelihood that allows for missing values.
    """
    table = np.asarray(to_table(problems.data))
    most = _SCORES_A_LANE * problems.objective.model.cpu_lanes
    ends = np.unique(np.linspace(0, len(table), most + 1).round())
    gradients = []
    for chunk in np.array_split(ends, -(-len(ends) // rows_that_fit(table.nbytes))):
        masked = np.where(np.arange(len(table))[:, None] < chunk[:, None, None], table, np.nan)
        around = take_rows((best.point, best.evaluation.warm_start), np.zeros(len(chunk), int))
        gradients.append(problems._replace(tables=masked).evaluate(*around).gradient)
    return np.diff(np.concatenate(gradients), axis=0)


def identification_warnings(
    objective: Objective, best: Maxima, covariance: Covariances
) -> list[str]:
    """Name the parameters at a bound, and those that the data say little about."""
    labels, estimates = np.array(objective.labels), best.evaluation.estimates[0]
    reached = [
        f"{' and '.join(bound.parameters)}: {bound.description}"
        for bound, slack in zip(
            objective.reparameterisation.soft_bounds, best.evaluation.slack[0], strict=True
        )
        if slack < 0
    ]
    assumption = "treat these bounds as exact" if covariance.bounds_held else "ignore the bound"
    messages = (
        [f"At a bound of {'; of '.join(reached)}. Standard errors {assumption}."] if reached else []
    )
    std_error = np.sqrt(np.diag(covariance.hessian))
    slope, lower, upper = map(np.asarray, _constraint_geometry(objective, estimates))
    free_error = np.where(np.isnan(std_error), np.inf, std_error / np.maximum(slope, 1e-300))
    start = np.asarray(objective.flatten(objective.model.params))

    def approached(bound: Vector) -> np.ndarray:
        return np.abs(estimates - bound) < 0.02 * np.abs(start - bound)

    at_bound = (free_error > _LEVEL) & (approached(lower) | approached(upper))
    if at_bound.any():
        messages.append(
            f"At a bound, where standard errors do not apply: {_list(labels, at_bound)}."
        )
    correlation = covariance.hessian / np.outer(std_error, std_error) - np.eye(len(labels))
    weak = ((free_error > _WEAK) | (np.abs(correlation) > _COLLINEAR).any(1)) & ~at_bound
    if weak.any():
        messages.append(
            f"Weakly identified: {_list(labels, weak)}. The objective is nearly flat in these, "
            "alone or together. Consider fixing one, or using priors."
        )
    if (unbounded := np.isnan(std_error) & ~at_bound).any():
        messages.append(
            f"No standard error for {_list(labels, unbounded)}: held by a bound, or the objective "
            "does not curve down."
        )
    if np.isnan(np.diag(covariance.sandwich))[~np.isnan(std_error)].any():
        messages.append(
            "No sandwich standard errors: the likelihood does not allow missing values."
        )
    return messages


@jax.jit
def _constraint_geometry(objective: Objective, estimates: Vector) -> tuple:
    """The slope of each parameter in its free coordinate, and its two bounds."""
    free = objective.to_free(objective.to_model(estimates))  # type: ignore[arg-type]
    slope = abs(jax.jacfwd(objective.from_free)(free).diagonal())
    return slope, objective.from_free(free - np.inf), objective.from_free(free + np.inf)


def _list(labels: np.ndarray, chosen: np.ndarray) -> str:
    return ", ".join(labels[chosen])
