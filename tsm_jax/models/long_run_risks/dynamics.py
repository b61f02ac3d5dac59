"""The law of motion of expected growth, expected inflation and their variances.

These are equations 13 to 18 of Bansal and Shaliastovich (2012). The state is
``s = (x_c, x_π, σ²_c, σ²_π)``, in quarterly decimals, and ``d = s − E s``.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from tsm_jax.models.long_run_risks.shocks import Pair, VarianceShocks

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

QUARTERS = 4  # In a year.


class Dynamics(NamedTuple):
    """``d' = F d + (σ_c e_c, σ_π e_π, σ_wc w_c, σ_wπ w_π)``. Pairs are growth, then inflation.

    Every shock has mean zero and variance one, and ``shocks`` is the distribution of ``w``.
    """

    transition: Float[Array, "4 4"]
    mean_variance: Pair
    variance_shock_std: Pair
    floor: Pair
    shocks: VarianceShocks

    @staticmethod
    @jax.jit
    def of(model: "LongRunRisks") -> "Dynamics":
        diagonal = jnp.stack([model.rho_c, model.rho_pi, model.nu_c, model.nu_pi])
        transition = jnp.diag(diagonal) + model.rho_cpi * jnp.outer(*jnp.eye(4)[:2])
        mean = jnp.stack([model.sigma_xc, model.sigma_xpi]) ** 2
        std = jnp.stack([model.sigma_wc, model.sigma_wpi])
        floor = jnp.full(2, model.variance_floor, float)
        return Dynamics(transition, mean, std, floor, model.variance_shocks())

    @property
    def persistence(self) -> Float[Array, " 4"]:
        return jnp.stack([self.transition[index, index] for index in range(4)])

    @property
    def mean(self) -> Float[Array, " 4"]:
        return jnp.concatenate([jnp.zeros(2), self.mean_variance])

    @property
    def shock_variance(self) -> Float[Array, " 4"]:
        """The unconditional variance of each state's shock."""
        return jnp.concatenate([self.mean_variance, self.variance_shock_std**2])

    @jax.jit
    def covariance(self, shock_covariance: Float[Array, " 4"] | None = None) -> Float[Array, "4 4"]:
        """Return the ``P`` that solves ``P = F P F' + diag(shock_covariance)``.

        By default this is the state's own stationary covariance.
        """
        shocks = self.shock_variance if shock_covariance is None else shock_covariance
        own, feedback, unit = self.persistence, self.transition[0, 1], jnp.eye(4)
        alone = shocks / (1 - own**2)
        cross = feedback * own[1] * alone[1] / (1 - own[0] * own[1])
        fed = feedback * (feedback * alone[1] + 2 * own[0] * cross) / (1 - own[0] ** 2)
        corner = jnp.outer(unit[0], unit[1])
        return jnp.diag(alone + fed * unit[0]) + cross * (corner + corner.T)

    def power(self, quarters: int) -> Float[Array, "4 4"]:
        return jnp.linalg.matrix_power(self.transition, quarters)

    def cumulated(self, quarters: int) -> Float[Array, "quarters 4 4"]:
        """Return ``I + F + … + F^(n−1)`` for ``n`` from 1 to ``quarters``."""

        def step(total: Array, _: None) -> tuple[Array, Array]:
            return jnp.eye(4) + self.transition @ total, total

        return jax.lax.scan(step, jnp.eye(4), length=quarters)[1]

    def cumulant(self, exposure: Pair) -> Pair:
        """Return ``Ψ(u)``, the log moment-generating function of the shocks to the variances."""
        return exposure**2 * self.shocks.cumulant_ratio(exposure)
