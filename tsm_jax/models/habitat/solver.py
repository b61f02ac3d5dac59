"""The two equilibrium conditions of the preferred-habitat model.

With state ``s = (r, β)``, ``K = diag(κ_r, κ_β)``, covariance ``Σ``, demand slope
``w(τ) = aα exp(−δτ)``, demand loading ``θ(τ)`` and ``log P = −A(τ)'s − C(τ)``:

    A' = e₁ − (K − M) A,      M = ∫₀ᵀ [θ(τ) e₂ − w(τ) A(τ)] A(τ)' dτ Σ
    C' = A'z − ½ A'ΣA,        z = K s̄ − Σ ∫₀ᵀ w(τ) C(τ) A(τ) dτ

These follow from the first-order conditions of Vayanos and Vila (2021), and correct the signs and
limits in Appendix I of Kaminska and Zinna (2014).
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from tsm_jax.models.habitat.integrals import demand_integrals, intercept_integrals
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.continuation import PathEnd, follow_path
from tsm_jax.numerics.linalg import matmul, solve, solve_with_determinant

if TYPE_CHECKING:
    from tsm_jax.models.habitat.model import Habitat

Matrix = Float[Array, "2 2"]
Conditions = Callable[["Habitat", Matrix], tuple[Matrix, Array]]  # The next M, and a by-product.

_NEWTON_STEPS = 12
_TYPICAL_SPEED = 0.2  # A typical mean reversion, per year, which sets the units of M.


class Dynamics(NamedTuple):
    """The trace and determinant of ``G = K − M``, and the ``basis`` for which ``A = basis u``."""

    trace: Float[Array, ""]
    determinant: Float[Array, ""]
    basis: Matrix


def dynamics(model: "Habitat", risk_matrix: Matrix) -> Dynamics:
    (a, b), (c, d) = jnp.diag(model.mean_reversion) - risk_matrix
    return Dynamics(a + d, a * d - b * c, jnp.array([[1, a], [0, c]]))


class Exposures(NamedTuple):
    """Integrals of ``u`` at a given ``M``. They do not depend on ``Σ`` or risk aversion."""

    basis: Matrix
    timed: Float[Array, " 2"]  # ∫ τ exp(−δτ) u
    demand: Float[Array, " 2"]  # ∫ θ u, over aα or aθ
    squared: Matrix  # ∫ exp(−δτ) u u'


def exposures(model: "Habitat", risk_matrix: Matrix) -> Exposures:
    trace, determinant, basis = dynamics(model, risk_matrix)
    integrals = demand_integrals(trace, determinant, model.delta, model.max_maturity)
    demand = integrals[0]
    if model.delta_theta is not None:
        faster = demand_integrals(trace, determinant, model.delta_theta, model.max_maturity)
        demand = integrals[1] - faster[1]
    return Exposures(basis, integrals[0], demand, integrals[2:])


def implied_risk_matrix(model: "Habitat", exposures: Exposures) -> Matrix:
    """Return the right-hand side of the fixed-point equation for ``M``."""
    basis, _, demand, squared = exposures
    demand *= model.a_alpha if model.a_theta is None else model.a_theta
    holdings = jnp.stack([jnp.zeros(2), demand]) - model.a_alpha * matmul(basis, squared)
    return matmul(holdings, matmul(basis.T, model.covariance))


def polish(
    update: Callable[[Matrix], Matrix], start: Matrix, tolerance: float = 1e-8
) -> FixedPoint:
    """Return the fixed point that Newton's method finds from a nearby start.

    The solver takes one more step after meeting the tolerance, which roughly squares the error.
    """
    return fixed_point(
        update, start, acceleration="newton", tolerance=tolerance, max_steps=_NEWTON_STEPS
    )


def polish_with_by_product(
    conditions: Conditions, model: "Habitat", start: Matrix
) -> tuple[FixedPoint, Array]:
    """Return ``polish`` of the first result of ``conditions``, and its second at the fixed point.

    The derivatives of both come from one linearisation. Those of ``polish`` and a further call
    would take three, and the integrals are most of a search's time to compile and to run.
    """
    held = jax.lax.stop_gradient(model)
    root = polish(lambda matrix: conditions(held, matrix)[0], jax.lax.stop_gradient(start))
    value, by_product = _at_root(model, root.value, conditions=conditions)
    return dataclasses.replace(root, value=value), by_product


@eqx.filter_custom_jvp
def _at_root(model: "Habitat", root: Matrix, *, conditions: Conditions) -> tuple[Matrix, Array]:
    return root, conditions(model, root)[1]


@_at_root.def_jvp
def _move_root(primals: tuple, tangents: tuple, *, conditions: Conditions) -> tuple:
    """Solve ``(I − ∂next/∂M) dM = d next``."""
    root, change = _at_root(*primals, conditions=conditions)[0], tangents[0]
    moves = jax.tree.map(lambda _, tangent: tangent is not None, primals[0], change)
    moving, fixed = eqx.partition(primals[0], moves)
    (_, by_product), linear = jax.linearize(
        lambda moving, matrix: conditions(eqx.combine(moving, fixed), matrix), moving, root
    )
    still, unit = jax.tree.map(jnp.zeros_like, moving), jnp.eye(4)
    feedback, slopes = jax.vmap(linear, (None, 0))(still, unit.reshape(4, 2, 2))
    push, direct = linear(change, jnp.zeros((2, 2)))
    response = solve_with_determinant(unit - feedback.reshape(4, 4).T, unit)[0] @ push.ravel()
    return (root, by_product), (response.reshape(2, 2), direct + slopes @ response)


def start_from_risk_neutrality(model: "Habitat") -> tuple[Matrix, Bool[Array, ""]]:
    """Return where the path of ``M`` ends, and whether it arrived."""
    model = jax.lax.stop_gradient(model)
    ratio = jnp.where(model.sigma_beta > 0, model.sigma_beta / model.sigma_r, 1)
    return follow_from_risk_neutrality(
        lambda matrix: implied_risk_matrix(model, exposures(model, matrix)),
        jnp.array([[1, ratio], [1 / ratio, 1]]),
    )[:2]


def follow_from_risk_neutrality(
    implied: Callable[[Array], Array], ratios: Float[Array, "n n"]
) -> PathEnd:
    """Follow ``M = implied(M)`` as risk aversion, which scales ``implied``, rises from zero.

    ``ratios[i, j]`` is the volatility of state ``j`` over that of state ``i``.
    """
    unit = _TYPICAL_SPEED * ratios
    # Both M and risk aversion are followed on a scale that is linear at first, then logarithmic.
    strength = jnp.abs(implied(jnp.zeros_like(unit)) / unit).max() + 1

    def matrix(x: Array) -> Array:
        return jnp.sinh(x).reshape(unit.shape) * unit

    def update(x: Array, log_aversion: ArrayLike) -> Array:
        gap = jnp.expm1(log_aversion) / strength * implied(matrix(x)) - matrix(x)
        return x + (gap / unit).ravel()

    end = follow_path(update, jnp.zeros(unit.size), jnp.log1p(strength))
    return end._replace(value=matrix(end.value))


def risk_neutral_drift(model: "Habitat", risk_matrix: Matrix) -> Float[Array, " 2"]:
    """Return ``z``, which solves a linear equation once ``M`` is known."""
    matrix, offset = drift_equation(model, risk_matrix)
    return solve(matrix, model.mean_reversion * model.state_mean + offset)


def drift_equation(model: "Habitat", risk_matrix: Matrix) -> tuple[Matrix, Float[Array, " 2"]]:
    """Return the terms of ``matrix z = K s̄ + offset``. Neither depends on ``s̄``."""
    trace, determinant, basis = dynamics(model, risk_matrix)
    integrals = intercept_integrals(trace, determinant, model.delta, model.max_maturity)
    exposure = model.a_alpha * matmul(model.covariance, basis)
    variance = matmul(basis.T, matmul(model.covariance, basis))
    convexity = matmul(integrals[1:].reshape(4, 2).T, variance.reshape(4, 1)) / 2
    matrix = jnp.eye(2) + matmul(exposure, matmul(integrals[0].T, basis.T))
    return matrix, matmul(exposure, convexity)[:, 0]
