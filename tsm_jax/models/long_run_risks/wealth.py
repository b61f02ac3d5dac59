"""The price of the claim to consumption, and the discount factor (equations A.5 to A.11).

The paper's ``θ = (1 − γ)/(1 − 1/ψ)`` is infinite at ``ψ = 1`` and zero at ``γ = 1``. So the
loadings are written ``A = (1 − 1/ψ) G``, and ``θ`` cancels from every formula.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from tsm_jax.models.long_run_risks.dynamics import Dynamics, Pair

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

Scalar = Float[Array, ""]

_BRACKET = 1e-12, 40.0  # For −log κ₁.
_TOLERANCE = 1e-13
_MAX_STEPS = 100


class DiscountFactor(NamedTuple):
    """The log stochastic discount factor for one quarter.

    With ``d`` the state less its mean, ``F`` its transition matrix and a prime for next quarter,

        m' = mean + slopes · d − short_run · (σ_c η_c, σ_π η_π) − long_run · (d' − F d)

    This is equation A.9 of Bansal and Shaliastovich (2012), in deviations from the mean state.

    Attributes:
        mean: The unconditional mean of ``m``, a quarterly decimal.
        slopes: The loadings of its conditional mean on the four states.
        short_run: The prices of short-run growth and inflation risk, ``(λ_c, λ_π)``.
        long_run: The prices of the risks in the four states, ``(λ_xc, λ_xπ, λ_sc, λ_sπ)``.
    """

    mean: Scalar
    slopes: Float[Array, " 4"]
    short_run: Pair
    long_run: Float[Array, " 4"]

    @jax.jit
    def less_inflation(self, mean_inflation: Scalar) -> "DiscountFactor":
        """Return the nominal discount factor ``m − π`` (equation 12), given ``μ_π``."""
        return self._replace(
            mean=self.mean - mean_inflation,
            slopes=self.slopes - jnp.eye(4)[1],
            short_run=self.short_run + jnp.eye(2)[1],
        )


class Wealth(NamedTuple):
    """The root of equation A.8, as ``decay = −log κ₁``. Unless ``found``, ``κ₁`` is near zero."""

    decay: Scalar
    found: Bool[Array, ""]
    residual: Scalar


@jax.jit
def exposures(model: "LongRunRisks", kappa1: Scalar) -> tuple[Float[Array, " 4"], Scalar]:
    """Return ``G``, the scaled loadings of equation A.7, and the risk adjustment to growth.

    With them equation A.8 reads ``log κ₁ = log δ + (1 − 1/ψ)(μ_c + adjustment)``.
    """
    dynamics, aversion = Dynamics.of(model), 1 - model.gamma
    annuity = 1 / (1 - kappa1 * dynamics.persistence)
    level = annuity[0] * jnp.stack([1, kappa1 * model.rho_cpi * annuity[1]])
    half_square = (kappa1 * level) ** 2 / 2
    variance = aversion * half_square * annuity[2:]
    spread = kappa1 * variance * dynamics.variance_shock_std
    risks = half_square * dynamics.mean_variance
    risks += spread**2 * dynamics.shocks.cumulant_ratio(aversion * spread)
    return jnp.concatenate([level, variance]), aversion * (model.sigma_c**2 / 2 + risks.sum())


def discount_factor(model: "LongRunRisks", kappa1: Scalar) -> DiscountFactor:
    """Return the real discount factor (equation A.10)."""
    loadings, adjustment = exposures(model, kappa1)
    early = model.gamma - model.inverse_psi  # The preference for early resolution of uncertainty.
    variance_slopes = early * (1 - kappa1 * Dynamics.of(model).persistence[2:]) * loadings[2:]
    return DiscountFactor(
        jnp.log(model.delta) - model.inverse_psi * model.mu_c + early * adjustment,
        jnp.concatenate([jnp.stack([-model.inverse_psi, 0]), variance_slopes]),
        jnp.stack([model.gamma, 0]),
        early * kappa1 * loadings,
    )


def solve_wealth(model: "LongRunRisks") -> Wealth:
    """Return the smallest root ``κ₁`` of equation A.8, the one that remains as risk vanishes."""
    held = jax.lax.stop_gradient(model)
    root, residual = _safeguarded_newton(held)
    found = residual <= _TOLERANCE
    root = jnp.where(found, root, _BRACKET[1])
    decay = jax.lax.custom_root(
        lambda decay: jnp.where(found, gap(model, decay), decay - root),
        root,
        solve=lambda _, start: start,
        tangent_solve=lambda linear, right: right / linear(jnp.ones(())),
    )
    return Wealth(decay, found, residual)


def gap(model: "LongRunRisks", decay: Scalar) -> Scalar:
    """Return the right side of equation A.8 less its left side, at ``κ₁ = exp(−decay)``."""
    growth = model.mu_c + exposures(model, jnp.exp(-decay))[1]
    return decay + jnp.log(model.delta) + (1 - model.inverse_psi) * growth


def _safeguarded_newton(model: "LongRunRisks") -> tuple[Scalar, Scalar]:
    """Return the root in ``decay`` and its residual, by Newton's method within a bracket.

    The gap is both positive and rising above the root that we want, and nowhere below it. That
    tells on which side of the root a point lies.
    """
    scale = jnp.abs(jnp.log(model.delta)) + jnp.abs((1 - model.inverse_psi) * model.mu_c)

    def unfinished(state: tuple) -> Array:
        _, _, low, high, residual, steps = state
        return ~(residual <= _TOLERANCE) & (high > low * (1 + 1e-15)) & (steps < _MAX_STEPS)

    def advance(state: tuple) -> tuple:
        _, decay, low, high, _, steps = state
        value, slope = jax.jvp(lambda point: gap(model, point), (decay,), (jnp.ones(()),))
        above = (value > 0) & (slope > 0) & jnp.isfinite(value)
        low, high = jnp.where(above, low, decay), jnp.where(above, decay, high)
        newton = decay - value / slope
        usable = (slope > 0) & (newton > low) & (newton < high)
        # Dividing by a steep slope turns the gap into the error in log κ₁.
        error = jnp.abs(value) / jnp.maximum(slope, 1) / (scale + decay)
        residual = jnp.where((slope > 0) & jnp.isfinite(slope), error, jnp.inf)
        return (
            decay,
            jnp.where(usable, newton, jnp.sqrt(low * high)),
            low,
            high,
            residual,
            steps + 1,
        )

    first = jnp.maximum(-jnp.log(model.delta), 1e-3)
    start: tuple = first, first, *map(jnp.asarray, (*_BRACKET, jnp.inf)), 0
    root, *_, residual, _ = jax.lax.while_loop(unfinished, advance, start)
    return root, residual
