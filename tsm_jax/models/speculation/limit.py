"""The equilibrium with infinitely many orders of expectation, on a fixed basis.

The state ``ξ = (x, w)`` holds the factors and filters of their past, so its law of motion ``A`` is
known. Prices carry the same information as the short rate and ``Γ ξ + v``. The unknowns are ``Γ``
and the error covariances of the public and of a trader. ``docs/speculation-solvers.md`` derives
this.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsm_jax.models.speculation import basis
from tsm_jax.models.speculation.signal_filter import SignalFilter, Square, Update
from tsm_jax.models.speculation.solution import (
    PublicForm,
    Solution,
    expected_rate_loadings,
    factor_impact,
    months_of,
    supply_impact,
)
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.linalg import product, solve_lyapunov, transposed
from tsm_jax.numerics.status import select

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

_DAMPING = 0.5  # For Γ: informative prices make private signals matter less, and overshoot.
_REACH = 0.5  # The longest step in Γ, relative to Γ.
_STAGE_TOLERANCE = 1e-2
_STAGE_STEPS = 50
_MAX_STAGES = 40
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.01, 1.5
_CAUTION = 0.5  # Further damping, once the first stride has failed.
_MEMORY = 24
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
    prices_reveal_signal: Bool[Array, ""]


class _Pass(NamedTuple):
    following: Iterate
    public: Update
    trader: Update
    average: Square  # H
    forecasts: Float[Array, "bonds n"]  # Γ = forecasts H


def solve(model: "Speculation", warm_start: Iterate | None) -> Limit:
    if warm_start is None:
        warm_start = _cold_start(jax.lax.stop_gradient(model))
    root = _fixed_point(model, warm_start, max_steps=_MAX_STEPS)
    last = _pass(model, root.value)
    solution, public_form, invertible = _assemble(model, root.value, last)
    error = _basis_error(*jax.lax.stop_gradient((model, last, public_form)))
    return Limit(solution, public_form, root, error, invertible)


def _transition(model: "Speculation") -> Square:
    factors = len(model.f)
    filters = np.kron(basis.filters(model.basis), np.eye(factors))
    return jnp.vstack([jnp.pad(jnp.diag(model.f), ((0, 0), (0, len(filters)))), filters])


def _noise(model: "Speculation") -> Square:
    return jnp.pad(model.C @ model.C.T, (0, len(model.f) * model.basis))


def _short_rate(model: "Speculation") -> Float[Array, " n"]:
    return jnp.repeat(jnp.eye(model.basis + 1)[0], len(model.f))


class _Descent(NamedTuple):
    iterate: Iterate
    height: Float[Array, ""]  # The log of the supply noise reached, over σ_v.
    stride: Float[Array, ""]
    stages: Int[Array, ""]


def _cold_start(model: "Speculation") -> Iterate:
    """Go from supply so noisy that prices say little down to ``σ_v``, in one stride if possible.

    Iterating at a small ``σ_v`` from afar can make the recursion over maturities explode. Each
    stage is solved roughly, and one that fails is tried again with a shorter stride.
    """

    def unfinished(state: _Descent) -> Array:
        return (state.height > 0) & (state.stages < _MAX_STAGES) & (state.stride > _SHORTEST_STRIDE)

    def descend(state: _Descent) -> _Descent:
        stride = jnp.minimum(state.stride, state.height)
        noisier = model.unchecked_replace(
            {"sigma_v": model.sigma_v * jnp.exp(state.height - stride)}
        )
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

    height = 1 + jnp.log(jnp.maximum(3 * jnp.linalg.norm(model.C) / model.sigma_v, 1))
    start = _Descent(_without_prices(model), height, height, jnp.zeros((), int))
    return jax.lax.while_loop(unfinished, descend, start).iterate


def _without_prices(model: "Speculation") -> Iterate:
    """Both filters, nearly settled on the short rate and the private signals alone."""
    nothing = jnp.zeros((len(months_of(model)) - 1, len(_short_rate(model))))
    unconditional = model.C @ model.C.T / (1 - jnp.outer(model.f, model.f))
    return Iterate(nothing, *(each.settle(unconditional) for each in _filters(model, nothing)))


def _fixed_point(model: "Speculation", start: Iterate, **options: Any) -> FixedPoint:
    """The iteration is on packed covariances. Those would be poor starts at other parameters."""
    filters = _filters(model, start.price_signals)

    def convert(method: Callable[[SignalFilter, Square], Square], iterate: Iterate) -> Iterate:
        return Iterate(iterate.price_signals, *map(method, filters, iterate[1:]))

    def update(packed: Iterate) -> Iterate:
        following = _pass(model, convert(SignalFilter.unpack, packed)).following
        return convert(SignalFilter.pack, following)

    root = fixed_point(update, convert(SignalFilter.pack, start), memory=_MEMORY, **options)
    return dataclasses.replace(root, value=convert(SignalFilter.unpack, root.value))


def _filters(model: "Speculation", price_signals: Array) -> tuple[SignalFilter, SignalFilter]:
    """Return the Kalman filter of the public, and that of a trader."""
    shared = _transition(model), _noise(model), _short_rate(model)
    prices = product(transposed(price_signals), price_signals) / model.sigma_v**2
    precision = model.signal_noise() ** -2
    private = jnp.diag(jnp.pad(precision, (0, len(model.f) * model.basis)))
    common, copies = 1 / jnp.sum(model.C**2, axis=1), model.basis + 1
    return (
        SignalFilter(*shared, prices, jnp.tile(common, copies)),
        SignalFilter(*shared, prices + private, jnp.tile(common + precision, copies)),
    )


def _pass(model: "Speculation", iterate: Iterate) -> _Pass:
    """A Newton step for each filter, and then a damped step towards market clearing."""
    factors, transition, short_rate = len(model.f), _transition(model), _short_rate(model)
    months, filters = months_of(model), _filters(model, iterate.price_signals)
    public_covariance, public = filters[0].improve(iterate.public)
    trader_covariance, trader = filters[1].improve(iterate.trader)

    # A signal's weight in an estimate is the posterior covariance with it, over its noise.
    average = trader_covariance * jnp.tile(model.signal_noise() ** -2, model.basis + 1)[None]

    # With T = K D A:  n Γ_n = (n − 1) [Γ_{n−1} (A − T) + c_{n−1} E T] H.
    carried = public.closed_loop
    news = (transition - carried)[:factors]
    # That is n Γ_n = g_n H, where the row (g_n, n c_n, 1) is linear in the one before.
    summing = jnp.block([[jnp.diag(model.f), jnp.zeros((factors, 1))], [jnp.ones(factors + 1)]])
    pushes = jnp.vstack([news, jnp.zeros(len(carried))])
    onward = jnp.block([[product(average, carried), jnp.zeros(pushes.T.shape)], [pushes, summing]])
    first = jnp.hstack([short_rate @ carried + news.sum(0), 1 + model.f, 1])
    forecasts = _orbit(first, onward, len(months) - 1)[:, : len(carried)] / months[1:, None]

    signals = _step_towards(product(forecasts, average), iterate.price_signals)
    following = Iterate(signals, public_covariance, trader_covariance)
    return _Pass(following, public, trader, average, forecasts)


def _step_towards(target: Array, current: Array) -> Array:
    """Take a damped step, capped relative to a nonzero ``current``, as the target can be huge."""
    step = _DAMPING * (target - current)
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
    model: "Speculation", iterate: Iterate, last: _Pass
) -> tuple[Solution, PublicForm, Bool[Array, ""]]:
    """The solution on ``X = (x, ξ − ξᵖ)``, its public form, and whether that is invertible."""
    factors, transition = len(model.f), _transition(model)
    size, rates, supply = len(transition), expected_rate_loadings(model), supply_impact(model)
    pick = np.eye(factors, size)
    signals = jnp.vstack([_short_rate(model), iterate.price_signals])
    price_gain = last.public.covariance @ iterate.price_signals.T / model.sigma_v**2
    gain = jnp.column_stack([last.public.short_rate_gain, price_gain])

    def after_factors(top: Array, bottom: Array) -> Array:
        return jnp.block([[top], [jnp.zeros((size, factors)), bottom]])

    def on_state(rows: Array) -> Array:
        """A trader's error about ξ, as one about X. As a product, it fails to compile for a GPU."""
        return jnp.vstack([rows[:factors], rows])

    solution = Solution(
        M=jax.scipy.linalg.block_diag(jnp.diag(model.f), last.public.closed_loop),
        N=jnp.vstack(
            [
                factor_impact(model, factors),
                last.public.unlearnt @ factor_impact(model, size) - gain @ supply,
            ]
        ),
        B=jnp.hstack([rates, signals - rates @ pick]),
        R=supply,
        H=after_factors(jnp.hstack([np.eye(factors), last.average[:factors] - pick]), last.average),
        L=jnp.pad(on_state(last.trader.closed_loop), ((0, 0), (factors, 0))),
        K=on_state(last.average[:, :factors]) * model.signal_noise()[None],
        P=on_state(on_state(last.trader.covariance).T).T,
    )

    root = jnp.linalg.cholesky(signals @ last.public.prediction @ signals.T + supply @ supply.T)
    surprise = jnp.eye(len(signals)) - signals @ gain
    public_form = PublicForm(gain[:factors] @ root, surprise @ root)
    # Prices reveal the signal if the innovations can be recovered from past yields alone.
    recovery = gain[:factors] @ jnp.linalg.solve(surprise + rates @ gain[:factors], rates)
    forgetting = jax.lax.stop_gradient((jnp.eye(factors) - recovery) * model.f[None])
    return solution, public_form, jnp.isfinite(solve_lyapunov(forgetting, jnp.eye(factors))).all()


def _basis_error(model: "Speculation", last: _Pass, public_form: PublicForm) -> Float[Array, ""]:
    """The yield variation that the basis leaves out, over that of a month's surprises in yields."""
    # The basis is orthonormal, so the error's variance is the filter's own less the projection's.
    shocks, kept = (
        last.average[:, : len(model.f)] @ model.C,
        last.average @ jnp.kron(np.eye(model.basis + 1), model.C),
    )
    covariance = solve_lyapunov(last.trader.closed_loop, shocks @ shocks.T)
    covariance -= kept @ kept.T
    surprises = expected_rate_loadings(model) @ public_form.factor_shocks + public_form.yield_shocks
    return jnp.sqrt(
        jnp.abs(jnp.sum(last.forecasts @ covariance * last.forecasts)) / jnp.sum(surprises**2)
    )
