"""The equilibrium with infinitely many orders of expectation, on a fixed basis.

The state ``ξ = (x, w)`` holds the factors and filters of their past, so its law of motion ``A`` is
known. Prices carry the same information as the short rate and ``Γ ξ + v``. The unknowns are ``Γ``
and the error covariances of the public and of a trader. ``docs/speculation-solvers.md`` derives
this.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from tsm_jax.models.speculation import basis
from tsm_jax.models.speculation.economy import Economy
from tsm_jax.models.speculation.feedback import Feedback
from tsm_jax.models.speculation.signal_filter import SignalFilter, Square, Update
from tsm_jax.models.speculation.solution import PublicForm, Solution
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.linalg import product, solve_lyapunov, transposed
from tsm_jax.numerics.status import select

_DAMPING = 0.5  # For Γ: informative prices make private signals matter less, and overshoot.
_REACH = 0.5  # The longest step in Γ, relative to Γ.
_STAGE_TOLERANCE = 1e-2
_STAGE_STEPS = 50
_MAX_STAGES = 40
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.01, 1.5
_CAUTION = 0.5  # Further damping, once the first stride has failed.
_MEMORY = 24
_FASTEST_POLE = 0.33  # With supply factors traders learn slowly, and this halves the basis error.
_NEAR = 0.03  # A step in Γ, relative to Γ, below which the feedback need not be found again.
_APPROACH_STEPS = 80
_MAX_STEPS = 200


class Iterate(NamedTuple):
    """The unknowns of the fixed point. The covariances are those after a month's signals."""

    price_signals: Float[Array, "bonds n"]  # Γ
    public: Square
    trader: Square


class Limit(NamedTuple):
    solution: Solution
    public_form: PublicForm
    root: FixedPoint
    basis_error: Float[Array, ""]
    forgetting: Float[Array, "factors factors"]  # Past prices reveal the signal if it is stable.


class _Pass(NamedTuple):
    following: Iterate
    public: Update
    trader: Update
    average: Square  # H
    forecasts: Float[Array, "bonds n"]  # Γ = forecasts H, plus the direct effect of supply.


def solve(economy: Economy, count: int, tolerance: float, warm_start: Iterate | None) -> Limit:
    """Return the equilibrium on a basis of ``count`` filters for each factor."""
    constant, feedback = jax.lax.stop_gradient(economy), None
    if len(economy.decay):
        start = _without_prices(constant, count) if warm_start is None else warm_start
        warm_start, feedback = _approach(constant, jax.lax.stop_gradient(start))
    elif warm_start is None:
        warm_start = _cold_start(constant, count)
    root = _fixed_point(economy, warm_start, feedback, tolerance=tolerance, max_steps=_MAX_STEPS)
    last = _pass(economy, root.value)
    solution, public_form, forgetting = _assemble(economy, root.value, last)
    error = _basis_error(*jax.lax.stop_gradient((economy, last, public_form)))
    return Limit(solution, public_form, root, error, forgetting)


class _Descent(NamedTuple):
    iterate: Iterate
    height: Float[Array, ""]  # The log of the supply noise reached, over σ_v.
    stride: Float[Array, ""]
    stages: Int[Array, ""]


def _cold_start(economy: Economy, count: int) -> Iterate:
    """Go from supply so noisy that prices say little down to ``σ_v``, in one stride if possible.

    Iterating at a small ``σ_v`` from afar can make the recursion over maturities explode. Each
    stage is solved roughly, and one that fails is tried again with a shorter stride.
    """

    def unfinished(state: _Descent) -> Array:
        return (state.height > 0) & (state.stages < _MAX_STAGES) & (state.stride > _SHORTEST_STRIDE)

    def descend(state: _Descent) -> _Descent:
        stride = jnp.minimum(state.stride, state.height)
        noisier = economy._replace(shock_std=economy.shock_std * jnp.exp(state.height - stride))
        guess = state.iterate._replace(
            price_signals=state.iterate.price_signals * jnp.exp(-stride / 2)
        )
        damping = jnp.where(state.stages == 0, 1, _CAUTION)
        root = _fixed_point(
            noisier, guess, tolerance=_STAGE_TOLERANCE, max_steps=_STAGE_STEPS, damping=damping
        )
        reached = state._replace(iterate=root.value, height=state.height - stride)
        return select(root.ok, reached, state)._replace(
            stride=jnp.minimum(stride * jnp.where(root.ok, 1.2, 0.4), _LONGEST_STRIDE),
            stages=state.stages + 1,
        )

    height = 1 + jnp.log(jnp.maximum(3 * jnp.linalg.norm(economy.C) / economy.shock_std.min(), 1))
    start = _Descent(_without_prices(economy, count), height, height, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, descend, start).iterate


def _approach(economy: Economy, start: Iterate) -> tuple[Iterate, Feedback]:
    """Take steps that allow for feedback, and converge from afar, until acceleration is safe."""

    def advance(state: tuple) -> tuple:
        signals, *covariances = state[0]
        # Γ has just moved, and the feedback is that of filters which have caught up with it.
        filters = zip(_filters(economy, signals), covariances, strict=True)
        last = _pass(economy, Iterate(signals, *(each.improve(own)[0] for each, own in filters)))
        feedback = Feedback.at(economy, signals, last.forecasts, last.following.trader)
        gap = feedback.step(last.following.price_signals - signals)
        following = last.following._replace(price_signals=_step_towards(signals, gap))
        return following, feedback, abs(gap).max() > _NEAR * abs(signals).max(), state[3] + 1

    shapes = jax.eval_shape(Feedback.at, economy, start[0], start[0], start.trader)
    first = start, jax.tree.map(jnp.zeros_like, shapes), jnp.array(True), 0
    return jax.lax.while_loop(lambda s: s[2] & (s[3] < _APPROACH_STEPS), advance, first)[:2]


def _without_prices(economy: Economy, count: int) -> Iterate:
    """Both filters, nearly settled on the short rate and the private signals alone."""
    nothing = jnp.zeros((len(economy.shock_std), len(economy.f) * (count + 1)))
    unconditional = economy.C @ economy.C.T / (1 - jnp.outer(economy.f, economy.f))
    return Iterate(nothing, *(each.settle(unconditional) for each in _filters(economy, nothing)))


def _fixed_point(
    economy: Economy, start: Iterate, feedback: Feedback | None = None, **options: Any
) -> FixedPoint:
    """The iteration is on packed covariances. Those would be poor starts at other parameters."""
    filters = _filters(economy, start.price_signals)

    def convert(method: Callable[[SignalFilter, Square], Square], iterate: Iterate) -> Iterate:
        return Iterate(iterate.price_signals, *map(method, filters, iterate[1:]))

    def update(packed: Iterate) -> Iterate:
        following = _pass(economy, convert(SignalFilter.unpack, packed)).following
        gap = following.price_signals - packed.price_signals
        signals = _step_towards(packed.price_signals, feedback.step(gap) if feedback else gap)
        return convert(SignalFilter.pack, following._replace(price_signals=signals))

    memory = _MEMORY // 2 if feedback else _MEMORY  # There the older steps mislead.
    root = fixed_point(update, convert(SignalFilter.pack, start), memory=memory, **options)
    return dataclasses.replace(root, value=convert(SignalFilter.unpack, root.value))


def _filters(economy: Economy, price_signals: Array) -> tuple[SignalFilter, SignalFilter]:
    """Return the Kalman filter of the public, and that of a trader."""
    factors, size = len(economy.f), price_signals.shape[1]
    copies, rest = size // factors, (0, size - factors)
    history = np.kron(
        basis.filters(copies - 1, _FASTEST_POLE * bool(len(economy.decay))), np.eye(factors)
    )
    shared = (
        jnp.vstack([jnp.pad(jnp.diag(economy.f), ((0, 0), rest)), history]),
        jnp.pad(economy.C @ economy.C.T, rest),
        jnp.pad(economy.short_rate, rest),
    )
    standardised = price_signals * (1 / economy.shock_std[:, None])
    prices, precision = product(transposed(standardised), standardised), economy.q**-2
    private, common = jnp.diag(jnp.pad(precision, rest)), 1 / jnp.sum(economy.C**2, axis=1)
    return (
        SignalFilter(*shared, prices, jnp.tile(common, copies)),
        SignalFilter(*shared, prices + private, jnp.tile(common + precision, copies)),
    )


def _pass(economy: Economy, iterate: Iterate) -> _Pass:
    """A Newton step for each filter, and then the signals that would clear the market."""
    filters, size = _filters(economy, iterate.price_signals), len(iterate.public)
    factors, supply = len(economy.f), len(economy.decay)
    public_covariance, public = filters[0].improve(iterate.public)
    trader_covariance, trader = filters[1].improve(iterate.trader)

    # A signal's weight in an estimate is the posterior covariance with it, over its noise.
    average = trader_covariance * jnp.tile(economy.q**-2, size // factors)[None]

    # With T = K D A:  n Γ_n = (n − 1) [Γ_{n−1} (A − T) + c_{n−1} E T] H + b_n.
    carried = public.closed_loop
    news = (filters[0].transition - carried)[:factors]
    # That is n Γ_n = g_n H + b_n, where the row (g_n, n c_n, b_n, 1) is linear in the one before.
    second, of_supply = economy.returns[1], np.eye(factors)[factors - supply :]
    decayed = economy.decay[:, None] * of_supply
    summing = jnp.block(
        [
            [jnp.diag(economy.f), jnp.zeros((factors, supply + 1))],
            [decayed, jnp.diag(economy.decay), jnp.zeros((supply, 1))],
            [second, second[factors - supply :], jnp.ones(1)],
        ]
    )
    pushes = jnp.vstack([news, carried[factors - supply : factors], jnp.zeros(size)])
    onward = jnp.block([[product(average, carried), jnp.zeros(pushes.T.shape)], [pushes, summing]])
    rate = economy.short_rate
    surprise = filters[0].short_rate @ carried + news[: factors - supply].sum(0)
    first = jnp.hstack([surprise, second + rate * economy.f, summing[-1, factors:]])
    lives = economy.months[1:, None]
    forecasts = _orbit(first, onward, len(lives))[:, :size] / lives
    target = product(forecasts, average)
    if supply:
        target += jnp.pad((economy.returns[1:] - rate[None]) / lives, ((0, 0), (0, size - factors)))
    following = Iterate(target, public_covariance, trader_covariance)
    return _Pass(following, public, trader, average, forecasts)


def _step_towards(current: Array, gap: Array) -> Array:
    """Take a damped step, capped relative to a nonzero ``current``, as the gap can be huge."""
    step = _DAMPING * gap
    length, size = (jnp.vdot(each, each) for each in jax.lax.stop_gradient((step, current)))
    return current + step * jnp.where(size > 0, jax.lax.rsqrt(1 + length / (_REACH**2 * size)), 1)


def _orbit(first: Float[Array, " n"], matrix: Square, count: int) -> Float[Array, "count n"]:
    """``first matrix^i`` for ``i`` from zero. Blocks double, until squaring would cost more."""
    rows = first[None]
    while len(rows) < min(count, len(matrix) // 4):
        rows, matrix = jnp.vstack([rows, product(rows, matrix)]), product(matrix, matrix)
    blocks = [rows]
    while len(blocks) * len(rows) < count:
        blocks.append(product(blocks[-1], matrix))
    return jnp.vstack(blocks)[:count]


def _assemble(
    economy: Economy, iterate: Iterate, last: _Pass
) -> tuple[Solution, PublicForm, Float[Array, "factors factors"]]:
    """The solution on ``X = (x, ξ − ξᵖ)``, its public form, and ``Limit.forgetting``."""
    factors, size = len(economy.f), len(iterate.public)
    rates, supply = economy.loadings(), economy.supply_impact()
    pick = np.eye(factors, size)
    signals = jnp.vstack([economy.short_rate @ pick, iterate.price_signals])
    price_gain = last.public.covariance @ iterate.price_signals.T / economy.shock_std[None] ** 2
    gain = jnp.column_stack([last.public.short_rate_gain, price_gain])

    def after_factors(top: Array, bottom: Array) -> Array:
        return jnp.block([[top], [jnp.zeros((size, factors)), bottom]])

    def on_state(rows: Array) -> Array:
        """A trader's error about ξ, as one about X. As a product, it fails to compile for a GPU."""
        return jnp.vstack([rows[:factors], rows])

    solution = Solution(
        M=jax.scipy.linalg.block_diag(jnp.diag(economy.f), last.public.closed_loop),
        N=jnp.vstack(
            [
                economy.factor_impact(factors),
                last.public.unlearnt @ economy.factor_impact(size) - gain @ supply,
            ]
        ),
        B=jnp.hstack([rates, signals - rates @ pick]),
        R=supply,
        H=after_factors(jnp.hstack([np.eye(factors), last.average[:factors] - pick]), last.average),
        L=jnp.pad(on_state(last.trader.closed_loop), ((0, 0), (factors, 0))),
        K=on_state(last.average[:, :factors]) * economy.q[None],
        P=on_state(on_state(last.trader.covariance).T).T,
    )

    root = jnp.linalg.cholesky(signals @ last.public.prediction @ signals.T + supply @ supply.T)
    surprise = jnp.eye(len(signals)) - signals @ gain
    public_form = PublicForm(gain[:factors] @ root, surprise @ root)
    # Prices reveal the signal if the innovations can be recovered from past yields alone.
    recovery = gain[:factors] @ jnp.linalg.solve(surprise + rates @ gain[:factors], rates)
    return solution, public_form, (jnp.eye(factors) - recovery) * economy.f[None]


def _basis_error(economy: Economy, last: _Pass, public_form: PublicForm) -> Float[Array, ""]:
    """The yield variation that the basis leaves out, over that of a month's surprises in yields."""
    # The basis is orthonormal, so the error's variance is the filter's own less the projection's.
    shocks, kept = (
        last.average[:, : len(economy.f)] @ economy.C,
        last.average @ jnp.kron(np.eye(len(last.average) // len(economy.f)), economy.C),
    )
    covariance = solve_lyapunov(last.trader.closed_loop, shocks @ shocks.T)
    covariance -= kept @ kept.T
    surprises = economy.loadings() @ public_form.factor_shocks + public_form.yield_shocks
    return jnp.sqrt(
        jnp.abs(jnp.sum(last.forecasts @ covariance * last.forecasts)) / jnp.sum(surprises**2)
    )
