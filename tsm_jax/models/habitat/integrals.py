"""The solution of ``A' = e₁ − G A``, ``A(0) = 0``, and its integrals, for any 2×2 matrix ``G``.

By Cayley-Hamilton ``A(τ) = u₁ e₁ + u₂ G e₁``, where ``u`` is an entire function of the trace and
determinant of ``G``. No eigenvalue is computed, so nothing changes when they are zero, repeated
or complex.

With ``x = (1, u)`` the flow is linear, ``x(h + s) = R(h) x(s)``, so an integral over ``[0, 2h]``
follows from its value over ``[0, h]``. One Runge-Kutta step over a tiny ``h``, then doubling, gives
about twelve digits with no grid over maturities.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.numerics.entrywise import Entries, entries, from_upper, join, times, upper
from tsm_jax.numerics.kernels import fused_in_scalars

Scalar = Float[Array, ""]

_FEWEST_DOUBLINGS = 9
_MOST_DOUBLINGS = 40
_STAGE_TIMES = np.array([0, 1 / 2, 1 / 2, 1])
_STAGE_WEIGHTS = np.array([1, 2, 2, 1]) / 6
_SYMMETRIC = ("plain", "weighted", "nested")


def _integrate(
    trace: Scalar, determinant: Scalar, decay: Scalar, end: Scalar, wanted: tuple[str, ...]
) -> dict[str, Entries]:
    """Return ``u(end)`` and the ``wanted`` integrals over ``[0, end]``.

    With ``w = exp(−decay τ)``, ``plain`` is the integral of ``x x'``, ``weighted`` that of
    ``w x x'``, ``timed`` that of ``w τ x``, and ``nested`` that of ``w plain(τ) ⊗ x``.
    """

    def slope(u: Entries) -> Entries:
        return entries([1 + determinant * u[1], -u[0] - trace * u[1]])

    def collect(u: Entries, rules: dict[str, Callable[[], Entries]]) -> dict[str, list]:
        values = {"u": u, **{name: rules[name]() for name in wanted}}
        return {n: upper(v) if n in _SYMMETRIC else v.tolist() for n, v in values.items()}

    def expand(lists: dict[str, list]) -> dict[str, Entries]:
        return {n: from_upper(v) if n in _SYMMETRIC else entries(v) for n, v in lists.items()}

    def rates(time: Scalar, lists: dict[str, list]) -> dict[str, list]:
        state = expand(lists)
        x = entries([1.0, *state["u"]])
        weighted_x = times(jnp.exp(-decay * time), x)
        rules = {
            "plain": lambda: np.outer(x, x),
            "weighted": lambda: np.outer(weighted_x, x),
            "timed": lambda: times(time, weighted_x),
            "nested": lambda: np.multiply.outer(state["plain"], weighted_x),
        }
        return jax.tree.map(
            lambda rate: jnp.asarray(rate, float), collect(slope(state["u"]), rules)
        )

    def double(_: Any, carry: tuple[Scalar, dict]) -> tuple[Scalar, dict]:
        length, state = carry[0], expand(carry[1])
        u, (first, second) = state["u"], slope(state["u"])
        flow = entries(
            [[u[0], first, -determinant * second], [u[1], second, first + trace * second]]
        )

        def shift_one_axis(tensor: Entries) -> Entries:
            return np.moveaxis(np.concatenate([tensor[:1], np.tensordot(flow, tensor, 1)]), 0, -1)

        def shifted(tensor: Entries) -> Entries:
            if tensor.ndim < 3:
                return shift_one_axis(shift_one_axis(tensor) if tensor.ndim == 2 else tensor)
            # Without a loop, XLA would compile all three shifts anew for each entry.
            return entries(
                jax.lax.fori_loop(
                    0, 3, lambda _, lists: shift_one_axis(entries(lists)).tolist(), tensor.tolist()
                )
            )

        def extended(name: str, earlier: Entries | None = None) -> Entries:
            later = shifted(state[name])
            if earlier is not None:
                later = later + np.multiply.outer(earlier, shifted(state["weighted"][0]))
            return state[name] + times(jnp.exp(-decay * length), later.reshape(state[name].shape))

        rules = {
            "plain": lambda: state["plain"] + shifted(state["plain"]),
            "weighted": lambda: extended("weighted"),
            "timed": lambda: extended("timed", entries([length])),
            "nested": lambda: extended("nested", state["plain"]),
        }
        return 2 * length, collect(flow @ entries([1.0, *u]), rules)

    speed = jax.lax.stop_gradient((jnp.abs(trace) + jnp.sqrt(jnp.abs(determinant)) + decay) * end)
    doublings = jnp.ceil(jnp.log2(jnp.where(speed > 1, speed, 1))) + _FEWEST_DOUBLINGS
    step = jnp.where(doublings <= _MOST_DOUBLINGS, end * jnp.exp2(-doublings), jnp.nan)

    def stage(carry: tuple[dict, dict], coefficients: tuple) -> tuple[tuple, None]:
        (previous, total), (time, weight) = carry, coefficients
        rate = rates(time * step, jax.tree.map(lambda k: time * step * k, previous))
        return (rate, jax.tree.map(lambda y, k: y + weight * step * k, total, rate)), None

    shapes = {"plain": (3, 3), "weighted": (3, 3), "timed": (3,), "nested": (3, 3, 3)}
    zeros = collect(np.zeros(2), {n: lambda n=n: np.zeros(shapes[n]) for n in wanted})  # type: ignore
    (_, start), _ = jax.lax.scan(stage, (zeros, zeros), (_STAGE_TIMES, _STAGE_WEIGHTS))
    count = jnp.minimum(doublings, _MOST_DOUBLINGS).astype(jnp.int32)
    return expand(jax.lax.fori_loop(0, count, double, (step, start))[1])


@fused_in_scalars
def pricing_integrals(trace: Scalar, determinant: Scalar, end: Scalar) -> Float[Array, "4 2"]:
    """Return ``u(end)``, ``∫ u`` and ``∫ u u'``, stacked as rows."""
    state = _integrate(trace, determinant, jnp.zeros(()), end, ("plain",))
    return join(np.vstack([state["u"], state["plain"][:, 1:]]))


@fused_in_scalars
def demand_integrals(
    trace: Scalar, determinant: Scalar, decay: Scalar, end: Scalar
) -> Float[Array, "4 2"]:
    """Return ``∫ w τ u``, ``∫ w u`` and ``∫ w u u'``, stacked as rows."""
    state = _integrate(trace, determinant, decay, end, ("weighted", "timed"))
    return join(np.vstack([state["timed"][1:], state["weighted"][:, 1:]]))


@fused_in_scalars
def intercept_integrals(
    trace: Scalar, determinant: Scalar, decay: Scalar, end: Scalar
) -> Float[Array, "3 2 2"]:
    """Return ``∫ w(τ) [∫₀^τ x_i u_j] u_k(τ) dτ`` for each ``i``, ``j`` and ``k``."""
    state = _integrate(trace, determinant, decay, end, ("plain", "weighted", "nested"))
    return join(state["nested"][:, 1:, 1:])
