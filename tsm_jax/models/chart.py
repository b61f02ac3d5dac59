"""Coordinates in which a model is easier to search than in its own parameters."""

import dataclasses
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.equilibrium import Equilibrium

if TYPE_CHECKING:
    from tsm_jax.models.model import Model


class Edge(NamedTuple):
    """A bound of the search that is not a bound on any one parameter."""

    parameters: tuple[str, ...]
    description: str


class Located(NamedTuple):
    """The model at a point of a chart. ``slack`` is negative for each edge that it has passed.

    ``log_jacobian`` is ``log |det ∂parameters/∂nominal parameters|``. Only samplers read it.
    """

    model: "Model"
    equilibrium: Equilibrium
    slack: Float[Array, " edges"]
    log_jacobian: Float[Array, ""] | float = 0.0


@dataclasses.dataclass(frozen=True)
class Chart:
    """A point is held as a *nominal* model, some of whose parameters stand for other quantities.

    In this default chart each parameter stands for itself.
    """

    @property
    def edges(self) -> tuple[Edge, ...]:
        return ()

    def for_sampling(self) -> "Chart":
        """The chart that samplers move in. Its edges, if it has any, are part of the prior."""
        return self

    @property
    def fallback(self) -> "Chart | None":
        """The chart for samplers to use if this one has no mode."""
        return None

    def counterparts(self, nominal: Any) -> list["Model"]:
        """Other points that fit the data about as well, where a sampler looks for more modes."""
        return []

    def nominal(self, model: Any, equilibrium: Any) -> "Model":
        return model

    def locate(self, nominal: Any, warm_start: Any) -> Located:
        options = {} if warm_start is None else {"warm_start": warm_start}
        return Located(nominal, nominal.solve(**options), jnp.zeros(0))
