"""How a solver reports its outcome from inside ``jit``, where nothing can raise."""

import enum
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int


class Status(enum.IntEnum):
    """The outcome of a solve. Compiled code carries the integer."""

    OK = 0
    INVALID_PARAMETER = 1
    NOT_CONVERGED = 2
    NOT_FINITE = 3
    PATH_LOST = 4
    INACCURATE = 5
    NOT_REVEALING = 6
    HIERARCHY_DIVERGED = 7
    NO_WEALTH_PRICE = 8

    @property
    def message(self) -> str:
        """A sentence that gives the cause of this outcome and, where there is one, a remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The solver converged.",
    Status.INVALID_PARAMETER: (
        "A parameter is outside its allowed range. Build the model with `replace` to see which."
    ),
    Status.NOT_CONVERGED: (
        "The fixed point did not converge within the step limit. Try less extreme parameters, "
        "and check their units: 2% is 0.02."
    ),
    Status.NOT_FINITE: (
        "The solver met an infinite or undefined value. Check the parameters' units: rates are "
        "decimals, so 2% is 0.02."
    ),
    # The built-in models' own failures. Their equilibria's messages add the remedies.
    Status.PATH_LOST: "The equilibrium could not be followed from the risk-neutral one.",
    Status.INACCURATE: "The basis is too small to hold its error to basis_tolerance here.",
    Status.NOT_REVEALING: "At the fixed point found, past prices do not reveal the signal.",
    Status.HIERARCHY_DIVERGED: "The iteration on the hierarchy did not converge.",
    Status.NO_WEALTH_PRICE: "Wealth has no finite price.",
}


def first_failure(*checks: tuple[Bool[ArrayLike, ""], Int[ArrayLike, ""]]) -> Int[Array, ""]:
    """The status of the first ``(passed, status)`` pair that did not pass, or ``OK``."""
    status, first = jnp.int32(Status.OK), _count_passed(*(passed for passed, _ in checks))
    for place, (_, failure) in enumerate(checks):
        status = jnp.where(first == place, jnp.int32(failure), status)
    return status


def every(*flags: Bool[ArrayLike, ""]) -> Bool[Array, ""]:
    """Return whether all the flags are set, in a form that is computed only once."""
    return _count_passed(*flags) == len(flags)


def _count_passed(*flags: Bool[ArrayLike, ""]) -> Int[Array, ""]:
    """The position of the first flag that is not set.

    XLA would copy a chain of ``&`` or ``where``, and all that leads to it, into every operation
    that depends on the result. That was a quarter of a search's program. It never copies an argmin.
    """
    return jnp.argmin(jnp.array(jnp.broadcast_arrays(*flags, False), bool), axis=0)


def is_concrete(tree: Any) -> bool:
    """Whether no leaf is being traced, so that values can be inspected and errors raised."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def select(condition: Bool[Array, ""], if_true: Any, if_false: Any) -> Any:
    """``jnp.where`` over two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@eqx.filter_custom_jvp
def guarded(inputs: Any, *, log_density: Callable[[Any], Float[Array, ""]]) -> Float[Array, ""]:
    """``log_density(inputs)`` where that is finite; elsewhere −inf, with a zero gradient."""
    value = log_density(inputs)
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


@guarded.def_jvp
def _guarded_jvp(
    primals: tuple[Any], tangents: tuple[Any], *, log_density: Callable[[Any], Float[Array, ""]]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    # Masking the value alone is not enough: the zero cotangent would still meet a NaN.
    moving = jax.tree.map(lambda _, tangent: eqx.is_inexact_array(tangent), *primals, *tangents)
    varied, held = eqx.partition(primals[0], moving)
    value, gradient = jax.value_and_grad(lambda x: log_density(eqx.combine(x, held)))(varied)
    valid = jnp.isfinite(value)
    changes = jax.tree.map(
        lambda slope, tangent: jnp.sum(jnp.where(valid, slope, 0) * tangent),
        gradient,
        eqx.filter(tangents[0], eqx.is_inexact_array),
    )
    return jnp.where(valid, value, -jnp.inf), sum(jax.tree.leaves(changes), jnp.zeros(()))


@jax.custom_batching.custom_vmap
def in_any_member(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Return whether the flag is set in any member of a ``vmap`` batch.

    A conditional on a batch of flags runs both branches, whereas one on a single flag does not.
    """
    return flag


@in_any_member.def_vmap
def _across_members(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    return in_any_member(flags.any()), False
