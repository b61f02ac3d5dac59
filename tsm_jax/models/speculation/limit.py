"""The equilibrium with infinitely many orders of expectation, on a fixed basis.

The state ``ξ = (x, w)`` holds the factors and filters of their past, so its law of motion ``A`` is
known. Prices carry the same information as the short rate and ``Γ ξ + v``. The unknowns are ``Γ``
and the prediction covariances of the public and of a trader. ``docs/speculation.md`` derives this.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from tsm_jax.models.speculation import basis
from tsm_jax.models.speculation.solution import (
    PublicForm,
    Solution,
    expected_rate_loadings,
    factor_impact,
    months_of,
    supply_impact,
    symmetrised,
)
from tsm_jax.numerics import FixedPoint, fixed_point
from tsm_jax.numerics.linalg import inverse, solve_lyapunov
from tsm_jax.numerics.status import select

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

Square = Float[Array, "n n"]

_DAMPING = 0.12  # Of Γ: informative prices make private signals matter less, and overshoot.
_DOUBLINGS = 4
_SETTLING_STEPS = 60
_STAGE_TOLERANCE = 1e-3
_STAGE_STEPS = 40
_MAX_STAGES = 40
_SHORTEST_STRIDE, _LONGEST_STRIDE = 0.01, 1.5
_MEMORY = 40
_MAX_STEPS = 150


class Iterate(NamedTuple):
    price_signals: Float[Array, "bonds n"]  # Γ
    public: Square
    trader: Square


class Limit(NamedTuple):
    solution: Solution
    public_form: PublicForm
    root: FixedPoint
    basis_error: Float[Array, ""]
    prices_reveal_signal: Bool[Array, ""]


class _Update(NamedTuple):
    """A Kalman update on the short rate, which is exact, and then on the noisy signals."""

    covariance: Square
    unlearnt: Square  # I − K D
    short_rate_gain: Float[Array, " n"]


class _Pass(NamedTuple):
    following: Iterate
    public: _Update
    trader: _Update
    private_gain: Float[Array, "n factors"]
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
    """Follow the equilibrium from supply so noisy that prices say little, down to ``σ_v``.

    Iterating at a small ``σ_v`` from afar makes the recursion over maturities explode. Each stage
    is solved roughly, and one that fails is tried again with a shorter stride.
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
        root = _fixed_point(noisier, guess, tolerance=_STAGE_TOLERANCE, max_steps=_STAGE_STEPS)
        reached = _Descent(
            root.value,
            state.height - stride,
            jnp.minimum(1.5 * stride, _LONGEST_STRIDE),
            state.stages + 1,
        )
        return select(root.ok, reached, state._replace(stride=stride / 3, stages=state.stages + 1))

    start = _without_prices(model)
    height = 1 + jnp.log(jnp.maximum(3 * jnp.linalg.norm(model.C) / model.sigma_v, 1))
    return jax.lax.while_loop(
        unfinished, descend, _Descent(start, height, jnp.ones(()), jnp.zeros((), int))
    ).iterate


def _without_prices(model: "Speculation") -> Iterate:
    """Both filters, settled on the short rate and the private signals alone."""
    transition, noise, short_rate = _transition(model), _noise(model), _short_rate(model)

    def step(_: Array, predictions: list[Square]) -> list[Square]:
        public = _update(predictions[0], 0 * noise, short_rate)
        trader = _trader_update(predictions[1], 0 * noise, short_rate, model.q)[0]
        return [
            symmetrised(transition @ u.covariance @ transition.T) + noise for u in (public, trader)
        ]

    predictions = jax.lax.fori_loop(0, _SETTLING_STEPS, step, [noise, noise])
    return Iterate(jnp.zeros((len(months_of(model)) - 1, len(noise))), *predictions)


def _fixed_point(model: "Speculation", start: Iterate, **options: Any) -> FixedPoint:
    return fixed_point(lambda x: _pass(model, x).following, start, memory=_MEMORY, **options)


def _update(prediction: Square, information: Square, short_rate: Array) -> _Update:
    identity = jnp.eye(len(prediction))
    gain = prediction @ short_rate / (short_rate @ prediction @ short_rate)
    unlearnt = identity - jnp.outer(gain, short_rate)
    covariance = unlearnt @ prediction
    shrinkage = inverse(identity + covariance @ information)
    gain = shrinkage @ gain
    return _Update(shrinkage @ covariance, shrinkage - jnp.outer(gain, short_rate), gain)


def _trader_update(
    prediction: Square, information: Square, short_rate: Array, noise: Float[Array, " factors"]
) -> tuple[_Update, Float[Array, "n factors"]]:
    """``_update`` after the private signals, one by one, and the gain on those.

    The factors' new covariances are taken from the gain, not by subtraction, so that signals of any
    precision keep their digits.
    """
    factors, size = len(noise), len(prediction)
    covariance, gain = prediction, jnp.zeros((size, factors))
    for index, unit in enumerate(jnp.eye(factors, size)):
        own = covariance[index] / (covariance[index, index] + noise[index] ** 2)
        gain += jnp.outer(own, unit[:factors] - gain[index])
        kept = own * noise[index] ** 2
        covariance -= jnp.outer(own, covariance[index])
        covariance = jnp.where(
            unit[:, None], kept[None], jnp.where(unit[None], kept[:, None], covariance)
        )
    update = _update(covariance, information, short_rate)
    gain = update.unlearnt @ gain
    unlearnt = update.unlearnt - jnp.pad(gain, ((0, 0), (0, size - factors)))
    return update._replace(unlearnt=unlearnt), gain


def _pass(model: "Speculation", iterate: Iterate) -> _Pass:
    """Riccati steps for each filter, and a damped step towards market clearing."""
    factors, transition, short_rate = len(model.f), _transition(model), _short_rate(model)
    noise, months = _noise(model), months_of(model)
    information = iterate.price_signals.T @ iterate.price_signals / model.sigma_v**2
    public = _update(iterate.public, information, short_rate)
    trader, private_gain = _trader_update(iterate.trader, information, short_rate, model.q)

    average = basis.project(trader.unlearnt @ transition, private_gain, model.basis)

    # With T = K D A:  n Γ_n = (n − 1) [Γ_{n−1} (A − T) + c_{n−1} E T] H.
    carried = public.unlearnt @ transition
    news = (transition - carried)[:factors]
    sums = expected_rate_loadings(model)[:-1] * months[:-1, None]
    ahead = _linear_recursion(short_rate @ carried, average @ carried, sums @ news)
    forecasts = ahead / months[1:, None]

    def next_prediction(prediction: Square, update: _Update) -> Square:
        """About ``2^doublings`` Riccati steps at once, at the current gain."""
        change = transition @ update.covariance @ transition.T + noise - prediction
        power = jax.lax.stop_gradient(transition @ update.unlearnt)
        for _ in range(_DOUBLINGS):
            change, power = change + power @ change @ power.T, power @ power
        return symmetrised(prediction + change)

    following = Iterate(
        iterate.price_signals + _DAMPING * (forecasts @ average - iterate.price_signals),
        next_prediction(iterate.public, public),
        next_prediction(iterate.trader, trader),
    )
    return _Pass(following, public, trader, private_gain, average, forecasts)


def _linear_recursion(
    first: Float[Array, " n"], matrix: Square, pushes: Float[Array, "rows n"]
) -> Float[Array, "rows n"]:
    """``g_0 = first + p_0`` and ``g_i = g_{i−1} matrix + p_i``, in a few matrix products."""
    rows, reach = jnp.vstack([first + pushes[0], pushes[1:]]), 1
    while reach < len(rows):
        rows += jnp.pad(rows[:-reach] @ matrix, ((reach, 0), (0, 0)))
        matrix, reach = matrix @ matrix, 2 * reach
    return rows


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

    own = jnp.vstack([pick, np.eye(size)])  # A trader's error about ξ, as one about X.
    solution = Solution(
        M=jax.scipy.linalg.block_diag(jnp.diag(model.f), last.public.unlearnt @ transition),
        N=jnp.vstack(
            [
                factor_impact(model, factors),
                last.public.unlearnt @ factor_impact(model, size) - gain @ supply,
            ]
        ),
        B=jnp.hstack([rates, signals - rates @ pick]),
        R=supply,
        H=after_factors(jnp.hstack([np.eye(factors), last.average[:factors] - pick]), last.average),
        L=jnp.pad(own @ last.trader.unlearnt @ transition, ((0, 0), (factors, 0))),
        K=own @ last.private_gain * model.q[None],
        P=own @ last.trader.covariance @ own.T,
    )

    root = jnp.linalg.cholesky(signals @ iterate.public @ signals.T + supply @ supply.T)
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
        last.private_gain @ model.C,
        last.average @ jnp.kron(np.eye(model.basis + 1), model.C),
    )
    covariance = solve_lyapunov(last.trader.unlearnt @ _transition(model), shocks @ shocks.T)
    covariance -= kept @ kept.T
    surprises = expected_rate_loadings(model) @ public_form.factor_shocks + public_form.yield_shocks
    return jnp.sqrt(
        jnp.abs(jnp.sum(last.forecasts @ covariance * last.forecasts)) / jnp.sum(surprises**2)
    )
