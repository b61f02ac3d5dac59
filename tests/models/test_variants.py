"""A subclass can change a model's economics, and can do all that the original does."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.differences import central_differences
from tests.support.fits import TINY_SPECULATION
from tests.support.habitat import Oracle
from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.model import measured
from tsm_jax.models.registry import MODELS

YEARS = np.array([2.0, 5, 10, 20])
KEY = jax.random.key(0)


def recast(model, kind, **added):
    names = (field.name for field in dataclasses.fields(model) if field.name != "_extras")
    return measured(kind(**{n: getattr(model, n) for n in names}, **added), measurement_of(model))


class Humped(tsm.Habitat):
    peak: jax.Array = tsm.parameter(default=8.0)

    def demand_slope(self, years):
        return self.a_alpha * jnp.exp(-(((years - self.peak) / 6) ** 2))

    def demand_profiles(self, years):
        return 1 + years[None] / 20


def test_a_habitat_subclass_is_solved_with_its_own_demand():
    model = recast(tsm.Habitat.paper(), Humped)
    oracle = Oracle(model)
    oracle.slope = 42.56 * np.exp(-(((oracle.grid - 8) / 6) ** 2))
    oracle.theta = oracle.slope * oracle.grid * (1 + oracle.grid / 20)
    intercept, slopes = oracle.loadings(oracle.raise_risk_aversion(np.linspace(0, 1, 30)), YEARS)
    ours = model.solve().loadings(YEARS)
    assert_allclose(np.array(ours), [intercept, *slopes.T], rtol=1e-6)
    assert model.reparameterisation(("sigma_beta", "a_alpha")) == tsm.Reparameterisation()


@pytest.mark.slow
def test_its_own_demand_has_exact_gradients_and_nests_the_usual_ones():
    class Same(tsm.Habitat):
        def demand_slope(self, years):
            return super().demand_slope(years)

    for model in (tsm.Habitat.paper(), tsm.Habitat.vayanos_vila()):
        ours, usual = (each.solve().loadings(YEARS) for each in (recast(model, Same), model))
        assert_allclose(np.array(ours), np.array(usual), rtol=1e-5)

    @jax.jit
    def premium(peak):
        humped = recast(tsm.Habitat.paper(), Humped, peak=peak[0])
        return humped.solve().loadings([10]).demand[0]

    at = jnp.array([8.0])
    assert_allclose(jax.grad(premium)(at), central_differences(premium, at, 1e-3), rtol=1e-5)


class Coin(tsm.VarianceShocks):
    def cumulant_ratio(self, exposure):
        return jnp.log(jnp.cosh(exposure)) / exposure**2

    def draw(self, key, first, later):
        return first, jnp.sign(later)


class TossedVariances(tsm.LongRunRisks):
    def variance_shocks(self):
        return Coin()

    @property
    def floor_rule(self):
        return None


def test_long_run_risks_are_priced_and_simulated_with_a_subclasss_shocks():
    model = recast(tsm.LongRunRisks.paper(), TossedVariances)
    solved, std = model.solve(), np.array([model.sigma_wc, model.sigma_wpi])
    mean = np.array([model.sigma_xc, model.sigma_xpi]) ** 2
    gaps = np.asarray(solved.simulate_economy(KEY, 20).states[:, 2:]) - mean
    assert_allclose(abs(gaps[1:] - np.array([model.nu_c, model.nu_pi]) * gaps[:-1]) / std, 1)

    # The one-quarter real rate is −log E exp(m), and a coin has E exp(u w) = cosh u.
    m, state = solved.discount_factor(real=True), np.append([0, 0], mean)
    normal = (m.short_run * model.short_run_std) @ (m.short_run * model.short_run_std)
    log_price = m.mean + (normal + m.long_run[:2] ** 2 @ mean) / 2
    log_price += np.log(np.cosh(m.long_run[2:] * std)).sum()
    assert_allclose(solved.yields(state, [0.25], real=True), -4 * log_price, rtol=1e-9)
    usual = tsm.LongRunRisks.paper().solve().yields(state, [0.25], real=True)
    assert abs(usual + 4 * log_price) > 1e-7
    with pytest.raises(tsm.InputError, match="normal shocks"):
        dataclasses.replace(tsm.TwoCountries.paper(), model=model)


class NoisyAsTheShocks(tsm.Speculation):
    def signal_noise(self):
        return 1.5 * jnp.linalg.norm(self.C, axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["limit", "hierarchy"])
def test_speculators_get_a_subclasss_signals(solver):
    model = TINY_SPECULATION.replace(solver=solver, order=8)
    variant = recast(model, NoisyAsTheShocks)
    same = model.replace(q=1.5 * np.linalg.norm(model.C, axis=1))
    ours, theirs, other = (m.solve().describe("3m,6m") for m in (variant, same, model))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-8), ours, theirs)
    assert not np.allclose(ours["forecast_dispersion"], other["forecast_dispersion"], rtol=0.01)


def results_of(model, data, folder):
    """Everything that a user computes, as numbers, and the report's text."""
    fit = tsm.fit(model, data, starts=2, out=folder)
    check = fit.check(samples=99)
    check.save(folder)
    draws = tsm.bootstrap(fit, 4, out=folder).draws
    first = str(data.dates[-4])
    backtest = tsm.backtest(model, data, first=first, horizons=[1], starts=2, out=folder)
    page = tsm.write_report(folder, classes=[type(model)], parameters="fixed").read_text()
    text = re.sub(r"<(style|script|pre)\b.*?</\1>|<[^>]*>", " ", page, flags=re.DOTALL)
    tables = fit.summary(), fit.premia(), check.summary(), draws, backtest.forecasts()
    return (
        [np.asarray(table, float) for table in tables],
        fit.warnings,
        re.findall(r"\d+\.\d+", text),
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.xdist_group(f"all_{name}")) for name in MODELS]
)
def test_a_trivial_subclass_gives_the_same_numbers(name, tmp_path):
    special = {"speculation": TINY_SPECULATION, "affine": tsm.Affine.paper().replace(factors=2)}
    model = special.get(name) or MODELS[name].paper()
    data = model.simulate(KEY, 240, maturities="1m,3m,6m" if name == "speculation" else None)

    class Variant(type(model)):
        pass

    ours = results_of(recast(model, Variant), data, tmp_path / "variant")
    theirs = results_of(model, data, tmp_path / "original")
    for found, expected in zip(ours[0], theirs[0], strict=True):
        assert_allclose(found, expected, rtol=1e-9)
    assert ours[1:] == theirs[1:]
    assert len(ours[2]) > 50
