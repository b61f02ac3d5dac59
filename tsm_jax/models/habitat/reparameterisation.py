"""Search coordinates that straighten the habitat likelihood.

Yields identify the demand factor's effect, ``Ā β``, far better than ``β``; here ``Ā`` is an
average of the demand loading ``A_β(τ)/τ``. And real data lead to where the equilibrium, as a
function of the parameters, is nearly vertical or folds back. So the search moves in ``Ā σ_β`` and
``Ā (β̄ − r̄)``, and solves for the parameters along with ``M``. There a fold is an ordinary point.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.core.reparameterisation import Reparameterisation, SoftBound, Solved
from tsm_jax.models.habitat import solver
from tsm_jax.models.habitat.canonical import CanonicalCoordinates
from tsm_jax.models.habitat.equilibrium import HabitatEquilibrium, from_root
from tsm_jax.numerics.linalg import matmul

if TYPE_CHECKING:
    from tsm_jax.models.habitat.model import Habitat

_PROBE = 1e-3
_FINE_PROBE = 1e-6
_SMALLEST_ELASTICITY = 0.01
_SMALLEST_LOADING = 1e-3
_LOOKS_BACK = [-0.2 * step for step in range(1, 16)]  # Along the curve of roots, in log Ā σ_β.
_FOLD = (
    "the equilibrium is about to fold back, so that slightly more risk would make it jump or vanish"
)
_INELASTIC = (
    "the likelihood keeps rising as demand becomes inelastic (fix a_alpha, or use the posterior "
    "mode)"
)
_DEMAND_RISK = ("a_alpha × sigma_beta", lambda model: model.a_alpha * model.sigma_beta)
_MEAN_DEMAND = (
    "a_alpha × (beta_bar − r_bar)",
    lambda model: model.a_alpha * (model.beta_bar - model.r_bar),
)


@dataclasses.dataclass(frozen=True)
class LoadingCoordinates(Reparameterisation):
    """Search coordinates in which the parameter named by ``scaled`` is multiplied by ``Ā``.

    The elasticity of that parameter with respect to its product with ``Ā`` is zero at a fold. It is
    negative on the branch beyond the fold, which is not the equilibrium. One soft bound keeps a
    search short of the fold. If ``has_ridge``, another stops it from following ``aα → 0``,
    ``σ_β → ∞`` for ever.

    The curve of solutions can bend back and then forward again, like an S. On its last part the
    elasticity is positive again, but a lower solution may remain, and ``solve`` chooses that one.
    If ``looks_back``, the fold's bound also covers the average elasticity from each of several
    earlier points on the curve, which is negative exactly in that case.

    A sampler needs neither bound. Its density includes the elasticity, and so vanishes at a fold.
    """

    scaled: str
    scales_mean: bool
    has_ridge: bool
    canonical: bool = False  # Whether samplers can use ``CanonicalCoordinates`` instead.
    sampling: bool = False
    looks_back: bool = False

    @property
    def soft_bounds(self) -> tuple[SoftBound, ...]:
        names = ("a_alpha", "sigma_beta")
        inelastic = SoftBound(names, _INELASTIC, (_DEMAND_RISK,))
        if self.scales_mean:
            inelastic = SoftBound((*names, "beta_bar"), _INELASTIC, (_DEMAND_RISK, _MEAN_DEMAND))
        bounds = (SoftBound(names, _FOLD), inelastic)
        return () if self.sampling else bounds[: 1 + self.has_ridge]

    @property
    def anticipates_bounds(self) -> bool:
        return not self.looks_back

    def for_sampling(self) -> Reparameterisation:
        regular = dataclasses.replace(self, sampling=True)
        return CanonicalCoordinates(self.scales_mean, regular) if self.canonical else regular

    @property
    def guarded(self) -> Reparameterisation:
        return dataclasses.replace(self, looks_back=True)

    def to_coordinates(self, model: "Habitat", equilibrium: HabitatEquilibrium) -> "Habitat":
        loading = _average_loading(model, solver.exposures(model, equilibrium.risk_matrix))
        return self._rescaled(model, loading)

    def from_coordinates(self, coordinates: "Habitat", warm_start: Float[Array, "2 2"]) -> Solved:
        def solve(stretch: Array, warm_start: Array = warm_start) -> tuple:
            start = coordinates.unchecked_replace(
                {self.scaled: coordinates.params[self.scaled] * stretch}
            )

            return solver.polish_with_by_product(self._conditions, start, warm_start)

        probe = _FINE_PROBE if self.sampling else _PROBE
        roots, loadings = jax.vmap(solve)(jnp.exp(jnp.array([0, probe])))
        model = self._rescaled(coordinates, 1 / loadings[0])
        equilibrium = from_root(model, jax.tree.map(lambda leaf: leaf[0], roots), roots.ok[1])
        elasticity = 1 - jnp.log(loadings[1] / loadings[0]) / probe
        if self.sampling:
            # The Jacobian is triangular, because Ā does not depend on β̄.
            volume = jnp.maximum(elasticity, 0) / loadings[0] ** (1 + self.scales_mean)
            return Solved(model, equilibrium, jnp.zeros(0), jnp.log(volume))
        room = elasticity - _SMALLEST_ELASTICITY
        if self.looks_back:
            room = _room_behind(solve, roots.value[0], loadings[0], room)
        # The likelihood is almost level along the ridge, so that bound is made soft.
        slack = [room, jnp.log(loadings[0] / _SMALLEST_LOADING) / 100]
        return Solved(model, equilibrium, jnp.stack(slack[: len(self.soft_bounds)]))

    def _conditions(self, coordinates: "Habitat", risk_matrix: Array) -> tuple[Array, Array]:
        """Return the ``M`` that this one implies, and ``Ā``."""
        exposures = solver.exposures(coordinates, risk_matrix)
        loading = _average_loading(coordinates, exposures)
        return solver.implied_risk_matrix(
            self._rescaled(coordinates, 1 / loading), exposures
        ), loading

    def _rescaled(self, model: "Habitat", factor: Float[Array, ""]) -> "Habitat":
        changes = {self.scaled: model.params[self.scaled] * factor}
        if self.scales_mean:
            centre = model.r_bar if model.a_theta is None else 0
            changes["beta_bar"] = centre + (model.beta_bar - centre) * factor
        return model.unchecked_replace(changes)


def _room_behind(solve: Callable, risk_matrix: Array, loading: Array, room: Array) -> Array:
    """Return the smallest slack, now or at earlier points on the curve of solutions.

    If some are negative it returns minus their Euclidean norm, so that the penalty stays smooth.
    """

    def look(start: Array, distance: Array) -> tuple[Array, Array]:
        root, earlier = solve(jnp.exp(distance), jax.lax.stop_gradient(start))
        elasticity = 1 - jnp.log(earlier / loading) / distance
        return root.value, jnp.where(root.ok, elasticity - _SMALLEST_ELASTICITY, jnp.nan)

    rooms = jnp.append(jax.lax.scan(look, risk_matrix, jnp.array(_LOOKS_BACK))[1], room)
    squares = jnp.sum(jnp.minimum(rooms, 0) ** 2)
    return jnp.where(squares > 0, -jnp.sqrt(jnp.where(squares > 0, squares, 1)), rooms.min())


def _average_loading(model: "Habitat", exposures: solver.Exposures) -> Float[Array, ""]:
    """Return ``Ā``: ``∫ τ exp(−δτ) A_β dτ``, divided by a number near ``∫ τ² exp(−δτ) dτ``."""
    integral = matmul(exposures.basis, exposures.timed[:, None])[1, 0]
    return integral * (3 / model.max_maturity**3 + model.delta**3 / 2)
