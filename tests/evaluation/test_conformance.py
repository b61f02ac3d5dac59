import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tsm_jax as tsm
from tests.support.models import LEVEL, Level

SURVEY = tsm.ExpectedYield("survey", maturity=0.25, horizon=0.5, span=0.25, noise=0.002)
BUILT_IN = {
    "habitat": lambda: tsm.Habitat.paper(),
    # Variances that stay above their floor, where the quasi-likelihood has the true moments.
    "long-run-risks": lambda: tsm.LongRunRisks.paper().replace(sigma_wc=2e-8, sigma_wpi=4e-8),
    "speculation": lambda: tsm.Speculation.paper().replace(
        f=[0.95, 0.7], C=[[0.004, 0], [0.001, 0.004]], q=[0.01, 0.01], max_maturity=0.5, basis=6
    ),
}


def failures(model, **options):
    table = tsm.conformance(model, **options)
    return table["detail"][~table["passed"]].to_dict()


@pytest.mark.parametrize(
    "name", ["habitat", "long-run-risks", pytest.param("speculation", marks=pytest.mark.slow)]
)
def test_built_in_models_conform_with_a_survey_attached(name):
    options = {"maturities": "2m,4m,6m"} if name == "speculation" else {}
    assert failures(BUILT_IN[name]().observing(SURVEY), **options) == {}


class TooNoisy(Level):
    def simulate(self, key, periods):
        return Level(self.means, 1.05 * self.noise).simulate(key, periods)


class Branching(Level):
    def log_likelihood(self, data):
        return super().log_likelihood(data) if self.noise > 0 else -jnp.inf


class NoGradient(Level):
    def log_likelihood(self, data):
        held = self.unchecked_replace({"noise": jax.lax.stop_gradient(self.noise)})
        return Level.log_likelihood(held, data)


class NoGaps(Level):
    def log_likelihood(self, data):
        return jax.scipy.stats.norm.logpdf(data.yields, self.means, self.noise).sum()


@pytest.mark.parametrize(
    ("kind", "failed"),
    [
        (Level, []),
        (TooNoisy, ["simulation"]),
        (NoGradient, ["grad"]),
        (NoGaps, ["missing values"]),
        (Branching, ["jit", "vmap", "grad", "missing values", "simulation", "search"]),
    ],
)
def test_each_fault_fails_its_own_test(kind, failed):
    assert list(failures(kind(np.array(LEVEL.means), LEVEL.noise))) == failed
