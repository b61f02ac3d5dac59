"""Principal components of yields and their autoregression, for the reduced-form models."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from tsm_jax.analysis.components import principal_components
from tsm_jax.constraints import Real
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.runtime.program_cache import brief_program

_DATES_A_COEFFICIENT = 4
_FLAT = 1e-14  # A component's share of the variance that rounding could explain.


@dataclasses.dataclass(frozen=True)
class Transition(Real):
    """An unrestricted VAR matrix, with free coordinates scaled for factors of decreasing size.

    An entry above the diagonal is the effect of a small factor on a larger one. Such entries are
    naturally larger, so they get a larger scale.
    """

    def to_free(self, value: Array) -> Array:
        return value / self._scales(value)

    def from_free(self, free: Array) -> Array:
        return free * self._scales(free)

    def log_jacobian(self, free: Array) -> Array:
        return jnp.log(self._scales(free)).sum()

    def _scales(self, matrix: Array) -> np.ndarray:
        return self.scale * np.where(np.tri(len(matrix)), 0.25, 2.0)


class Autoregression(NamedTuple):
    """The VAR ``x_t = intercept + transition x_{t−1} + residual``.

    The residuals are zero at dates that were skipped.
    """

    intercept: Float[Array, " n"]
    transition: Float[Array, "n n"]
    residuals: Float[Array, "periods-1 n"]


def regress(
    outcomes: Float[Array, "rows k"],
    regressors: Float[Array, "rows n"],
    weights: Float[Array, " rows"],
) -> tuple[Float[Array, " k"], Float[Array, "k n"], Float[Array, "rows k"]]:
    """Return the intercepts, slopes and residuals of weighted least squares."""
    share = weights / weights.sum()
    outcome_mean, mean = share @ outcomes, share @ regressors
    centred = regressors - mean[None]
    weighted = share[:, None] * centred
    slopes = jnp.linalg.solve(weighted.T @ centred, weighted.T @ outcomes).T
    residuals = outcomes - outcome_mean[None] - centred @ slopes.T
    return outcome_mean - slopes @ mean, slopes, jnp.where(weights[:, None] > 0, residuals, 0)


@brief_program
def autoregression(factors: Float[ArrayLike, "periods n"]) -> Autoregression:
    """Return the least-squares VAR, over the pairs of dates without NaN."""
    seen, values = ~jnp.isnan(factors).any(1), jnp.nan_to_num(factors)
    return Autoregression(*regress(values[1:], values[:-1], 1.0 * (seen[1:] & seen[:-1])))


def stationary_start(factors: Float[np.ndarray, "periods n"], months: int) -> dict[str, np.ndarray]:
    """Return a stable monthly VAR near the least-squares VAR of data ``months`` months apart."""
    _, transition, residuals = map(np.asarray, autoregression(factors))
    identity, residuals = np.eye(len(transition)), residuals[residuals.any(1)]
    transition = identity + (transition - identity) / months
    transition *= min(1, 0.995 / spectral_radius(transition))
    return {
        "intercept": (identity - transition) @ np.nanmean(factors, 0),
        "transition": transition,
        "shocks": np.linalg.cholesky(residuals.T @ residuals / len(residuals) / months),
    }


def spectral_radius(transition: Float[ArrayLike, "n n"]) -> float:
    """Return the largest modulus of an eigenvalue. This does not work under ``jit``."""
    return float(np.abs(np.linalg.eigvals(np.asarray(transition))).max())


def explosive_warnings(transition: Float[ArrayLike, "n n"]) -> list[str]:
    """Return a warning if an estimated VAR is not stationary."""
    radius = spectral_radius(transition)
    message = (
        f"The factors are not stationary: their transition matrix has an eigenvalue of modulus "
        f"{radius:.4f}. Expected rates then drift without limit, so do not rely on long-term "
        "premia. The fit cannot be simulated, checked or bootstrapped."
    )
    return [message] if radius >= 1 else []


def filled(data: Panel) -> Float[np.ndarray, "periods m"]:
    """Return the rates with gaps interpolated across maturities. Dates with no rate stay NaN."""
    rates, order = np.array(data.yields), np.argsort(data.maturities)
    years, missing = np.array(data.maturities), np.isnan(rates)
    for row in np.flatnonzero(missing.any(1) & ~missing.all(1)):
        known = order[~missing[row, order]]
        rates[row] = np.interp(years, years[known], rates[row, known])
    return rates


def component_weights(data: Panel, count: int) -> Float[np.ndarray, "count m"]:
    """Return the weights of the first principal components of the ``filled`` rates."""
    components = jax.device_get(_components(data.with_yields(filled(data)), count))
    if not components.share[-1] > _FLAT:
        raise InputError(
            f"The yields vary in fewer than {count} directions, so they cannot identify {count} "
            "factors. Use fewer factors, or other maturities."
        )
    return np.asarray(components.loadings).T


_components = brief_program(principal_components)


def require_enough(data: Panel, factors: int) -> None:
    """Refuse a sample with too few maturities or dates to estimate this many factors."""
    seen = ~np.isnan(data.yields)
    if (columns := int(seen.any(0).sum())) <= factors:
        raise InputError(
            f"{factors} factors need at least {factors + 1} maturities, and the data have "
            f"{columns}. Add maturities, or use fewer factors."
        )
    usable, needed = seen.sum(1) >= factors, _DATES_A_COEFFICIENT * (factors + 1)
    if (pairs := int((usable[1:] & usable[:-1]).sum())) < needed:
        raise InputError(
            f"The sample is too short for {factors} factors. Their autoregression needs at least "
            f"{needed} pairs of consecutive dates with {factors} rates or more, and it has {pairs}."
        )
