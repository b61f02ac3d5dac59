"""The change in bond prices that an announced path of holdings and short rates causes.

Let ``H(t, τ)`` be official holdings, ``g(t)`` the change in the short rate, and ``c(t, τ)`` the
fall in a bond's log price. Nothing here is random, so the exposures ``A(τ)`` are unchanged, and

    ∂c/∂τ − ∂c/∂t = g(t) + A(τ)' l(t),      c(t, 0) = 0
    l(t) = −Σ [a Σ_τ H(t, τ) A(τ) + ∫₀ᵀ w(τ) c(t, τ) A(τ) dτ]

Here ``l`` is the change in the factors' risk premia. The equations are solved backwards from the
plan's end, on one grid for time and maturity. The error falls with the step's square.
"""

import math
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from tsm_jax.balance_sheet.plan import Plan
from tsm_jax.models.habitat.curves import HabitatCurves
from tsm_jax.models.habitat.exposures import flow
from tsm_jax.numerics.linalg import affine_path, solve_with_determinant


class Paths(NamedTuple):
    """A plan month by month, with a first axis for what each announcement adds."""

    holdings: Float[Array, "news months lives"]  # By whole months to maturity, from one.
    short_rate: Float[Array, "news months"]
    known: Bool[Array, "news months"]

    @classmethod
    @eqx.filter_jit
    def of(cls, plan: Plan, horizon: int) -> Self:
        dates, months = np.array(plan.announcements), max(plan.end, horizon + 1)
        news, lives = jnp.searchsorted(dates, plan.announced), 12 * plan.maturity
        shorter = jnp.floor(jax.lax.stop_gradient(lives) + 1e-3).astype(int)
        shorter = jnp.maximum(shorter, lives > 0)  # Zero is the place of guidance.
        share = jnp.where(lives > 0, lives - shorter, 0)
        trades = jnp.zeros((months, len(dates), math.ceil(12 * plan.longest) + 2))
        trades = trades.at[plan.month, news, shorter].add((1 - share) * plan.amount)
        trades = trades.at[plan.month, news, shorter + 1].add(share * plan.amount)

        def age(held: Array, bought: Array) -> tuple[Array, Array]:
            return (jnp.pad(held[:, 1:], ((0, 0), (0, 1))) + bought,) * 2

        holdings = jax.lax.scan(age, jnp.zeros_like(trades[0, :, 1:]), trades[..., 1:])[1]
        known = jnp.asarray(np.arange(months) >= dates[:, None])
        return cls(holdings.swapaxes(0, 1), trades[..., 0].T, known)

    def expected(self, years: Float[np.ndarray, " m"], horizon: int) -> Float[Array, "horizon m"]:
        """Return the integral of the change in the short rate over each maturity."""
        months = np.arange(self.short_rate.shape[1] + 1)

        def one(rates: Array) -> Array:
            total = jnp.append(0, jnp.cumsum(rates)) / 12
            ends = jnp.interp(months[: horizon + 1, None] + 12 * years, months, total)
            return ends - total[: horizon + 1, None]

        return (jax.vmap(one)(self.short_rate) * self.known[:, : horizon + 1, None]).sum(0)


def price_falls(
    equilibrium: HabitatCurves,
    paths: Paths,
    years: Float[np.ndarray, " m"],
    horizon: int,
    steps: int,
    demanded: float,
) -> Float[Array, "2 horizon m"]:
    """Return ``c`` in months 0 to ``horizon``: from the trades if ``a`` is 1, and from guidance.

    There are ``steps`` in a month. ``demanded`` must not be less than the model's ``max_maturity``.
    """
    model, step, lives = equilibrium.model, 1 / (12 * steps), paths.holdings.shape[2]
    size = steps * max(math.ceil(12 * max(demanded, years.max())), lives)
    start = jnp.zeros(len(equilibrium.risk_matrix))
    halves = affine_path(*flow(equilibrium.pricing_reversion, step / 2), start, 2 * size)
    grid, exposure, midway = step * np.arange(1, size + 1), halves[2::2], halves[1::2]
    # Each point's share of a step, where the last maturity that is demanded may fall between two.
    past = jnp.clip((model.max_maturity - grid) / step, -1, 1)
    weights = step * (0.5 + past - past * jnp.abs(past) / 2) * model.demand_slope(grid)
    demand = jnp.where(weights[:, None] > 0, weights[:, None] * exposure, 0).T
    # The weight of a step's earlier end is a half, as in the trapezium rule, if demand is
    # inelastic. It nears one if investors respond within a step, where that rule would oscillate.
    identity, absorbed = jnp.eye(len(start)), step * demand @ midway
    stiffness = absorbed @ model.covariance
    early = solve_with_determinant(6 * identity + stiffness, 3 * identity + stiffness)[0]
    feedback = identity + model.covariance @ early @ absorbed
    to_premia = -solve_with_determinant(feedback, model.covariance)[0]

    def step_back(later: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
        removed, short_rate = now
        aged = jnp.append(0, later[:-1]) + step * short_rate
        bought = demand @ later + early @ (demand @ (aged - later))
        return aged + step * midway @ (to_premia @ (removed + bought)), None

    def month_back(falls: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
        falls = jax.lax.scan(step_back, falls, (now[0], jnp.full(steps, now[1])))[0]
        return falls, jnp.interp(years, np.append(0, grid), jnp.append(0, falls))

    def solve(removed: Array, short_rate: Array) -> Array:
        inputs = removed, short_rate
        return jax.lax.scan(month_back, jnp.zeros(size), inputs, reverse=True)[1][: horizon + 1]

    # A month's last step comes first, and in it the bonds have the least time left.
    held = halves[:-1:2] + (exposure - halves[:-1:2]) @ early.T
    removed = jnp.tensordot(paths.holdings, held[: lives * steps].reshape(lives, steps, -1), 1)
    both = jnp.stack([removed, 0 * removed]), jnp.stack([0 * paths.short_rate, paths.short_rate])
    falls = jax.vmap(jax.vmap(solve))(*both)
    return (falls * paths.known[None, :, : horizon + 1, None]).sum(1)
