"""What is observed of the state, and the two ways to recover the state from it."""

import dataclasses
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, PRNGKeyArray

from tsm_jax import statespace
from tsm_jax.core.observation_model import Beliefs, Measure, ObservationModel, States, Table
from tsm_jax.errors import InputError
from tsm_jax.models.long_run_risks import filtering, inversion
from tsm_jax.models.long_run_risks.bonds import Affine
from tsm_jax.models.long_run_risks.dynamics import QUARTERS, Dynamics
from tsm_jax.models.long_run_risks.filtering import Belief, Filter
from tsm_jax.models.long_run_risks.inversion import EXACT_MATURITIES, Inverted
from tsm_jax.models.long_run_risks.simulation import simulate_economy
from tsm_jax.models.long_run_risks.smoothing import smoothed_path
from tsm_jax.numerics.draws import normal_table
from tsm_jax.numerics.linalg import LARGEST_UNROLLED, matmul
from tsm_jax.numerics.status import is_concrete
from tsm_jax.statespace import StateSpace
from tsm_jax.statespace.persistent import ErrorStates

if TYPE_CHECKING:
    from tsm_jax.models.long_run_risks.model import LongRunRisks

SERIES = ("expected_growth", "expected_inflation", "growth_variance", "inflation_variance")


def yield_noise(model: "LongRunRisks", maturities: tuple[float, ...]) -> Float[Array, " m"]:
    """Return the standard deviation of each yield's error, which is zero for exact yields."""
    exact = EXACT_MATURITIES if model.likelihood == "inversion" else ()
    return model.sigma_yield * np.array([years not in exact for years in maturities], float)


class Measurement(ObservationModel):
    """The observation model of the long-run risks model.

    The columns are the yields and then ``series``. Each is linear in the state, plus independent
    normal noise. The states are filtered or inverted, as the model's ``likelihood`` option says.

    Attributes:
        model: The model.
        maturities: The maturities of the yields, in years.
        signal: The mean of each column, and its loadings on the states.
        noise_std: The standard deviation of each column's error, which is zero if it is exact.
        errors: The system of any persistent errors, which follow the model's four states.
    """

    model: "LongRunRisks"
    maturities: tuple[float, ...] = eqx.field(static=True)
    signal: Affine
    noise_std: Float[Array, " columns"]
    errors: StateSpace | None = None

    @classmethod
    def of(cls, model: "LongRunRisks", yields: Affine, years: tuple[float, ...]) -> "Measurement":
        """Return the observation model for these yields and the four measured states."""
        signal = Affine(
            jnp.concatenate([yields.mean, Dynamics.of(model).mean]),
            jnp.vstack([yields.slopes, np.diag([QUARTERS, QUARTERS, 1.0, 1.0])]),
        )
        errors = model.sigma_growth, 0, model.sigma_growth_variance, model.sigma_inflation_variance
        noise_std = jnp.hstack([yield_noise(model, years), *errors])
        return cls(model, years, signal, noise_std, series=SERIES)

    def with_series(self, names: tuple[str, ...], measure: Measure, noise_std: Array) -> Self:
        """Return the observation model that also observes ``measure``, which must be linear."""
        centre = self._state_mean[0]
        signal = Affine(
            jnp.append(self.signal.mean, measure(centre)),
            jnp.vstack([self.signal.slopes, jax.jacrev(measure)(centre)]),
        )
        noise_std = jnp.append(self.noise_std, noise_std)
        return dataclasses.replace(
            self, signal=signal, noise_std=noise_std, series=self.series + names
        )

    def error_std(self) -> Float[Array, " columns"]:
        """Return ``noise_std``."""
        return self.noise_std

    def with_error_states(self, errors: ErrorStates) -> Self:
        """Return the observation model that has these errors as its last states."""
        design = errors.design(len(self.noise_std))
        system = StateSpace(
            transition=jnp.diag(errors.persistence),
            state_shocks=jnp.diag(errors.shock_std),
            design=design,
        )
        signal = self.signal._replace(slopes=jnp.hstack([self.signal.slopes, design]))
        noise_std = self.noise_std * (1 - design.sum(1))
        return dataclasses.replace(self, signal=signal, noise_std=noise_std, errors=system)

    def simulate(self, key: PRNGKeyArray, periods: int) -> Table:
        """Return a simulated table of shape (periods, columns), measurement error included.

        Yields and series use separate random keys, so compiled code can skip whichever is not used.
        """
        economy_key, noise_key = jax.random.split(key)
        path = simulate_economy(self.model, economy_key, periods).states - self._state_mean[:, :4]
        if self.errors is not None:
            errors = statespace.simulate(self.errors, jax.random.fold_in(noise_key, 2), periods)
            path = jnp.hstack([path, errors.states])
        count, keys = len(self.maturities), jax.random.split(noise_key)

        def noisy(rows: slice, key: PRNGKeyArray) -> Array:
            mean, slopes = self.signal.mean[None, rows], self.signal.slopes[rows]
            noise = self.noise_std[None, rows] * normal_table(key, len(path), len(slopes))
            return mean + matmul(path, slopes.T) + noise

        return jnp.hstack([noisy(slice(count), keys[0]), noisy(slice(count, None), keys[1])])

    def log_likelihood(self, table: Table) -> Float[Array, ""]:
        """Return the Kalman quasi-log-likelihood or the inversion's log-likelihood, as a scalar."""
        centred = self.centred(table)
        if self.model.likelihood == "kalman":
            small = self.signal.slopes.shape[1] <= LARGEST_UNROLLED
            form = filtering.log_likelihood if small else filtering.plain_log_likelihood
            return form(self.system_matrices, centred)
        inverted = self.invert(table)
        noisy = np.setdiff1d(np.arange(centred.shape[1]), self._exact)
        errors = centred[:, noisy] - inverted.constrained @ self.signal.slopes[noisy].T
        return inversion.log_likelihood(
            Dynamics.of(self.model), inverted, errors, self.noise_std[noisy], self.model.sigma_yield
        )

    @eqx.filter_jit
    def filter(self, table: Table) -> Beliefs:
        """Return each date's filtered or inverted state. Inverted states have zero covariance."""
        if self.model.likelihood == "kalman":
            mean, covariance = filtering.filtered(self.system_matrices, self.centred(table))
            return Beliefs(mean[:, :, 0] + self._state_mean, covariance)
        inverted = self.invert(table)
        known = jnp.where(inverted.usable[:, None], inverted.constrained, jnp.nan)
        return Beliefs(known + self._state_mean, jnp.zeros((len(table), 4, 4)))

    def smooth(self, table: Table) -> States:
        """Return the smoothed or inverted states, of shape (periods, 4)."""
        return self._path(table, jnp.zeros((len(table), self.signal.slopes.shape[1])))

    def draw_states(self, table: Table, key: PRNGKeyArray) -> States:
        """Return one path of the states, of shape (periods, 4). Inverted states are not random."""
        return self._path(table, normal_table(key, len(table), self.signal.slopes.shape[1]))

    def forecast(self, table: Table, horizon: int) -> Beliefs:
        """Return the mean and covariance of each of the next ``horizon`` rows, errors included."""
        mean, covariance = (each[-1] for each in self.filter(table))
        if is_concrete(mean) and jnp.isnan(mean).any():
            raise InputError("The last date cannot be inverted. End the sample on one that can.")
        system, (level, slopes) = self.system_matrices, self.signal

        def step(belief: Belief, _: None) -> tuple[Belief, Beliefs]:
            belief = filtering.predict(system, belief)
            spread = slopes @ belief.covariance @ slopes.T + jnp.diag(system.noise_variance)
            return belief, Beliefs(level + slopes @ belief.mean[:, 0], spread)

        last = Belief((mean[None] - self._state_mean).T, covariance)
        return jax.lax.scan(step, last, length=horizon)[1]

    def invert(self, table: Table) -> Inverted:
        """Return the states that the 1, 3 and 5-year yields and expected inflation imply."""
        design, exact = self.signal.slopes[self._exact], self.centred(table)[:, self._exact]
        return inversion.invert(Dynamics.of(self.model), design, exact)

    def centred(self, table: Table) -> Table:
        """Return the table less the model's mean of each column."""
        return table - self.signal.mean[None]

    @property
    def system_matrices(self) -> Filter:
        """The matrices that the Kalman filter uses, for states and data less their means."""
        own = Filter.of(Dynamics.of(self.model), self.signal.slopes, self.noise_std)
        if (errors := self.errors) is None:
            return own
        variances = jnp.diag(errors.state_noise())[:, None]
        return own._replace(
            transition=block_diag(own.transition, errors.transition),
            shock_variance=jnp.vstack([own.shock_variance, variances]),
            covariance=block_diag(own.covariance, errors.stationary_covariance()),
        )

    @eqx.filter_jit
    def _path(self, table: Table, normals: States) -> States:
        """Return a draw from the smoother that uses these ``normals``, or the inverted states."""
        if self.model.likelihood == "inversion":
            return self.filter(table).mean
        return smoothed_path(self.system_matrices, self.centred(table), normals) + self._state_mean

    @property
    def _state_mean(self) -> Float[Array, "1 n"]:
        mean = Dynamics.of(self.model).mean
        return jnp.pad(mean, (0, self.signal.slopes.shape[1] - len(mean)))[None]

    @property
    def _exact(self) -> np.ndarray:
        yields = [self.maturities.index(years) for years in EXACT_MATURITIES]
        return np.array([*yields, len(self.maturities) + SERIES.index("expected_inflation")])
