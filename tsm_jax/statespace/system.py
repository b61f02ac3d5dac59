"""The matrices of a linear Gaussian system."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.errors import InputError
from tsm_jax.numerics.linalg import matmul
from tsm_jax.numerics.status import is_concrete
from tsm_jax.statespace.dynamics import (
    AbstractSystem,
    checked_matrix,
    checked_start,
    checked_vector,
)


class StateSpace(AbstractSystem):
    """A time-invariant system with ``n`` states, ``m`` observed series and ``k`` shocks::

        x_t = c + F x_{t−1} + B e_t                 e_t ~ N(0, I)
        y_t = d + Z x_t + D e_t + diag(σ) η_t       η_t ~ N(0, I)

    Args:
        transition: The transition matrix ``F``, with shape (n, n).
        state_shocks: The impact ``B`` of the shocks on the states, with shape (n, k).
        design: The loadings ``Z`` of the observations on the states, with shape (m, n).
        state_intercept: The intercept ``c``, with shape (n,). It is zero by default.
        observation_intercept: The intercept ``d``, with shape (m,). It is zero by default.
        observation_shocks: The direct impact ``D`` of the shocks on the observations, with shape
            (m, k). It correlates the noise in states and observations.
        noise_std: The standard deviation ``σ`` of measurement error, as one value or one for each
            series. Without ``observation_shocks`` it must be positive. To observe some series
            exactly, pass a matrix of zeros as ``observation_shocks`` too.
        initial_mean: The mean of ``x_0``, the state before the first observation.
        initial_covariance: Its covariance. Both default to those of the stationary distribution.
        initial_is_stationary: True promises that ``initial_covariance`` is the stationary one. The
            filter then need not compile its extra steps for a nearly diffuse initial state.
    """

    transition: Float[Array, "n n"]
    state_shocks: Float[Array, "n k"]
    design: Float[Array, "m n"]
    state_intercept: Float[Array, " n"]
    observation_intercept: Float[Array, " m"]
    observation_shocks: Float[Array, "m k"] | None
    noise_std: Float[Array, " m"]
    initial_mean: Float[Array, " n"] | None
    initial_covariance: Float[Array, "n n"] | None
    initial_is_stationary: bool = eqx.field(static=True)

    def __init__(
        self,
        *,
        transition: ArrayLike,
        state_shocks: ArrayLike,
        design: ArrayLike,
        state_intercept: ArrayLike = 0.0,
        observation_intercept: ArrayLike = 0.0,
        observation_shocks: ArrayLike | None = None,
        noise_std: ArrayLike | None = None,
        initial_mean: ArrayLike | None = None,
        initial_covariance: ArrayLike | None = None,
        initial_is_stationary: bool = False,
    ) -> None:
        self.design = checked_matrix("design", design)
        self.state_shocks = checked_matrix("state_shocks", state_shocks)
        (m, n), k = self.design.shape, self.state_shocks.shape[1]
        checked_matrix("state_shocks", self.state_shocks, (n, k))
        self.transition = checked_matrix("transition", transition, (n, n))
        self.state_intercept = checked_vector("state_intercept", state_intercept, n)
        self.observation_intercept = checked_vector(
            "observation_intercept", observation_intercept, m
        )
        if observation_shocks is None and noise_std is None:
            observation_shocks = jnp.zeros((m, k))
        self.observation_shocks = (
            None
            if observation_shocks is None
            else checked_matrix("observation_shocks", observation_shocks, (m, k))
        )
        self.noise_std = checked_vector("noise_std", 0.0 if noise_std is None else noise_std, m)
        self.initial_mean, self.initial_covariance = checked_start(
            initial_mean, initial_covariance, n
        )
        self.initial_is_stationary = initial_is_stationary

    def __check_init__(self) -> None:
        independent = self.observation_shocks is None
        if independent and is_concrete(self.noise_std) and 0 in self.noise_std.tolist():
            raise InputError(
                "noise_std must be positive. To observe some series exactly, also pass "
                "observation_shocks as a matrix of zeros."
            )

    def observation_impact(self) -> Float[Array, "m k"]:
        """Return ``Z B + D``, the (m, k) response of the observations to this period's shocks."""
        impact = matmul(self.design, self.state_shocks)
        return impact if self.observation_shocks is None else impact + self.observation_shocks

    def of_series(self, rows: ArrayLike) -> "StateSpace":
        """Return the system that observes only the series at these positions."""
        names = "design", "observation_intercept", "observation_shocks", "noise_std"
        kept: Any = jax.tree.map(lambda each: each[rows], {n: getattr(self, n) for n in names})
        return dataclasses.replace(self, **kept)

    def with_series(
        self, design: ArrayLike, intercept: ArrayLike, noise_std: ArrayLike
    ) -> "StateSpace":
        """Return the system with the series ``intercept + design x_t + noise_std η_t`` appended.

        ``design`` has one row for each new series. ``intercept`` and ``noise_std`` are one number
        or one a row. The new noise is independent of everything else, so ``D`` gains zero rows.
        """
        rows = checked_matrix("design", design)
        count, shocks = len(rows), self.observation_shocks
        checked_matrix("design", rows, (count, len(self.transition)))
        return dataclasses.replace(
            self,
            design=jnp.vstack([self.design, rows]),
            observation_intercept=jnp.append(
                self.observation_intercept, checked_vector("intercept", intercept, count)
            ),
            observation_shocks=None if shocks is None else jnp.pad(shocks, ((0, count), (0, 0))),
            noise_std=jnp.append(self.noise_std, checked_vector("noise_std", noise_std, count)),
        )
