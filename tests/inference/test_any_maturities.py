"""A search that takes its maturities as an array gives each model's own likelihood."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.compilation import programs_lowered
from tsm_jax.inference.any_maturities import Loosened
from tsm_jax.inference.problems import Problems
from tsm_jax.inference.specification import specify

SURVEY = tsm.ExpectedYield("survey", maturity=1, horizon=1, noise=0.002)
MODELS = {
    "affine": lambda: tsm.Affine.paper(),
    "habitat": lambda: tsm.Habitat.paper().observing(SURVEY).with_errors("persistent"),
    "multifactor": lambda: tsm.MultifactorHabitat.paper(),
    "shadow yields": lambda: tsm.ShadowRate.paper().replace(observes="yields"),
    "shadow forwards": lambda: tsm.ShadowRate.paper(),
}


def searched_and_own(model, maturities, periods):
    data = model.simulate(jax.random.key(0), periods, maturities=maturities)
    yields = np.array(data.yields)
    yields[5, 1] = np.nan
    series = {name: np.where(np.arange(periods) % 3, np.nan, v) for name, v in data.series.items()}
    objective, data, *_ = specify(model, data.with_yields(yields).with_series(series))
    assert Loosened.of(objective, data).years is not None
    problems = Problems(objective, data)
    point, warm_start = problems.enter(np.asarray(objective.flatten(objective.model.params))[None])
    with programs_lowered() as lowered:
        step = np.full_like(point, 1e-6)
        ahead, at, behind = (problems.evaluate(point + k * step, warm_start) for k in (1, 0, -1))
    assert_allclose(at.extra.log_likelihood[0], objective.model.log_likelihood(data), rtol=1e-11)
    assert_allclose((ahead.value - behind.value) / 2e-6, at.gradient.sum(), rtol=1e-4)
    return lowered


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "affine")) for n in MODELS]
)
def test_other_maturities_and_dates_share_a_search_and_keep_their_likelihood(name):
    model = MODELS[name]()
    searched_and_own(model, [1, 2, 3, 5, 7, 10], 50)
    lowered = searched_and_own(model, [0.5, 1.5, 4, 2, 6, 8, 9], 61)
    assert not [program for program in lowered if "advance" in program]


@pytest.mark.parametrize(
    "model",
    [
        tsm.Affine.paper().replace(exact=(1, 3, 10)),
        tsm.Affine.paper().with_errors("by-maturity"),
    ],
)
def test_options_that_name_maturities_keep_them_in_the_program(model):
    data = tsm.Panel(np.random.default_rng(0).normal(0.03, 0.01, (60, 5)), [1, 2, 3, 5, 10])
    objective, data, *_ = specify(model, data)
    assert Loosened.of(objective, data).years is None
