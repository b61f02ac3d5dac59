"""Coordinates in which a model is easier to search or sample than in its own parameters."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.core.equilibrium import Equilibrium

if TYPE_CHECKING:
    from tsm_jax.core.model import Model


class SoftBound(NamedTuple):
    """A limit on where a search may go, enforced by a smooth penalty.

    Attributes:
        parameters: the labels of the estimates that it restrains, such as ``"C[1,1]"``. They get
            no standard errors when it is reached.
        description: what it means to reach it, for the warning.
        identified: what the data still identify there, as pairs of a name and a JAX function from
            the model to a number. A fit reports their values and standard errors.
    """

    parameters: tuple[str, ...]
    description: str
    identified: tuple[tuple[str, Callable[[Any], Any]], ...] = ()


class Solved(NamedTuple):
    """The model and its equilibrium at given coordinates.

    Attributes:
        slack: the room left before each soft bound, negative past it. The penalty is a multiple
            of its square, so a smaller scale makes a softer bound.
        log_jacobian: ``log |det ∂parameters/∂coordinates|``, which only samplers read.
    """

    model: "Model"
    equilibrium: Equilibrium
    slack: Float[Array, " bounds"]
    log_jacobian: Float[Array, ""] | float = 0.0


@dataclasses.dataclass(frozen=True)
class Reparameterisation:
    """A change of variables, with optional soft bounds. This base class changes nothing.

    The coordinates are held in a copy of the model whose parameters stand for other quantities.
    Each still obeys the constraint of the parameter whose place it takes. Subclasses are frozen
    dataclasses.
    """

    @property
    def soft_bounds(self) -> tuple[SoftBound, ...]:
        """The bounds, in the order of ``Solved.slack``."""
        return ()

    def to_coordinates(self, model: Any, equilibrium: Any) -> "Model":
        """Return the coordinates of a solved model."""
        return model

    def from_coordinates(self, coordinates: Any, warm_start: Any) -> Solved:
        """Return the model at these coordinates, solved from ``warm_start`` unless that is None."""
        options = {} if warm_start is None else {"warm_start": warm_start}
        return Solved(coordinates, coordinates.solve(**options), jnp.zeros(0))

    def for_sampling(self) -> "Reparameterisation":
        """Return the coordinates that samplers move in. Their soft bounds are part of the prior."""
        return self

    @property
    def fallback(self) -> "Reparameterisation | None":
        """The coordinates for samplers to use if the posterior has no mode in these."""
        return None

    @property
    def guarded(self) -> "Reparameterisation | None":
        """The same coordinates, whose bounds also keep to the equilibrium that ``solve`` chooses.

        They may be dear to compute, so only a refit that ends on another one is repeated in these.
        """
        return None

    def other_modes(self, coordinates: Any) -> list["Model"]:
        """Return coordinates that fit about as well, where a sampler looks for more modes."""
        return []
