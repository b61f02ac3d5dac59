"""The quantities that can be profiled: parameters, moments, and functions of the equilibrium."""

import dataclasses
import re
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from tsm_jax.constraints import Constraint
from tsm_jax.core import released
from tsm_jax.core.anchors import Anchor
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.moments import AnyMoment, Moment, YieldMoment, moment_named
from tsm_jax.data.calendar import Frequency
from tsm_jax.data.maturities import in_years
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference import bounds
from tsm_jax.inference.objective import name_of_entry

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit

_INDEXED = re.compile(r"(\w+)(?:\[(.+)\])?")


class Quantity(NamedTuple):
    """A number that a model implies.

    For a parameter, ``moment`` gives its free coordinate, so that a grid stays inside its range.
    """

    name: str
    moment: AnyMoment
    entry: "_Entry | None" = None

    def to_values(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates if self.entry is None else self.entry.apply("from_free", coordinates)

    def to_coordinates(self, values: np.ndarray) -> np.ndarray:
        return values if self.entry is None else self.entry.apply("to_free", values)


def quantity_named(fit: "Fit", of: Any) -> Quantity:
    """Return the quantity that ``Fit.profile`` was asked for."""
    if isinstance(of, Moment | YieldMoment) or callable(of):
        return Quantity(Anchor(of).name, Anchor(of).moment())
    if not isinstance(of, str):
        raise InputError(f"A profile is of a name or a function of the equilibrium, not {of!r}.")
    model, objective, name = fit.model, fit.objective_function, "".join(of.split())
    base, index = match.groups() if (match := _INDEXED.fullmatch(name)) else ("", None)
    if base in model.params:
        return _parameter(fit, name, base, index)
    if (combination := bounds.combinations(objective).get(of)) is not None:
        return Quantity(of, Moment(of, _OfModel(combination)))
    own = [moment.name for moment in model.named_moments]
    if of in own or "(" in name:
        return Quantity(of, moment_named(of, model.named_moments))
    years = in_years(index) if index else fit.data.maturities
    figures = _figures(model, years, fit.data.frequency)
    if base not in figures:
        raise unknown_name("quantity", of, [*objective.labels, *figures, *own, "mean(5y)"])
    if figures[base].size != 1:
        raise InputError(f"{of} is not one number. Name one maturity, as in {base}[5y].")
    return Quantity(name, Moment(name, _Figure(base, years, fit.data.frequency)))


def _parameter(fit: "Fit", label: str, name: str, index: str | None) -> Quantity:
    if name not in fit.free:
        raise InputError(f"{name} is fixed in this fit. To profile it, fit again with it free.")
    if label not in (labels := fit.objective_function.labels):
        raise unknown_name("estimate", label, [n for n in labels if name_of_entry(n) == name])
    place = tuple(map(int, index.split(","))) if index else ()
    constraint = fit.model.declarations()[name].constraint
    entry = _Entry(constraint, fit.model.params[name].shape, place)
    return Quantity(label, Moment(label, _OfModel(_FreeCoordinate(name, place))), entry)


def _figures(model: Model, years: tuple[float, ...], frequency: Frequency) -> dict[str, Any]:
    """The shapes of the entries of ``describe``; none for a model that has no such figures."""
    try:
        return eqx.filter_eval_shape(lambda m: released.solve(m).describe(years, frequency), model)
    except NotImplementedError:
        return {}


class _Entry(NamedTuple):
    """One entry of a parameter. A constraint can treat the entries of an array differently."""

    constraint: Constraint
    shape: tuple[int, ...]
    place: tuple[int, ...]

    def apply(self, method: str, values: np.ndarray) -> np.ndarray:
        def one(value: Array) -> Array:
            return getattr(self.constraint, method)(jnp.full(self.shape, value))[self.place]

        return np.asarray(jax.vmap(one)(jnp.asarray(values, float)))


# These compare by value, so that a second profile of the same quantity does not compile again.
@dataclasses.dataclass(frozen=True)
class _FreeCoordinate:
    name: str
    place: tuple[int, ...]

    def __call__(self, model: Model) -> Array:
        constraint = model.declarations()[self.name].constraint
        return constraint.to_free(model.params[self.name])[self.place]


@dataclasses.dataclass(frozen=True)
class _OfModel:
    function: Any

    def __call__(self, equilibrium: Equilibrium) -> Array:
        leaves = jax.tree.leaves(equilibrium, is_leaf=lambda node: isinstance(node, Model))
        if not (models := [leaf for leaf in leaves if isinstance(leaf, Model)]):
            raise InputError("To profile a parameter, keep the model in the equilibrium's model.")
        return self.function(getattr(equilibrium, "model", models[0]))


@dataclasses.dataclass(frozen=True)
class _Figure:
    name: str
    years: tuple[float, ...]
    frequency: Frequency

    def __call__(self, equilibrium: Equilibrium) -> Array:
        return equilibrium.describe(self.years, self.frequency)[self.name]
