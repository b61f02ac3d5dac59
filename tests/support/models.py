"""Models that a user might write, small enough to compile quickly."""

import equinox as eqx
import jax
import jax.numpy as jnp

import tsm_jax as tsm
from tsm_jax.constraints import Interval, Positive, Real


class Level(tsm.Model):
    """Each yield is its own mean plus independent noise, so everything has a closed form."""

    means: jax.Array = tsm.parameter(Real(0.01), unit="%")
    noise: jax.Array = tsm.parameter(Positive(), unit="bp")
    unused: jax.Array | None = tsm.parameter(optional=True)

    def log_likelihood(self, data):
        seen = ~jnp.isnan(data.yields)
        yields = jnp.where(seen, data.yields, 0)
        return jnp.where(seen, jax.scipy.stats.norm.logpdf(yields, self.means, self.noise), 0).sum()

    def simulate(self, key, periods, *, maturities=(1, 2), frequency="monthly"):
        yields = self.means + self.noise * jax.random.normal(key, (periods, 2))
        return tsm.Panel(yields, maturities, frequency=frequency)


class OneFactorEquilibrium(tsm.Equilibrium):
    model: "OneFactor"

    def state_space(self, maturities, frequency="monthly"):
        model = self.model
        return tsm.StateSpace(
            transition=[[model.persistence]],
            state_shocks=[[model.volatility]],
            design=jnp.exp(-model.decay * jnp.array(maturities))[:, None],
            observation_intercept=model.mean,
            noise_std=model.noise,
        )


class OneFactor(tsm.Model):
    """An autoregressive factor that loads less on longer yields."""

    mean: jax.Array = tsm.parameter(Real(0.01), unit="%")
    persistence: jax.Array = tsm.parameter(Interval(-1, 1))
    volatility: jax.Array = tsm.parameter(Positive(), prior=tsm.priors.LogNormal(0.003, 1.0))
    noise: jax.Array = tsm.parameter(Positive(), unit="bp")
    decay: jax.Array = tsm.parameter(Positive(), fixed=True)
    label: str = eqx.field(static=True, default="plain")

    def solve(self):
        return OneFactorEquilibrium(self)


ONE_FACTOR = OneFactor(mean=0.03, persistence=0.8, volatility=0.003, noise=0.001, decay=0.1)
LEVEL = Level(means=[0.02, 0.03], noise=0.004)
