"""Searches and samplers use the model's own ``solve``, and a fit confirms that its search did."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tsm_jax as tsm
from tests.support.fits import TINY_SPECULATION, one_factor_sample
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor, OneFactorEquilibrium
from tsm_jax.inference.choices import choose_objective
from tsm_jax.models.habitat.equilibrium import HabitatEquilibrium

BUILT_IN = {
    "habitat": tsm.Habitat.paper,
    "speculation": lambda: TINY_SPECULATION,
    "long-run-risks": tsm.LongRunRisks.paper,
    "affine": tsm.Affine.paper,
    "shadow-rate": tsm.ShadowRate.paper,
}


@pytest.mark.parametrize("keyword", [True, False])
@pytest.mark.parametrize("name", BUILT_IN)
def test_searches_and_samplers_call_a_subclasss_solve(name, keyword):
    plain, guesses = BUILT_IN[name](), []
    shapes = eqx.filter_eval_shape(type(plain).solve, plain)
    blank = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), shapes)

    def solve(self, *, warm_start=None):
        guesses.append(warm_start)
        return blank

    kind = type("Mine", (type(plain),), {"solve": solve if keyword else lambda self: solve(self)})
    model = kind(**plain.params, **plain.options)
    search = choose_objective(model, (), (), None, None).reparameterisation
    for coordinates in (search, search.for_sampling()):
        guesses.clear()
        eqx.filter_eval_shape(coordinates.from_coordinates, model, blank.warm_start)
        (guess,) = guesses
        assert (guess is not None) == (keyword and blank.warm_start is not None)


class Illiquid(HabitatEquilibrium):
    def state_space(self, maturities, frequency="monthly"):
        system = super().state_space(maturities, frequency)
        premium = self.model.liquidity * jnp.exp(-jnp.array(maturities) / 3)
        intercept = system.observation_intercept + premium
        return dataclasses.replace(system, observation_intercept=intercept)


class WithLiquidity(tsm.Habitat):
    liquidity: jax.Array = tsm.parameter(default=0.01)

    def solve(self, *, warm_start=None):
        plain = super().solve(warm_start=warm_start)
        matrices = plain.risk_matrix, plain.risk_neutral_drift
        return Illiquid(self, *matrices, status=plain.status, residual=plain.residual)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_a_habitat_subclass_recovers_its_own_parameter():
    truth = WithLiquidity(**tsm.Habitat.paper().params, liquidity=0.01)
    data = truth.simulate(jax.random.key(0), 143)
    fit = tsm.fit(truth.replace(liquidity=0.0), data, starts=2)
    assert fit.log_likelihood == pytest.approx(float(fit.model.log_likelihood(data)), abs=1e-6)
    estimate, error = fit.params["liquidity"], fit.std_error["liquidity"]
    assert abs(estimate - 0.01) < error < estimate / 2
    refits = tsm.bootstrap(fit, 32).draws["liquidity"]
    draws = tsm.sample(fit, sampler="metropolis", draws=2000, warmup=1000, chains=2).draws[
        "liquidity"
    ]
    for values in (refits, draws):
        assert abs(np.mean(values) - estimate) < error
        assert error / 2 < np.std(values) < 2 * error


class Shortcut(tsm.Reparameterisation):
    def from_coordinates(self, coordinates, warm_start):
        return tsm.Solved(coordinates, OneFactorEquilibrium(coordinates), jnp.zeros(0))


class Bypassed(OneFactor):
    shift: jax.Array = tsm.parameter(default=0.0)

    def solve(self):
        return OneFactorEquilibrium(self.unchecked_replace({"mean": self.mean + self.shift}))

    def reparameterisation(self, free):
        return Shortcut()


def test_a_fit_refuses_a_search_that_bypassed_solve():
    model, data = Bypassed(**ONE_FACTOR.params, shift=0.001), one_factor_sample()
    with pytest.raises(tsm.SolveError, match="did not maximise the likelihood of Bypassed"):
        tsm.fit(model, data, starts=1)
    with pytest.warns(tsm.EstimationWarning):
        stopped = tsm.fit(model, data, starts=1, max_steps=1, tolerance=1e-300)
    own = float(stopped.model.log_likelihood(data))
    assert f"the model's own is {own:.4f}" in " ".join(stopped.warnings)


def test_conformance_finds_a_bypass_that_is_harmless_at_the_models_values():
    table = tsm.conformance(Bypassed(**ONE_FACTOR.params), samples=20)
    assert list(table.index[~table["passed"]]) == ["search"]


class CountsDates(Level):
    ignores_empty_dates = True

    def log_likelihood(self, data):
        return super().log_likelihood(data) - data.periods * jnp.log(self.noise)


def test_a_fit_refuses_a_likelihood_that_padding_changes():
    with pytest.raises(tsm.SolveError, match="ignores_empty_dates"):
        tsm.fit(CountsDates(**LEVEL.params), LEVEL.simulate(jax.random.key(0), 50), starts=1)
