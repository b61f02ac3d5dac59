"""The method of moments: its weights, its standard errors and the J test (Hansen 1982).

With ``g`` the targets less the model's moments, a fit minimises ``g' W g``. Persistent yields say
little about the covariance ``S`` of their own moments, so ``S`` is simulated from the model.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float
from scipy.special import chdtrc

from tsm_jax.core import released
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.moments import sample_moments
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.inference import anchoring
from tsm_jax.inference.estimator import Estimate, Estimator, Search, registered
from tsm_jax.inference.objective import Objective, Point, Scalar
from tsm_jax.inference.optimiser import Maxima
from tsm_jax.inference.problems import Points, Problems
from tsm_jax.inference.targets import Targets
from tsm_jax.inference.uncertainty import Assessment, confirm_likelihood
from tsm_jax.runtime.executor import map_tasks, take_rows

Matrix = Float[np.ndarray, "k k"]

_SAMPLES = 1000  # The number of simulated samples behind S.
_STEP = 1e-5  # The finite-difference step, in free coordinates.
_TYPICAL_ERROR = 0.1  # Relative. It sets the criterion's scale, and not its minimum.
_SINGULAR = 1e-10  # The least eigenvalue of the moments' correlations.
_FLAT = 1e-4  # A change in the moments, in standard errors, per free unit.
_WEAK = 0.5  # A standard error in free coordinates.


class Matching(NamedTuple):
    """How well a fit matches its moments.

    Attributes:
        table: each moment's ``target``, the ``model``'s value, and the target's ``std_error``.
        criterion: ``g' W g`` at the estimate.
        j_statistic: what is left of ``g' S⁻¹ g`` once the parameters have moved to minimise it,
            to first order. That form holds for any weights. Here ``g`` is the targets less their
            mean over simulated samples, which removes the bias of a short sample's moments.
        degrees_of_freedom: the moments less the parameters that they identify.
        p_value: from the chi-squared distribution; NaN without any degree of freedom.
    """

    table: pd.DataFrame
    criterion: float
    j_statistic: float
    degrees_of_freedom: int
    p_value: float


@registered
@dataclasses.dataclass(frozen=True)
class MethodOfMoments(Estimator):
    """Two steps, of which the second takes its weights from the first estimate."""

    name = "moments"
    title = "Method of moments"
    tests = ("j_statistic", "j_rejects")

    def criterion(
        self, objective: Objective, model: Model, equilibrium: Equilibrium, data: Panel
    ) -> Scalar:
        gaps = objective.constants["targets"] - objective.matched_values(model, equilibrium, data)
        criterion = jnp.sum((objective.constants["whitening"] @ gaps) ** 2)
        return jnp.where(equilibrium.ok & model.is_valid(), -criterion / 2, jnp.nan)

    def estimate(self, objective: Objective, data: Panel, search: Search) -> Estimate:
        maxima = search(objective, None)
        first = objective.to_model(jnp.asarray(maxima.best().evaluation.estimates[0]))
        if (second := self.reweighted(objective, first, data)) is not objective:
            objective, maxima = second, search(second, maxima)
        doubts = confirm_likelihood(Problems(objective, data), maxima.best())
        assessed = _infer(objective, data, objective.constants, take_rows(maxima.best(), 0))
        return objective, maxima, assessed._replace(warnings=[*doubts, *assessed.warnings])

    def std_errors(self, problems: Problems, maxima: Maxima, level: float) -> Points:
        def one(row: int) -> np.ndarray:
            own = take_rows((problems.constants, maxima), row)
            found = _infer(problems.objective, problems.data, *own)
            statistic, p_value = found.matching.j_statistic, found.matching.p_value
            rejects = np.nan if np.isnan(p_value) else p_value < 1 - level
            return np.hstack([np.sqrt(np.diag(found.hessian)), statistic, rejects])

        return np.array(map_tasks(one, range(len(maxima.point))))

    def constants_for(self, objective: Objective, data: Panel) -> dict[str, Any]:
        """Return the sample's targets. Their weights stay as they are."""
        moments = cast(Targets, objective.targets).resolved(objective.model)
        return objective.constants | {"targets": sample_moments(moments, data)}

    def reweighted(
        self, objective: Objective, model: Model, data: Panel, weights: str | None = None
    ) -> Objective:
        """Return the objective with weights from ``S`` at this model, unless they are fixed."""
        weights = weights or cast(Targets, objective.targets).weights
        if weights not in ("diagonal", "optimal"):
            return objective
        whitening = jnp.asarray(_whitening(simulated_covariance(objective, model, data), weights))
        return dataclasses.replace(
            objective, constants=objective.constants | {"whitening": whitening}
        )


def first_constants(objective: Objective, data: Panel) -> dict[str, Any]:
    """Return the targets, and weights for the first step from the starting model."""
    targets: Any = objective.targets
    values = targets.values
    if np.isnan(values).any():
        taken = itertools.compress(targets.resolved(objective.model), np.isnan(values))
        values[np.isnan(values)] = jax.jit(sample_moments, static_argnums=0)(tuple(taken), data)
    for (name, _), value in zip(targets.moments, values, strict=True):
        if not np.isfinite(value) or (value == 0 and targets.weights == "relative"):
            cause = (
                "a relative weight cannot divide by it" if value == 0 else "too few dates give it"
            )
            raise InputError(f"The target of {name} is {value}: {cause}.")
    if isinstance(targets.weights, tuple):
        whitening = np.linalg.cholesky(targets.weights).T
    elif targets.weights == "relative":
        whitening = np.diag(1 / (_TYPICAL_ERROR * abs(values)))
    else:
        released.solve(objective.model).require_ok()
        whitening = _whitening(simulated_covariance(objective, objective.model, data), "diagonal")
    return {"targets": jnp.asarray(values), "whitening": jnp.asarray(whitening)}


def simulated_covariance(objective: Objective, model: Model, data: Panel) -> Matrix:
    """Return ``S``: the covariance of the moments over samples like the data."""
    return np.atleast_2d(np.cov(np.asarray(_simulated(objective.targets, model, data)).T))


def _infer(objective: Objective, data: Panel, constants: dict, best: Maxima) -> Assessment:
    """Return the covariances and the J test at one maximum.

    With ``G`` the Jacobian of the moments and ``A = (G'WG)⁻¹ G'W``, the covariance is ``A S A'``.
    The robust one takes ``S`` from a block bootstrap of the data, where there are data.
    """
    targets: Any = objective.targets
    moments, labels = targets.resolved(objective.model), np.array(objective.labels)
    moves = _STEP * np.vstack([np.eye(len(labels)), -np.eye(len(labels)), np.zeros(len(labels))])
    found = _around(objective, best.point + moves, best.evaluation.warm_start, data)
    (jacobian, implied), (slopes, _) = (_differences(np.asarray(each)) for each in found)
    simulated = np.asarray(_simulated(targets, objective.to_model(best.evaluation.estimates), data))
    covariance, wanted = np.atleast_2d(np.cov(simulated.T)), np.asarray(constants["targets"])
    errors, whitening = np.sqrt(np.diag(covariance)), np.asarray(constants["whitening"])

    # Directions in which no moment moves are left out, and so are the parameters that they move.
    _, sizes, directions = np.linalg.svd(np.nan_to_num(jacobian / errors[:, None]))
    moving, flat = directions[sizes > _FLAT].T, directions[sizes <= _FLAT].T
    influence = moving @ np.linalg.pinv(whitening @ np.nan_to_num(jacobian) @ moving) @ whitening
    bounds = zip(objective.reparameterisation.soft_bounds, best.evaluation.slack, strict=True)
    reached = [bound for bound, slack in bounds if slack < 0]
    held = np.isin(labels, [name for bound in reached for name in bound.parameters])
    scale = np.linalg.norm(slopes, axis=1)
    unknown = held | (np.linalg.norm(slopes @ flat, axis=1) > 0.01 * scale)
    noise = 1 + anchoring.simulation_share(moments, objective.model, targets.simulations)

    def of_estimates(spread: Matrix) -> Matrix:
        mapped = noise * slopes @ influence @ spread @ influence.T @ slopes.T
        return np.where(unknown[:, None] | unknown[None], np.nan, mapped)

    own, robust = of_estimates(covariance), np.full((len(labels),) * 2, np.nan)
    if np.isnan(targets.values).all():
        robust = of_estimates(np.atleast_2d(np.cov(_resampled(tuple(moments), data).T)))
    statistic, degrees = _j_test(wanted - simulated.mean(0), covariance, jacobian @ moving)
    table = pd.DataFrame(
        {"target": wanted, "model": implied, "std_error": errors},
        pd.Index([moment.name for moment in moments], name="moment"),
    )
    p_value = float(chdtrc(degrees, statistic)) if degrees else np.nan
    criterion = -2 * float(best.evaluation.log_likelihood)
    messages = [f"At a bound of {' and '.join(b.parameters)}: {b.description}." for b in reached]
    if (unknown & ~held).any():
        messages.append(f"These moments do not identify {', '.join(labels[unknown & ~held])}.")
    if (weak := np.sqrt(np.diag(own)) > _WEAK * scale).any():
        messages.append(f"Weakly identified by these moments: {', '.join(labels[weak])}.")
    if np.isnan(statistic):
        messages.append("There is no J test: some moments are all but functions of the others.")
    elif p_value < 0.05:
        messages.append(f"The J test rejects the model (p = {p_value:.2g}).")
    matched = Matching(table, criterion, statistic, degrees, p_value)
    return Assessment(own, robust, robust, tuple(map(str, labels[held])), {}, messages, matched)


def _j_test(gaps: np.ndarray, covariance: Matrix, jacobian: np.ndarray) -> tuple[float, int]:
    degrees = len(gaps) - jacobian.shape[1]
    if _is_singular(covariance) or not np.isfinite(jacobian).all():
        return np.nan, degrees
    whitening = _whitening(covariance, "optimal")
    basis = np.linalg.qr(whitening @ jacobian)[0]
    left = whitening @ gaps - basis @ (basis.T @ whitening @ gaps)
    return float(left @ left), degrees


def _is_singular(covariance: Matrix) -> bool:
    errors = np.sqrt(np.diag(covariance))
    usable = np.isfinite(covariance).all() and (errors > 0).all()
    return not usable or np.linalg.eigvalsh(covariance / np.outer(errors, errors))[0] < _SINGULAR


def _whitening(covariance: Matrix, kind: str) -> Matrix:
    """A matrix ``R`` with ``W = R'R``."""
    covariance = covariance if kind == "optimal" else np.diag(np.diag(covariance))
    if _is_singular(covariance):
        raise InputError(
            "Over simulated samples, one of the moments is constant, not finite, or a function of "
            "the others, so they cannot be weighted by their covariance. Drop it, or use the "
            "weights 'relative'."
        )
    return np.linalg.inv(np.linalg.cholesky(covariance))


def _differences(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The Jacobian and the value, from rows ahead, rows behind and a last row at the centre."""
    ahead, behind = np.split(values[:-1], 2)
    return (ahead - behind).T / (2 * _STEP), values[-1]


_resampled = jax.jit(anchoring.resampled, static_argnums=0)


@jax.jit(static_argnums=0)
def _simulated(targets: Targets, model: Model, data: Panel) -> Float[Array, "samples k"]:
    keys = anchoring.common_keys(1, _SAMPLES)  # Not those behind simulated moments.
    moments, equilibrium = targets.resolved(model), released.solve(model)
    return anchoring.simulated_moments(moments, model, equilibrium, data, keys)


@jax.jit
def _around(objective: Objective, points: Array, warm_start: Any, data: Panel) -> tuple:
    def one(point: Point) -> tuple[Array, Point]:
        model, equilibrium, *_ = objective.locate(point, warm_start, data)[0]
        return objective.matched_values(model, equilibrium, data), objective.flatten(model.params)

    return jax.lax.map(one, points)
