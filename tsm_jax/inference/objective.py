"""The function that estimation maximises, in unconstrained coordinates of the free parameters."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.anchors import Anchor
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.moments import Moment
from tsm_jax.core.padding import padded
from tsm_jax.core.reparameterisation import Reparameterisation, Solved
from tsm_jax.data.panel import Panel
from tsm_jax.inference import anchoring
from tsm_jax.inference.targets import Targets
from tsm_jax.priors import Prior

if TYPE_CHECKING:
    from tsm_jax.inference.estimator import Estimator

Kind = Literal["likelihood", "posterior", "moments", "regression"]
Point = Float[Array, " p"]
Scalar = Float[Array, ""]

ESTIMATORS: dict[str, "Estimator"] = {}  # By name. Each is added where it is defined.


class Evaluation(NamedTuple):
    """The by-products of evaluating the objective at one point.

    Attributes:
        warm_start: The solver's state, from which a solve at a nearby point can start.
        estimates: The free parameters in their own units, with shape (p,).
        log_likelihood: The log-likelihood of the sample.
        log_prior: The log density of the priors and anchors.
        slack: The distance inside each soft bound, which is negative past the bound.
    """

    warm_start: Any
    estimates: Point
    log_likelihood: Float[Array, ""]
    log_prior: Float[Array, ""]
    slack: Float[Array, " bounds"]


class Objective(eqx.Module):
    """The function that a fit maximises: the log-likelihood, plus the log prior for a posterior.

    No Jacobian enters, so the mode is that of the density in the parameters' own units. The methods
    use three kinds of vector, each of shape (p,) in the order of ``labels``. *Estimates* are in the
    parameters' own units. *Free coordinates* map each parameter's range onto the real line. A
    *search point* holds the free coordinates after the model's ``reparameterisation``.

    Attributes:
        model: The model, which supplies the values of the fixed parameters.
        free: The names of the estimated parameters.
        kind: ``"likelihood"``, ``"posterior"``, ``"moments"`` or ``"regression"``.
        priors: The priors in force, as (name, prior) pairs.
        reparameterisation: The change of variables in which the search runs.
        penalty_weight: The weight of the penalty for passing a soft bound, per period of data.
        anchors: The anchors in force.
        targets: The moments to match, for the kind ``"moments"``.
        constants: What the objective takes from the sample before a search. See ``constants_for``.
        gaps: With persistent errors, the only columns in which its samples have gaps, or None for
            no such promise. See ``ObservationModel.knowing``.
        held: The labels of any entries of the ``free`` parameters that keep the model's values.
    """

    model: Model
    free: tuple[str, ...] = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)
    priors: tuple[tuple[str, Prior], ...] = eqx.field(static=True)
    reparameterisation: Reparameterisation = eqx.field(static=True)
    penalty_weight: float = 70.0
    anchors: tuple[Anchor, ...] = eqx.field(static=True, default=())
    targets: Targets | None = eqx.field(static=True, default=None)
    constants: dict[str, Array] = eqx.field(default_factory=dict)
    gaps: tuple[int, ...] | None = eqx.field(static=True, default=None)
    held: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def estimator(self) -> "Estimator":
        """The object that says what is maximised, and how. Moments can have a posterior too."""
        own = ESTIMATORS[self.kind]
        return replace(ESTIMATORS["moments"], uses_priors=own.uses_priors) if self.targets else own

    @property
    def labels(self) -> list[str]:
        """The label of each estimated number, such as ``rho`` or ``C[1,0]``."""
        labels = (label for name in self.free for label in entry_labels(self.model, name))
        return [label for label in labels if label not in self.held]

    def flatten(self, params: Mapping[str, Any]) -> Point:
        """Return the estimated entries of ``params`` as one vector, in the order of ``labels``."""
        masks, xp = self._masks().items(), _arrays_for(params)
        flat = xp.concatenate([xp.asarray(params[n]).ravel()[np.flatnonzero(m)] for n, m in masks])
        return flat if xp is jnp else jax.device_put(flat)

    def unflatten(self, vector: Point) -> dict[str, Array]:
        """Return the vector as arrays by name, with zeros in the entries that are not estimated."""
        params, used, xp = {}, 0, _arrays_for(vector)
        vector = xp.asarray(vector)
        for name, mask in self._masks().items():
            positions = used + np.maximum(np.cumsum(mask) - 1, 0).reshape(mask.shape)
            params[name] = xp.where(mask, vector[positions], 0) if mask.ndim else vector[used]
            used += int(mask.sum())
        # One at a time, because JAX would sort the names.
        return params if xp is jnp else {n: jax.device_put(value) for n, value in params.items()}

    def params_at(self, estimates: Point) -> dict[str, Array]:
        """Return the free parameters by name, with these estimates and their ``held`` entries."""
        params, own = self.unflatten(estimates), self.model.params
        return params | {n: jnp.where(m, own[n], params[n]) for n, m in self.held_masks().items()}

    def free_arrays(self, free: Point) -> dict[str, Array]:
        """Return the free coordinates as arrays by name, with those of the ``held`` entries."""
        arrays, declared = self.unflatten(free), self.model.declarations()
        for name, held in self.held_masks().items():
            own = declared[name].constraint.to_free(self.model.params[name])
            # An entry may be held on its bound, where it has no coordinate.
            arrays[name] = jnp.where(held & jnp.isfinite(own), own, arrays[name])
        return arrays

    def to_model(self, estimates: Point) -> Model:
        """Return the model with these estimates, without checking them against the constraints."""
        return self.model.unchecked_replace(self.params_at(estimates))

    def to_free(self, model: Model) -> Point:
        """Return the model's free parameters as a vector of unconstrained coordinates."""
        declared = model.declarations()
        return self.flatten({n: declared[n].constraint.to_free(model.params[n]) for n in self.free})

    def from_free(self, free: Point) -> Point:
        """Return the estimates, in their own units, that ``to_free`` maps to ``free``."""
        declared, params = self.model.declarations(), self.free_arrays(free)
        return self.flatten({n: declared[n].constraint.from_free(v) for n, v in params.items()})

    def log_prior(self, model: Model) -> Float[Array, ""]:
        """Return the sum of the log densities of ``priors``, which leaves out the anchors."""
        masks = self._masks()
        densities = (prior.of_entries(model.params[n], masks[n]) for n, prior in self.priors)
        return sum(densities, jnp.zeros(()))

    def constants_for(self, data: Panel) -> dict[str, Array]:
        """Return the anchors' centres and scales, or the target moments, measured on this sample.

        The result has the form of ``constants``. This works under ``jit`` and ``vmap``.
        """
        return self.estimator.constants_for(self, data)

    def anchored_values(self, model: Model, equilibrium: Equilibrium, data: Panel) -> Array:
        """Return what the solved model implies for each anchor."""
        moments = [anchor.moment(model.named_moments) for anchor in self.anchors]
        return anchoring.implied_moments(moments, model, equilibrium, data)

    def matched_values(self, model: Model, equilibrium: Equilibrium, data: Panel) -> Array:
        """Return what the solved model implies for each of the ``targets``."""
        targets = cast(Targets, self.targets)
        moments = targets.resolved(model)
        return anchoring.implied_moments(moments, model, equilibrium, data, targets.simulations)

    def log_likelihood(self, model: Model, equilibrium: Equilibrium, data: Panel) -> Scalar:
        """Return the log-likelihood or, when moments are matched, the criterion ``−g'Wg/2``.

        Here ``g`` is the targets less the model's moments, and ``W`` is the weighting matrix. A
        model estimated by regressions has no likelihood, and gives zero at every valid point.
        """
        return self.estimator.criterion(self, model, equilibrium, data)

    def padded(self, data: Panel) -> Panel:
        """Return the data with empty dates at the end, if those cannot change the objective."""
        own, ours = self.model.named_moments, released.keeps_our_solution(self.model)
        moments = (anchor.moment(own) for anchor in self.anchors)
        # A user's function of a sample might not skip them.
        of_sample = (each for each in moments if isinstance(each, Moment) and each.of_sample)
        if self.targets or any(not (ours and each in own) for each in of_sample):
            return data
        return padded(self.model, data)

    def enter(self, estimates: Point) -> tuple[Point, Any]:
        """Return the search point and the warm start of these values, from a cold solve."""
        point, equilibrium = self.solve_at(estimates)
        return point, equilibrium.warm_start

    def solve_at(self, estimates: Point) -> tuple[Point, Equilibrium]:
        """Return the search point and the equilibrium of these estimates, solved from scratch."""
        model = self.to_model(estimates)
        equilibrium = released.solve(model)
        coordinates = self.reparameterisation.to_coordinates(model, equilibrium)
        return self.to_free(coordinates), equilibrium

    def locate(self, point: Point, warm_start: Any, data: Panel) -> tuple[Solved, Scalar, Scalar]:
        """Solve the model at a search point, and compute all of the objective but the likelihood.

        Returns:
            The solved model, the log density of its priors and anchors, and the penalty for passing
            soft bounds, which is zero or negative.
        """
        coordinates = self.to_model(self.from_free(point))
        solved = released.from_coordinates(self.reparameterisation, coordinates, warm_start)
        log_prior = self.log_prior(solved.model)
        if self.estimator.uses_priors:
            log_prior += solved.equilibrium.log_prior
        if self.anchors:
            values = self.anchored_values(solved.model, solved.equilibrium, data)
            log_prior += anchoring.log_density(
                self.anchors, self.constants["anchor_scales"], values
            )
        excess = jnp.sum(jnp.minimum(solved.slack, 0) ** 2)
        return solved, log_prior, -self.penalty_weight * data.periods * excess / 2

    def evaluate(self, point: Point, warm_start: Any, data: Panel) -> tuple[Scalar, Evaluation]:
        """Return the objective at a search point, and the by-products of computing it.

        The value is not finite if the point is invalid.
        """
        (model, equilibrium, slack, _), log_prior, rest = self.locate(point, warm_start, data)
        log_likelihood = self.log_likelihood(model, equilibrium, data)
        estimates = self.flatten(model.params)
        found = Evaluation(equilibrium.warm_start, estimates, log_likelihood, log_prior, slack)
        return log_likelihood + log_prior + rest, found

    def held_masks(self) -> dict[str, np.ndarray]:
        """Return a boolean array for each parameter with ``held`` entries, which marks them."""
        shapes = {name: self.model.params[name].shape for name in map(name_of_entry, self.held)}
        return {
            name: np.reshape([_label(name, at) in self.held for at in np.ndindex(shape)], shape)
            for name, shape in shapes.items()
        }

    def _masks(self) -> dict[str, np.ndarray]:
        declared, params = self.model.declarations(), self.model.params
        masks = {n: declared[n].constraint.estimated(params[n].shape) for n in self.free}
        return masks | {name: masks[name] & ~held for name, held in self.held_masks().items()}


def entry_labels(model: Model, name: str) -> list[str]:
    """Return the label of each entry of a parameter that its constraint lets a fit estimate."""
    mask = model.declarations()[name].constraint.estimated(model.params[name].shape)
    return [_label(name, index) for index in np.ndindex(mask.shape) if mask[index]]


def name_of_entry(label: str) -> str:
    """Return the parameter to which a label such as ``C[1,0]`` belongs."""
    return label.partition("[")[0]


def _label(name: str, index: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _arrays_for(values: Any) -> Any:
    """NumPy outside ``jit``, where JAX would compile a program for every small operation."""
    return jnp if any(isinstance(v, jax.core.Tracer) for v in jax.tree.leaves(values)) else np
