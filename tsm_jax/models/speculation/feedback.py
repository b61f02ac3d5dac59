"""An approximate Newton step in the price signals ``Γ``, for markets with much disagreement.

Prices that say more make private signals matter less, and so make prices say less. With supply
factors that feedback can be ten times the change that caused it, and plain steps overshoot. Its
main part is ``−forecasts P Γ' V⁻¹ dΓ H``, where ``P`` is the covariance of a trader's error and
``V`` that of the supply shocks. Allowing for it is a Sylvester equation, which the eigenvectors of
``H`` split into small linear systems. This changes the path to the equilibrium, and not its place.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.models.speculation.economy import Economy
from tsm_jax.models.speculation.signal_filter import Square

Signals = Float[Array, "bonds n"]

_WEIGHT, _CAUTION = 0.4, 0.8  # The terms that are left out can work either way.


class Feedback(NamedTuple):
    vectors: Square  # Of H, as columns.
    outward: Signals  # forecasts P
    inward: Float[Array, "n bonds"]  # Γ' V⁻¹
    responses: Float[Array, "n n n"]  # One for each eigenvalue of H.
    inverse_vectors: Square

    @classmethod
    def at(cls, economy: Economy, signals: Signals, forecasts: Signals, covariance: Square) -> Self:
        noise = jnp.tile(economy.q, len(covariance) // len(economy.q))
        values, vectors = jnp.linalg.eigh(covariance / jnp.outer(noise, noise))
        outward, inward = forecasts @ covariance, signals.T / economy.shock_std[None] ** 2
        weights = _WEIGHT * values[:, None, None]
        responses = weights * jnp.linalg.inv(
            np.eye(len(noise)) + weights * (inward @ outward)[None]
        )
        return cls(noise[:, None] * vectors, outward, inward, responses, vectors.T / noise[None])

    def step(self, gap: Signals) -> Signals:
        """Return the ``dΓ`` that closes this gap between ``Γ`` and its target, after feedback."""
        heard = (self.inward @ gap @ self.vectors).T
        answered = (self.responses * heard[:, None]).sum(2).T @ self.inverse_vectors
        return _CAUTION * (gap - self.outward @ answered)
