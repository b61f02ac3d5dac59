"""What is observed of the state, and the two ways to recover the state from it."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax.data.panel import Panel
from tsm_jax.models.long_run_risks import filtering, inversion
from tsm_jax.models.long_run_risks.bonds import Affine
from tsm_jax.models.long_run_risks.dynamics import QUARTERS, Dynamics
from tsm_jax.models.long_run_risks.filtering import Belief, Filter
from tsm_jax.models.long_run_risks.inversion import EXACT_MATURITIES, Inverted
from tsm_jax.models.long_run_risks.smoothing import smoothed_path
from tsm_jax.numerics.draws import normal_table
from tsm_jax.numerics.linalg import matmul

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

SERIES = ("expected_growth", "expected_inflation", "growth_variance", "inflation_variance")


def yield_noise(model: "LongRunRisks", maturities: tuple[float, ...]) -> Float[Array, " m"]:
    """The standard deviation of each yield's error; zero for those that are inverted."""
    exact = EXACT_MATURITIES if model.likelihood == "inversion" else ()
    return model.sigma_yield * np.array([years not in exact for years in maturities], float)


class Measurement(NamedTuple):
    """The yields, then ``SERIES``: each is affine in the state, plus independent normal noise."""

    model: "LongRunRisks"
    maturities: tuple[float, ...]
    signal: Affine
    noise_std: Float[Array, " m+4"]

    @classmethod
    def of(cls, model: "LongRunRisks", yields: Affine, years: tuple[float, ...]) -> "Measurement":
        signal = Affine(
            jnp.concatenate([yields.mean, Dynamics.of(model).mean]),
            jnp.vstack([yields.slopes, np.diag([QUARTERS, QUARTERS, 1.0, 1.0])]),
        )
        errors = model.sigma_growth, 0, model.sigma_growth_variance, model.sigma_inflation_variance
        return cls(model, years, signal, jnp.hstack([yield_noise(model, years), *errors]))

    def observe(self, path: Float[Array, "periods 4"], key: PRNGKeyArray) -> tuple[Array, dict]:
        """Yields and series along a path. Each has its own key, so an unused one costs nothing."""
        count, keys = len(self.maturities), jax.random.split(key)

        def noisy(rows: slice, key: PRNGKeyArray) -> Array:
            mean, slopes = self.signal.mean[None, rows], self.signal.slopes[rows]
            noise = self.noise_std[None, rows] * normal_table(key, len(path), len(slopes))
            return mean + matmul(path, slopes.T) + noise

        series = noisy(slice(count, None), keys[1]).T
        return noisy(slice(count), keys[0]), dict(zip(SERIES, series, strict=True))

    def log_likelihood(self, data: Panel) -> Float[Array, ""]:
        centred = self._centred(data)
        if self.model.likelihood == "kalman":
            return filtering.log_likelihood(self.filter, centred)
        inverted = self.invert(data)
        noisy = np.setdiff1d(np.arange(centred.shape[1]), self._exact)
        errors = centred[:, noisy] - inverted.constrained @ self.signal.slopes[noisy].T
        return inversion.log_likelihood(
            Dynamics.of(self.model), inverted, errors, self.noise_std[noisy], self.model.sigma_yield
        )

    def invert(self, data: Panel) -> Inverted:
        design, exact = self.signal.slopes[self._exact], self._centred(data)[:, self._exact]
        return inversion.invert(Dynamics.of(self.model), design, exact)

    def path(self, data: Panel, normals: Float[Array, "periods 4"]) -> Float[Array, "periods 4"]:
        """The state less its mean: smoothed and moved by ``normals``, or else inverted."""
        if self.model.likelihood == "kalman":
            return smoothed_path(self.filter, self._centred(data), normals)
        inverted = self.invert(data)
        return jnp.where(inverted.usable[:, None], inverted.constrained, jnp.nan)

    def last_belief(self, data: Panel) -> Belief:
        if self.model.likelihood == "kalman":
            beliefs = filtering.filtered(self.filter, self._centred(data))
            return Belief(beliefs.mean[-1], beliefs.covariance[-1])
        return Belief(self.path(data, jnp.zeros((data.periods, 4)))[-1, :, None], jnp.zeros((4, 4)))

    @property
    def filter(self) -> Filter:
        return Filter.of(Dynamics.of(self.model), self.signal.slopes, self.noise_std)

    @property
    def _exact(self) -> np.ndarray:
        yields = [self.maturities.index(years) for years in EXACT_MATURITIES]
        return np.array([*yields, len(self.maturities) + SERIES.index("expected_inflation")])

    def _centred(self, data: Panel) -> Float[Array, "periods m+4"]:
        return (
            jnp.column_stack([data.yields, *data.require_series(*SERIES)]) - self.signal.mean[None]
        )
