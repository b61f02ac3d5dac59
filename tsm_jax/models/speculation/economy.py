"""The model's primitives, with the factors of the short rate and those of supply as one vector.

Periods are months, and rates are decimals a year, less their means.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

if TYPE_CHECKING:
    from tsm_jax.models.speculation.model import Speculation


class Economy(NamedTuple):
    """What the solvers need of a model. The short rate's factors come first in ``x``.

    ```text
    x_t = diag(f) x_{t−1} + C u_t,    z_t^j = x_t + diag(q) ζ_t^j
    n y_t^n = returns_n x_t + (n − 1) Ē y_{t+1}^{n−1} + n v_t^n
    ```

    So ``returns_n x`` is the return that the average trader expects on the bond of ``n`` months,
    apart from the independent shock ``v``. It is the short rate plus ``b_n β``, where ``β`` holds
    the supply factors, and ``b_1 = 0`` and ``b_{n+1} = decay b_n + b_2``.
    """

    f: Float[Array, " factors"]
    C: Float[Array, "factors factors"]
    q: Float[Array, " factors"]
    returns: Float[Array, "months factors"]
    decay: Float[Array, " supply"]  # Of the supply factors, which are the last.
    shock_std: Float[Array, " bonds"]  # Of ``v``, for the bonds of two months and more.

    @property
    def months(self) -> Float[np.ndarray, " months"]:
        return np.arange(1.0, len(self.returns) + 1)

    @property
    def short_rate(self) -> Float[np.ndarray, " factors"]:
        return 1.0 * (np.arange(len(self.f)) < len(self.f) - len(self.decay))

    def loadings(self) -> Float[Array, "months factors"]:
        """Return yields' loadings on known factors, ``c_n = (1/n) Σ_{j<n} returns_{n−j} F^j``."""
        count, rates = len(self.returns), len(self.f) - len(self.decay)
        powers = jnp.cumprod(jnp.tile(self.f, (count, 1)).at[0].set(1), axis=0)
        # Summation by parts, so that the short rate's factors need no convolution.
        steps = jnp.diff(self.returns[:, rates:], axis=0, prepend=0)
        sums = jnp.cumsum(powers, axis=0)
        spread = [
            jnp.convolve(step, total)[:count, None]
            for step, total in zip(steps.T, sums.T[rates:], strict=True)
        ]
        return jnp.hstack([sums[:, :rates], *spread]) / self.months[:, None]

    def supply_impact(self) -> Float[Array, "months k"]:
        """Return ``R``, the direct effect of the shocks on yields. The short rate has none."""
        return jnp.pad(jnp.diag(self.shock_std), ((1, 0), (len(self.f), 0)))

    def factor_impact(self, states: int) -> Float[Array, "n k"]:
        """Return the shocks' effect on the factors, with zeros for other states and shocks."""
        return jnp.pad(self.C, ((0, states - len(self.f)), (0, len(self.shock_std))))


def months_of(model: "Speculation") -> Float[np.ndarray, " months"]:
    """Return the maturities of the model's bonds in months: 1, 2, …, n̄."""
    return np.arange(1.0, round(12 * model.max_maturity) + 1)


def all_shocks(model: "Speculation") -> Float[Array, "factors factors"]:
    """Return the lower-triangular impact of the shocks on all the factors."""
    if model.supply_f is None:
        return model.C
    shared, own = model.params["supply_C"], model.params["supply_shocks"]
    return jnp.block([[model.C, jnp.zeros(shared.T.shape)], [shared, own]])


def economy_of(model: "Speculation") -> Economy:
    months, power = months_of(model), model.sigma_v_power
    shock_std = model.sigma_v * (months[1:] / 12) ** (0 if power is None else power)
    returns = jnp.ones((len(months), len(model.f)))
    if model.supply_f is None:
        return Economy(model.f, model.C, model.signal_noise(), returns, jnp.zeros(0), shock_std)
    decay = model.params["supply_decay"]
    rising = 1 - decay[None] ** (months[:, None] - 1)
    return Economy(
        f=jnp.append(model.f, model.supply_f),
        C=all_shocks(model),
        q=jnp.append(model.signal_noise(), model.params["supply_q"]),
        returns=jnp.hstack([returns, rising / rising[-1:]]),
        decay=decay,
        shock_std=shock_std,
    )
