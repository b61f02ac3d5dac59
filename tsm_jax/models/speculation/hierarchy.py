"""The fixed point of Appendix B in Barillas and Nimark (2016), on ``X = (x, x¹, …, x^k̄)``.

The gain allows for supply shocks being in both the state and the signals, which B.15 does not.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve
from jaxtyping import Array, Float, Int

from tsm_jax.models.speculation.solution import (
    Solution,
    factor_impact,
    months_of,
    supply_impact,
    symmetrised,
)
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.linalg import transposed
from tsm_jax.numerics.status import select

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_ROUND = 5  # Plain steps between checks.
_SETTLED = 1e-9  # The largest relative change in a round.
_EARLY_STEPS = 25
_MAX_STEPS = 600


class Iterate(NamedTuple):
    M: Float[Array, "n n"]
    N: Float[Array, "n k"]
    P: Float[Array, "n n"]


class _Plain(NamedTuple):
    iterate: Iterate
    early: Iterate
    change: Float[Array, ""]
    steps: Int[Array, ""]


def solve(model: "Speculation", warm_start: Iterate | None) -> tuple[Solution, FixedPoint]:
    if warm_start is None:
        warm_start = _cold_start(jax.lax.stop_gradient(model))
    root = fixed_point(lambda x: _step(model, x)[0], warm_start, max_steps=_MAX_STEPS)
    return _step(model, root.value)[1], root


def _cold_start(model: "Speculation") -> Iterate:
    """Plain iteration from full information, where every order equals the factors.

    Acceleration saves few steps and doubles their cost. It takes over, from an early iterate, only
    if this does not converge.
    """
    factors, orders = len(model.f), model.order + 1
    size = factors * orders
    transition = jnp.kron(np.eye(orders, 1).T.repeat(orders, 0), jnp.diag(model.f))
    shocks = jnp.tile(factor_impact(model, factors), (orders, 1))
    start = Iterate(transition, shocks, jnp.zeros((size, size)))

    def unfinished(state: _Plain) -> Array:
        return (state.change > _SETTLED) & (state.steps < _MAX_STEPS)

    def next_round(state: _Plain) -> _Plain:
        reached = jax.lax.fori_loop(0, _ROUND, lambda _, x: _step(model, x)[0], state.iterate)
        changes = [
            abs(new - old).max() / abs(new).max()
            for new, old in zip(reached, state.iterate, strict=True)
        ]
        early = select(state.steps < _EARLY_STEPS, reached, state.early)
        return _Plain(reached, early, jnp.stack(changes).max(), state.steps + _ROUND)

    first = _Plain(start, start, jnp.array(np.inf), jnp.zeros((), int))
    last = jax.lax.while_loop(unfinished, next_round, first)
    return select(last.change <= _SETTLED, last.iterate, last.early)


def _step(model: "Speculation", iterate: Iterate) -> tuple[Iterate, Solution]:
    """The law of motion implied by a trader's filter, and the prices under the current one."""
    M, N, P = iterate
    factors, size, months = len(model.f), len(M), months_of(model)

    def averaged(matrix: Array) -> Array:
        """``matrix H``, which raises each order of expectation by one."""
        shifted = jnp.pad(matrix[:, :-factors], ((0, 0), (factors, 0)))
        if model.closure == "last":
            shifted += jnp.pad(matrix[:, -factors:], ((0, 0), (size - factors, 0)))
        return shifted

    pricing = averaged(M)
    short_rate = (np.arange(size) < factors).astype(float)
    rates = jax.lax.scan(lambda row, _: (row @ pricing, row), short_rate, length=len(months))[1]
    B, R = jnp.cumsum(rates, axis=0) / months[:, None], supply_impact(model)

    signals = jnp.vstack([np.eye(factors, size), B])
    lagged, impact = signals @ M, signals @ N + jnp.pad(R, ((factors, 0), (0, 0)))
    private_noise = jnp.diag(jnp.pad(model.q**2, (0, len(months))))
    spread = P @ lagged.T
    variance = lagged @ spread + impact @ impact.T + private_noise
    covariance = M @ spread + N @ impact.T
    gain = transposed(cho_solve(cho_factor(variance), covariance.T))

    learnt = gain @ lagged
    L, unlearnt, own_noise = M - learnt, N - gain @ impact, gain[:, :factors] * model.q[None]
    estimates = averaged(L) + learnt
    factor_rows = jnp.pad(jnp.diag(model.f), ((0, 0), (0, size - factors)))
    following = Iterate(
        jnp.vstack([factor_rows, estimates[:-factors]]),
        jnp.vstack([factor_impact(model, factors), (gain @ impact)[:-factors]]),
        symmetrised(L @ P @ L.T + unlearnt @ unlearnt.T + own_noise @ own_noise.T),
    )
    return following, Solution(M, N, B, R, averaged(jnp.eye(size)), L, own_noise, P)
