"""A cheap study that the tests repeat in many ways, and the means to run it in another process."""

import os
import subprocess
import sys
from pathlib import Path

import cloudpickle
import equinox as eqx
import jax
import jax.numpy as jnp
from pandas.testing import assert_frame_equal

import tsm_jax as tsm
from tests.support import models
from tsm_jax.constraints import Interval, Positive, Real
from tsm_jax.data.panel import to_table
from tsm_jax.studies.pickling import pack

FIXTURES = Path(__file__).parents[1] / "fixtures"
REPLICATIONS = 300

# Other processes get these classes whole, as they would from a user's script.
cloudpickle.register_pickle_by_value(models)
cloudpickle.register_pickle_by_value(sys.modules[__name__])


class Autoregression(tsm.Model):
    """One yield, with the conditional likelihood that least squares maximises."""

    mean: jax.Array = tsm.parameter(Real(0.01))
    persistence: jax.Array = tsm.parameter(Interval(-1, 1))
    volatility: jax.Array = tsm.parameter(Positive())
    label: str = eqx.field(static=True, default="plain")

    def log_likelihood(self, data):
        gaps = data.yields[:, 0] - self.mean
        seen = ~jnp.isnan(gaps[1:] + gaps[:-1])
        shocks = jnp.where(seen, gaps[1:], 0) - self.persistence * jnp.where(seen, gaps[:-1], 0)
        return jnp.where(seen, jax.scipy.stats.norm.logpdf(shocks, 0, self.volatility), 0).sum()

    def simulate(self, key, periods, *, maturities=(1,), frequency="monthly"):
        shocks = self.volatility * jax.random.normal(key, (periods + 1,))
        first = shocks[0] / jnp.sqrt(1 - self.persistence**2)
        path = jax.lax.scan(lambda x, e: (self.persistence * x + e,) * 2, first, shocks[1:])[1]
        return tsm.Panel(self.mean + path[:, None], maturities, frequency=frequency)


class Surveyed(tsm.Model):
    """One yield and one other series, both with the same mean."""

    mean: jax.Array = tsm.parameter(Real(0.01))
    observed_series = ("survey",)

    def log_likelihood(self, data):
        return -jnp.sum((to_table(data) - self.mean) ** 2) / 2e-6

    def simulate(self, key, periods, *, maturities=(1,), frequency="monthly"):
        values = self.mean + 0.001 * jax.random.normal(key, (2 * periods,))
        return tsm.Panel(values[:periods, None], maturities, series={"survey": values[periods:]})


AUTOREGRESSION = Autoregression(mean=0.03, persistence=0.7, volatility=0.003)


def gaps(sample):
    gap = sample.yields[:, 0] - 0.03
    return {"mean": gap.mean(), "ends": gap[jnp.array([0, -1])]}


def study(replications=REPLICATIONS, **execution):
    grid = {"persistence": [0.5, 0.9]}
    return tsm.monte_carlo(
        AUTOREGRESSION, gaps, replications, periods=24, seed=5, grid=grid, **execution
    )


def assert_same_draws(ours, theirs):
    assert_frame_equal(ours.draws, theirs.draws, rtol=1e-11, atol=1e-16)


def batch_files(folder):
    return sorted(folder.rglob("*.parquet"))


def start_process(call, **environment):
    """Run a function of no arguments in a new Python."""
    script = "import pickle, sys, tsm_jax; pickle.load(sys.stdin.buffer)()"
    process = subprocess.Popen(
        [sys.executable, "-c", script], stdin=subprocess.PIPE, env=os.environ | environment
    )
    with process.stdin:
        process.stdin.write(pack(call))
    return process
