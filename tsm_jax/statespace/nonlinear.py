"""A system with linear Gaussian dynamics and a nonlinear measurement."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import Array, ArrayLike, Float, Int

from tsm_jax.errors import InputError
from tsm_jax.numerics.status import is_concrete
from tsm_jax.statespace.dynamics import (
    AbstractSystem,
    checked_matrix,
    checked_start,
    checked_vector,
)

Measure = Callable[[Float[Array, " n"], Int[Array, ""]], Float[Array, " m"]]


class NonlinearStateSpace(AbstractSystem):
    """A system with ``n`` states, ``m`` observed series and ``k`` shocks::

        x_t = c + F x_{t−1} + B e_t         e_t ~ N(0, I)
        y_t = h(x_t, t − 1) + diag(σ) η_t   η_t ~ N(0, I)

    Args:
        transition: The transition matrix ``F``, with shape (n, n).
        state_shocks: The impact ``B`` of the shocks on the states, with shape (n, k).
        measure: ``h(state, period)``, where ``period`` is the row of the data, counted from 0. It
            is an ``equinox.Module`` or a ``jax.tree_util.Partial``, so gradients reach its arrays.
        noise_std: The standard deviations ``σ`` of the measurement errors, which must be positive.
        state_intercept: The intercept ``c``, with shape (n,). It is zero by default.
        initial_mean: The mean of ``x_0``, the state before the first observation.
        initial_covariance: Its covariance. Both default to those of the stationary distribution.
        initial_is_prediction: If true, those two describe ``x_1`` before ``y_1`` is seen.
        errors_are_states: True allows a ``σ`` of zero, for a series whose error is in the state.
    """

    transition: Float[Array, "n n"]
    state_shocks: Float[Array, "n k"]
    measure: Measure
    noise_std: Float[Array, " m"]
    state_intercept: Float[Array, " n"]
    initial_mean: Float[Array, " n"] | None
    initial_covariance: Float[Array, "n n"] | None
    initial_is_prediction: bool = eqx.field(static=True)
    errors_are_states: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        transition: ArrayLike,
        state_shocks: ArrayLike,
        measure: Measure,
        noise_std: ArrayLike,
        state_intercept: ArrayLike = 0.0,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        initial_is_prediction: bool = False,
        errors_are_states: bool = False,
    ) -> None:
        self.state_shocks = checked_matrix("state_shocks", state_shocks)
        n = len(self.state_shocks)
        self.transition = checked_matrix("transition", transition, (n, n))
        self.state_intercept = checked_vector("state_intercept", state_intercept, n)
        self.measure = measure
        self.noise_std = checked_vector("noise_std", noise_std, _count_series(measure, n))
        self.initial_mean, self.initial_covariance = checked_start(
            initial_mean, initial_covariance, n
        )
        self.initial_is_prediction = initial_is_prediction
        self.errors_are_states = errors_are_states

    def __check_init__(self) -> None:
        checked = is_concrete(self.noise_std) and not self.errors_are_states
        if checked and not all(std > 0 for std in self.noise_std.tolist()):
            raise InputError(f"noise_std must be positive, not {self.noise_std.tolist()}.")

    def linearised(
        self, state: Float[Array, " n"], period: Int[Array, ""]
    ) -> tuple[Float[Array, " m"], Float[Array, "m n"]]:
        """Return ``h(state, period)``, with shape (m,), and its (m, n) Jacobian in the state."""
        slopes, value = jax.jacfwd(lambda x: (self.measure(x, period),) * 2, has_aux=True)(state)
        return value, slopes


def _count_series(measure: Measure, states: int) -> int:
    if not callable(measure) or not all(map(eqx.is_array_like, jax.tree.leaves(measure))):
        raise InputError(
            "measure must be a callable pytree of arrays. Wrap a function and its arrays in "
            "jax.tree_util.Partial, or use an equinox.Module whose other fields are static."
        )
    arguments = jax.ShapeDtypeStruct((states,), float), jax.ShapeDtypeStruct((), int)
    try:
        result = jax.eval_shape(lambda h, *rest: h(*rest), measure, *arguments)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"measure(state, period) failed for a traced state of {states} entries: {error}"
        ) from error
    if len(getattr(result, "shape", ())) != 1:
        raise InputError(f"measure must return a vector with one entry a series, not {result}.")
    return result.shape[0]
