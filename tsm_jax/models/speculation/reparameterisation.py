"""Soft bounds for flat priors, and coordinates for samplers and for weak priors.

Under flat priors the posterior on real yields keeps rising along several ridges. Those refits
neither anticipate the bounds nor use the samplers' coordinates. Either would save steps, but on
US yields up to one refit in eight would then end on a lower local maximum.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.core.reparameterisation import Reparameterisation, SoftBound, Solved
from tsm_jax.models.speculation.economy import all_shocks, economy_of, months_of

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_SPEED_RATIO = 2.0  # The smallest ratio between neighbouring factors' 1 − f.
_OWN_SHOCK = 0.03  # The least share of a factor's shock that earlier factors do not span.
_NOISE_RATIO = 30.0  # Bounds the ratio of a signal's noise to its factor's shock, both ways.
_SUPPLY_TILT = 1.15  # Bounds the ratio of supplies at neighbouring maturities, both ways.
_OF_SUPPLY = "supply_C", "supply_shocks"


@dataclasses.dataclass(frozen=True)
class SpeculationBounds(Reparameterisation):
    factors: int
    free: tuple[str, ...]
    bounded: bool = True

    @property
    def soft_bounds(self) -> tuple[SoftBound, ...]:
        indices = range(self.factors)
        bounds = {
            "f": [
                SoftBound(
                    (f"f[{i - 1}]", f"f[{i}]"), "these factors tend to merge into a repeated root"
                )
                for i in indices[1:]
            ],
            "C": [
                SoftBound((f"C[{i},{i}]",), "that factor has almost no shock of its own")
                for i in indices[1:]
            ],
            "q": [
                SoftBound((f"q[{i}]",), f"traders' signal of that factor is all but {quality}")
                for quality in ("exact", "useless")
                for i in indices
            ],
            "lam": [
                SoftBound(("lam",), f"supply piles up in the {end} bonds")
                for end in ("shortest", "longest")
            ],
        }
        return tuple(bound for name in self._bounded for bound in bounds.get(name, []))

    def for_sampling(self) -> "SpeculationBounds":
        return YieldShockCoordinates(self.factors, self.free, self.bounded)

    def from_coordinates(self, coordinates: "Speculation", warm_start: Any) -> Solved:
        shocks, speeds = jnp.linalg.norm(coordinates.C, axis=1), 1 - coordinates.f
        # The divisors soften each bound to suit how steeply the posterior rises beyond it.
        slack = {
            "f": jnp.log(speeds[1:] / speeds[:-1] / _SPEED_RATIO) / 10,
            "C": jnp.log(jnp.diag(coordinates.C) / shocks / _OWN_SHOCK)[1:] / 50,
            "q": _within(coordinates.q / shocks, _NOISE_RATIO) / 50,
            "lam": _within(coordinates.lam[None], _SUPPLY_TILT),
        }
        chosen = jnp.concatenate([jnp.zeros(0), *(slack[n] for n in self._bounded if n in slack)])
        return super().from_coordinates(coordinates, warm_start)._replace(slack=chosen)

    @property
    def _bounded(self) -> tuple[str, ...]:
        return self.free if self.bounded else ()


@dataclasses.dataclass(frozen=True)
class YieldShockCoordinates(SpeculationBounds):
    """Quantities that the data identify separately, with the same bounds if ``bounded``.

    The impact ``S`` of all the factors' shocks stands for the Cholesky factor of ``W S S' W'``,
    where ``W`` holds the loadings of a few yields (as in Joslin, Singleton and Zhu 2011). ``q``
    stands for its ratio to each factor's shock, and ``mu`` for the whole supply's duration,
    ``μ Σ n λⁿ``.
    """

    def to_coordinates(self, model: "Speculation", equilibrium: Any) -> "Speculation":
        values = {"q": model.q / _shock_sizes(model), "mu": model.mu * _duration(model)}
        values = {name: value for name, value in values.items() if name in self.free}
        if self._moves_shocks(model):
            values |= _blocks(model, _triangular_root(_spanning(model) @ all_shocks(model)))
        return model.unchecked_replace(values)

    def from_coordinates(self, coordinates: "Speculation", warm_start: Any) -> Solved:
        model, log_jacobian = coordinates, jnp.zeros(())
        if self._moves_shocks(model):
            loadings, given = _spanning(model), all_shocks(coordinates)
            shocks = _triangular_root(jnp.linalg.solve(loadings, given))
            # Muirhead (1982), theorems 2.1.6 and 2.1.9.
            powers = np.arange(len(shocks), 0, -1)
            log_jacobian += powers @ jnp.log(jnp.diag(given) / jnp.diag(shocks))
            log_jacobian -= (len(shocks) + 1) * jnp.linalg.slogdet(loadings)[1]
            model = model.unchecked_replace(_blocks(model, shocks))
        for name, factor in {"q": _shock_sizes(model), "mu": 1 / _duration(model)}.items():
            if name in self.free:
                model = model.unchecked_replace({name: coordinates.params[name] * factor})
                log_jacobian += jnp.log(factor).sum()
        return super().from_coordinates(model, warm_start)._replace(log_jacobian=log_jacobian)

    def _moves_shocks(self, model: "Speculation") -> bool:
        """They stay if ``f`` is fixed, because ``W`` is then constant and may be singular."""
        return {"f", "C", *model.params.keys() & _OF_SUPPLY} <= set(self.free)


def _blocks(model: "Speculation", shocks: Array) -> dict[str, Array]:
    """Return the parameters that make up ``all_shocks``."""
    rates = len(model.f)
    blocks = shocks[:rates, :rates], shocks[rates:, :rates], shocks[rates:, rates:]
    return dict(zip(("C", *_OF_SUPPLY), blocks[: 1 if rates == len(shocks) else 3], strict=False))


def _shock_sizes(model: "Speculation") -> Float[Array, " factors"]:
    return jnp.linalg.norm(model.C, axis=1)


def _spanning(model: "Speculation") -> Float[Array, "factors factors"]:
    """Return ``W``, the loadings of evenly spaced yields.

    With supply, one mix of factors is nearly hidden from yields. That mix is then the last row.
    """
    loadings = economy_of(model).loadings()
    months, factors = loadings.shape
    if months < 2 * factors:
        return jnp.eye(factors)
    seen = factors - (model.supply_f is not None)
    rows = loadings[np.arange(seen, 0, -1) * months // seen - 1]
    if seen == factors:
        return rows
    minors = jnp.stack([jnp.delete(rows, index, 1) for index in range(factors)])
    hidden = jnp.linalg.det(minors) * (-1.0) ** np.arange(factors)
    return jnp.vstack([rows, hidden / jnp.linalg.norm(hidden)])


def _triangular_root(shocks: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The Cholesky factor of ``shocks shocks'``, without squaring its condition number."""
    lower = jnp.linalg.qr(shocks.T)[1].T
    return jnp.tril(lower * jnp.sign(jnp.diag(lower))[None])


def _duration(model: "Speculation") -> Float[Array, ""]:
    months = months_of(model)[1:]
    return (months * model.lam**months).sum()


def _within(ratios: Float[Array, " k"], widest: float) -> Float[Array, " 2*k"]:
    """Return each ratio's log distance above ``1/widest``, and then below ``widest``."""
    return jnp.log(widest) + jnp.concatenate([jnp.log(ratios), -jnp.log(ratios)])
