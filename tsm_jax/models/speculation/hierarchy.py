"""The solver of Appendix B in Barillas and Nimark (2016), which keeps finitely many orders.

It guesses the law of motion of the hierarchy of expectations, prices the bonds under that guess,
and works out how a trader who sees those prices would learn. The average of the traders' estimates
gives the next guess. The trader's gain allows for supply shocks being in both the state and the
signals, which the paper's equation B.15 does not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular
from jaxtyping import Array, Float, Int

from tsm_jax.models.speculation.closures import Closure
from tsm_jax.models.speculation.economy import Economy
from tsm_jax.models.speculation.solution import Solution, symmetrised
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.linalg import transposed
from tsm_jax.numerics.status import select

_ROUND = 4  # The number of plain steps between checks of convergence.
_SETTLED = 2e-10  # The largest relative change over a round at which plain steps stop.
_NEARLY_SETTLED = 1e4  # Within this multiple of that, acceleration can finish the work.
_EARLY_STEPS = 24
_MAX_STEPS = 600
_RANK_PER_FACTOR = 7  # At Table 1, the 29th eigenvalue of P is 1e-16 of the first.


class Iterate(NamedTuple):
    """The unknowns: ``X_t = M X_{t−1} + N e_t``, and the covariance of a trader's error about X."""

    M: Float[Array, "n n"]
    N: Float[Array, "n k"]
    P: Float[Array, "n n"]


class _Factored(NamedTuple):
    """The unknowns with ``P = root root'``, where ``root`` has few columns."""

    M: Float[Array, "n n"]
    N: Float[Array, "n k"]
    root: Float[Array, "n rank"]


class _Plain(NamedTuple):
    iterate: _Factored
    early: _Factored
    unsettled: Float[Array, ""]  # The change over the last round, divided by the change allowed.
    steps: Int[Array, ""]


def solve(
    economy: Economy, closure: Closure, order: int, tolerance: float, warm_start: Iterate | None
) -> tuple[Solution, FixedPoint]:
    """Return the equilibrium to this order, and the fixed point with its status.

    The fixed point is reached when a step changes no entry of ``M``, ``N`` or ``P`` by more than
    ``tolerance`` times that matrix's largest. Derivatives come from the implicit function theorem.
    """
    if warm_start is None:
        warm_start = _cold_start(jax.lax.stop_gradient(economy), closure, order)
    limits: Any = {"tolerance": tolerance, "max_steps": _MAX_STEPS}
    root = fixed_point(lambda x: _step(economy, closure, x)[0], warm_start, **limits)
    return _step(economy, closure, root.value)[1], root


def _cold_start(economy: Economy, closure: Closure, order: int) -> Iterate:
    """Return the result of plain iteration from full information, where every order is the same.

    Acceleration would save few steps and double their cost. If plain steps do not come close to
    converging, the result is an early iterate, from which acceleration may.
    """
    factors = len(economy.f)
    size = factors * (order + 1)
    start = _Factored(
        closure.fully_informed(jnp.pad(jnp.diag(economy.f), ((0, 0), (0, size - factors))), size),
        closure.fully_informed(economy.factor_impact(factors), size),
        jnp.zeros((size, min(size, _RANK_PER_FACTOR * factors))),
    )

    def unfinished(state: _Plain) -> Array:
        return (state.unsettled > 1) & (state.steps < _MAX_STEPS)

    def next_round(state: _Plain) -> _Plain:
        reached, dropped = jax.lax.fori_loop(
            0,
            _ROUND,
            lambda _, x: _quick_step(economy, closure, x[0]),
            (state.iterate, jnp.zeros(())),
        )
        changes = [
            abs(new - old).max() / abs(new).max()
            for new, old in zip(reached[:2], state.iterate[:2], strict=True)
        ]
        # Steps that drop part of P cannot settle more closely than that. Exact ones follow.
        unsettled = jnp.stack(changes).max() / jnp.maximum(_SETTLED, dropped)
        early = select(state.steps < _EARLY_STEPS, reached, state.early)
        return _Plain(reached, early, unsettled, state.steps + _ROUND)

    first = _Plain(start, start, jnp.array(np.inf), jnp.zeros((), int))
    last = jax.lax.while_loop(unfinished, next_round, first)
    M, N, root = select(last.unsettled <= _NEARLY_SETTLED, last.iterate, last.early)
    return Iterate(M, N, root @ root.T)


def _signals(economy: Economy, closure: Closure, M: Array) -> tuple[Array, Array]:
    """Return ``D`` (B.9) and ``D M``. The rows are the private signals, then the yields (4.15)."""
    factors, months, onward = len(economy.f), economy.months, closure.average_times(M)

    def longer(total: Array, own: Array) -> tuple[Array, Array]:
        """Row ``n`` is ``n B_n M``, where ``n B_n = returns_n + (n − 1) B_{n−1} M H``."""
        return (total @ onward + own,) * 2

    totals = jax.lax.scan(longer, jnp.zeros(len(M)), economy.returns @ M[:factors])[1]
    later = closure.times_average(jnp.pad(totals[:-1], ((1, 0), (0, 0))))
    now = jnp.pad(economy.returns, ((0, 0), (0, len(M) - factors)))
    return (
        jnp.vstack([np.eye(factors, len(M)), (now + later) * (1 / months[:, None])]),
        jnp.vstack([M[:factors], totals * (1 / months[:, None])]),
    )


def _step(economy: Economy, closure: Closure, iterate: Iterate) -> tuple[Iterate, Solution]:
    """Return the next iterate, and the prices and the trader's filter under the current one."""
    (M, N, P), factors = iterate, len(economy.f)
    (signals, lagged), R = _signals(economy, closure, M), economy.supply_impact()
    impact = signals @ N + jnp.pad(R, ((factors, 0), (0, 0)))
    private_noise = jnp.diag(jnp.pad(economy.q**2, (0, len(R))))
    spread = P @ lagged.T
    variance = lagged @ spread + impact @ impact.T + private_noise
    covariance = M @ spread + N @ impact.T
    gain = transposed(cho_solve(cho_factor(variance), covariance.T))

    learnt, news = gain @ lagged, gain @ impact
    L, unlearnt, own_noise = M - learnt, N - news, gain[:, :factors] * economy.q[None]
    # The factors' own rows come from the parameters, so that derivatives reach them.
    law = (
        M.at[:factors].set(jnp.pad(jnp.diag(economy.f), ((0, 0), (0, len(M) - factors)))),
        N.at[:factors].set(economy.factor_impact(factors)),
    )
    following = Iterate(
        *closure.next_law(law, (learnt - closure.times_average(learnt), news)),
        symmetrised(L @ P @ L.T + unlearnt @ unlearnt.T + own_noise @ own_noise.T),
    )
    H = closure.times_average(jnp.eye(len(M)))
    return following, Solution(M, N, signals[factors:], R, H, L, own_noise, P)


def _quick_step(
    economy: Economy, closure: Closure, iterate: _Factored
) -> tuple[_Factored, Float[Array, ""]]:
    """Return ``_step`` in square-root form, and the share of the trace of ``P`` that it drops.

    Neighbouring orders are nearly collinear, so ``P`` has few eigenvalues above rounding error.
    Keeping only those avoids every product of two matrices of the size of ``M``.
    """
    (M, N, root), factors = iterate, len(economy.f)
    signals, lagged = _signals(economy, closure, M)
    shocks, rank = slice(factors, factors + N.shape[1]), root.shape[1]

    # A trader's surprises in the state and in the signals, as loadings on independent unit normals:
    # the trader's own noise, the month's shocks, and last month's error.
    state = jnp.hstack([jnp.zeros((len(M), factors)), N, M @ root])
    noise = jax.scipy.linalg.block_diag(jnp.diag(economy.q), economy.supply_impact())
    seen = signals @ state + jnp.pad(noise, ((0, 0), (0, rank)))
    whiten = solve_triangular(jnp.linalg.cholesky(seen @ seen.T), np.eye(len(seen)), lower=True)
    seen = whiten @ seen
    gain = state @ seen.T
    news = gain @ seen
    learnt = gain @ (whiten @ (lagged - closure.times_average(lagged)))

    # The next P is error error'. One step of subspace iteration finds its leading directions.
    error = state - news
    root = error @ jnp.linalg.qr(transposed(error) @ root)[0]
    dropped = 1 - jnp.sum(root**2) / jnp.sum(error**2)
    return _Factored(*closure.next_law((M, N), (learnt, news[:, shocks])), root), dropped
