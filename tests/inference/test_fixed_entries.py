"""One entry of an array can be held while the others are estimated."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.models import LEVEL
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.specification import specify

pytestmark = pytest.mark.xdist_group("small_models")
DATA = LEVEL.simulate(jax.random.key(0), 200)
HELD = LEVEL.replace(means=[0.02, 0.0305])


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(HELD, DATA, fixed=["means[1]"], starts=2)


def test_the_estimate_is_the_restricted_closed_form(fit):
    means = np.array([DATA.yields[:, 0].mean(), 0.0305])
    noise = np.sqrt(np.mean((np.asarray(DATA.yields) - means) ** 2))
    assert fit.params["means"][1] == 0.0305
    assert_allclose(fit.summary()["estimate"], [*means, noise], rtol=1e-5)
    assert_allclose(fit.summary()["std_error"], noise / np.sqrt([200, np.nan, 800]), rtol=1e-4)
    assert list(fit.summary()["fixed"]) == [False, True, False]
    assert (fit.free, fit.fixed) == (("means", "noise"), ("means[1]",))


def test_it_is_saved_bootstrapped_and_tested(fit, tmp_path):
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path, classes=[type(LEVEL)])
    assert loaded.objective_function.labels == ["means[0]", "noise"]
    free = tsm.fit(HELD, DATA, starts=2)
    assert free.request != fit.request
    refits = tsm.bootstrap(loaded, 8)
    assert list(refits.draws.columns) == ["means[0]", "noise"]
    assert refits.bands(lambda model: model.means).lower[1] == 0.0305

    test = tsm.likelihood_ratio_test(fit, free, 19).summary().iloc[0]
    yields = np.asarray(DATA.yields)
    ratio = 400 * np.log1p((yields[:, 1].mean() - 0.0305) ** 2 / yields.var(0).sum())
    assert_allclose(test["statistic"], ratio, rtol=1e-5)
    assert test["degrees_of_freedom"] == 1
    other = tsm.fit(HELD.replace(means=[0.02, 0.03]), DATA, fixed=["means[1]", "noise"], starts=1)
    with pytest.raises(tsm.InputError, match="differ in means"):
        tsm.likelihood_ratio_test(other, fit, 19)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_its_posterior_is_the_conditional_one(fit):
    posterior = tsm.sample(fit, sampler="metropolis", draws=500)
    draws = posterior.draws
    assert posterior.mean["means"][1] == 0.0305
    assert_allclose(draws["means[0]"].mean(), fit.params["means"][0], atol=4e-5)
    assert_allclose(draws.std(), np.sqrt(np.diag(fit.covariance)), rtol=0.1)


def test_an_entry_overrules_its_array():
    model = tsm.Affine.paper()
    chosen = choose_objective(model, ["shocks", "transition[0, 1]"], ["shocks[2,2]"], None, None)
    assert [label for label in chosen.labels if "shocks" in label] == ["shocks[2,2]"]
    assert "transition[0,1]" not in chosen.labels
    moved = chosen.to_model(chosen.from_free(chosen.to_free(model) + 0.1))
    assert (np.asarray(moved.shocks != model.shocks).sum(), moved.is_valid()) == (1, True)
    assert moved.transition[0, 1] == model.transition[0, 1]


def test_coordinates_and_adapting_leave_a_held_entry_alone():
    model = tsm.Affine.paper()
    model = model.replace(transition=model.transition.at[2, 0].set(0))
    data = model.simulate(jax.random.key(0), 60)
    objective = specify(model, data, fixed=["transition[2,0]", "eigenvalues[1]"]).objective
    assert objective.model.transition[2, 0] == 0 != model.adapted_to(data).transition[2, 0]
    assert objective.reparameterisation == tsm.Reparameterisation()
    alone = specify(model, data, fixed="transition", free="transition[0,0]").objective
    assert (alone.model.transition[1:] == model.transition[1:]).all()


@dataclasses.dataclass(frozen=True)
class Rising(tsm.constraints.Constraint):
    def contains(self, value):
        return (value[1:] > value[:-1]).all()

    def to_free(self, value):
        return jnp.append(value[0], jnp.log(jnp.diff(value)))

    def from_free(self, free):
        return jnp.cumsum(jnp.append(free[0], jnp.exp(free[1:])))


def test_entries_that_cannot_be_held_are_refused():
    class Steps(tsm.Model):
        steps: jax.Array = tsm.parameter(Rising())

    model = Steps(steps=[1.0, 2.0, 4.0])
    first = choose_objective(model, ["steps[0]"], (), None, None)
    assert_allclose(first.to_model(first.from_free(jnp.zeros(2))).steps, [1, 2, 3])
    for model, fixed, free, words in (  # noqa: B020
        (model, "steps[1]", (), "ties the entries"),
        (LEVEL, "means[2]", (), r"means\[1\]"),
        (LEVEL, "means[0]", "means[0]", "both fixed and free"),
        (tsm.Affine.paper(), "shocks[0,1]", (), "entry"),
        (tsm.ACM.paper(), "transition[0,1]", (), "regressions"),
    ):
        with pytest.raises(tsm.InputError, match=words):
            choose_objective(model, fixed, free, None, None)
