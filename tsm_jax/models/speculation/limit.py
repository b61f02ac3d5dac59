"""The equilibrium with infinitely many orders of expectation, on a fixed basis.

The state ``ξ = (x, w)`` holds the factors and filters of their past, so its law of motion ``A`` is
known. Prices carry the same information as the short rate and ``Γ ξ + v``. The unknowns are ``Γ``
and the prediction covariances of the public and of a trader. ``docs/speculation.md`` derives this.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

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

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation

Square = Float[Array, "n n"]

_DAMPING = 0.15  # Of Γ: informative prices make private signals matter less, and overshoot.
_DOUBLINGS = 4
_FILTER_STEPS = 8
_PLAIN_STEPS = 30
_MEMORY = 15
_MAX_STEPS = 400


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
    root = fixed_point(
        lambda iterate: _pass(model, iterate).following,
        warm_start,
        memory=_MEMORY,
        max_steps=_MAX_STEPS,
    )
    last = _pass(model, root.value)
    solution, public_form, invertible = _assemble(model, root.value, last)
    error = _basis_error(*jax.lax.stop_gradient((model, last, public_form)))
    return Limit(solution, public_form, root, error, invertible)


def _transition(model: "Speculation") -> Square:
    factors = len(model.f)
    filters = np.kron(basis.filters(model.basis), np.eye(factors))
    return jnp.vstack([jnp.pad(jnp.diag(model.f), ((0, 0), (0, len(filters)))), filters])


def _short_rate(model: "Speculation") -> Float[np.ndarray, " n"]:
    return np.repeat(np.eye(model.basis + 1)[0], len(model.f))


def _cold_start(model: "Speculation") -> Iterate:
    """Settle both filters with prices that say nothing, then let prices speak gradually.

    Filters that do not yet fit each other can make the recursion over maturities explode.
    """
    size = len(_short_rate(model))
    shocks = factor_impact(model, size)
    start = Iterate(jnp.zeros((len(months_of(model)) - 1, size)), *[shocks @ shocks.T] * 2)

    def step(count: Array, iterate: Iterate) -> Iterate:
        following = _pass(model, iterate).following
        signals = jnp.where(count < _FILTER_STEPS, 0, following.price_signals)
        return following._replace(price_signals=signals)

    return jax.lax.fori_loop(0, _FILTER_STEPS + _PLAIN_STEPS, step, start)


def _update(prediction: Square, information: Square, short_rate: np.ndarray) -> _Update:
    identity = jnp.eye(len(prediction))
    gain = prediction @ short_rate / (short_rate @ prediction @ short_rate)
    unlearnt = identity - jnp.outer(gain, short_rate)
    covariance = unlearnt @ prediction
    shrinkage = inverse(identity + covariance @ information)
    gain = shrinkage @ gain
    return _Update(shrinkage @ covariance, shrinkage - jnp.outer(gain, short_rate), gain)


def _pass(model: "Speculation", iterate: Iterate) -> _Pass:
    """Riccati steps for each filter, and a damped step towards market clearing."""
    factors, transition, short_rate = len(model.f), _transition(model), _short_rate(model)
    size, months = len(transition), months_of(model)
    information = iterate.price_signals.T @ iterate.price_signals / model.sigma_v**2
    precision = model.q**-2
    private = jnp.diag(jnp.pad(precision, (0, size - factors)))
    public = _update(iterate.public, information, short_rate)
    trader = _update(iterate.trader, information + private, short_rate)

    private_gain = trader.covariance[:, :factors] * precision[None]
    average = basis.project(trader.unlearnt @ transition, private_gain, model.basis)

    # With T = K D A:  n Γ_n = (n − 1) [Γ_{n−1} (A − T) + c_{n−1} E T] H.
    carried = public.unlearnt @ transition
    news = (transition - carried)[:factors]
    sums = expected_rate_loadings(model)[:-1] * months[:-1, None]
    ahead = _linear_recursion(short_rate @ carried, average @ carried, sums @ news)
    forecasts = ahead / months[1:, None]

    noise = jnp.pad(model.C @ model.C.T, (0, size - factors))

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

    own = np.vstack([pick, np.eye(size)])  # A trader's error about ξ, as one about X.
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
    shocks, kept = last.private_gain @ model.C, last.average @ jnp.kron(np.eye(model.basis + 1), model.C)
    covariance = solve_lyapunov(last.trader.unlearnt @ _transition(model), shocks @ shocks.T)
    covariance -= kept @ kept.T
    surprises = expected_rate_loadings(model) @ public_form.factor_shocks + public_form.yield_shocks
    return jnp.sqrt(jnp.abs(jnp.sum(last.forecasts @ covariance * last.forecasts)) / jnp.sum(surprises**2))
