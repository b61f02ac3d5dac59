import dataclasses
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.gaussian import Joint
from tests.support.models import LEVEL, ONE_FACTOR, OneFactor, OneFactorEquilibrium
from tsm_jax.core.extra_observations import path_weights
from tsm_jax.inference.choices import choose_objective

KEY = jax.random.key(0)
YEARS = (1.0, 5.0)


@pytest.fixture(scope="module")
def policy():
    """The manual's Vasicek model with a policy rate, without the estimates that the page runs."""
    page = (Path(__file__).parents[2] / "docs" / "writing-a-model.md").read_text()
    first, second, *_ = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    names = {"__name__": __name__}
    exec(first.partition("fit = ")[0] + second.partition("sample = ")[0], names)
    return names["policy"]


def test_the_manuals_second_series_moves_states_and_forecasts_as_the_dense_normal_says(policy):
    data = policy.simulate(KEY, 12, maturities=YEARS)
    equilibrium = policy.solve()
    yields = equilibrium.state_space(YEARS)
    dense = Joint(
        tsm.StateSpace(
            transition=yields.transition,
            state_shocks=yields.state_shocks,
            design=np.vstack([yields.design, [1]]),
            observation_intercept=np.append(yields.observation_intercept, 0.04),
            noise_std=[0.0005, 0.0005, 0.001],
        ),
        15,
    )
    forecasts = []
    for level in (0.04, 0.09):
        rate = np.where(np.arange(12) % 3 == 2, level, np.nan)
        moved = data.with_series({"policy_rate": rate})
        table = np.vstack([np.column_stack([data.yields, rate]), np.full((3, 3), np.nan)])
        assert_allclose(policy.log_likelihood(moved), dense.log_likelihood(table), rtol=1e-8)
        states = equilibrium.smoothed_states(moved)
        assert_allclose(states[:, 0], dense.given(table)[0][:12], atol=1e-11)
        expected, covariance = dense.given(table, of="y")
        mean, std = equilibrium.forecast_yields(moved, 3)
        assert_allclose(mean, expected.reshape(15, 3)[12:, :2], rtol=1e-8)
        assert_allclose(std**2, np.diag(covariance).reshape(15, 3)[12:, :2], rtol=1e-7)
        fitted = sum(equilibrium.decompose(moved).values())
        assert_allclose(fitted, yields.observation_intercept + states @ yields.design.T)
        cut = equilibrium.smoothed_states(moved.select(end=data.dates[5]))
        assert_allclose(equilibrium.filtered_states(moved)[5], cut[-1])
        forecasts.append(mean)
    assert (forecasts[1] - forecasts[0] > 0.003).all()


def test_an_attached_series_equals_one_written_into_the_model(policy):
    data = policy.simulate(KEY, 12, maturities=YEARS)
    own = {name: value for name, value in policy.params.items() if name != "policy_noise"}
    series = tsm.LinearSeries("policy_rate", loadings=[1.0], intercept=0.04)
    attached = type(policy).__base__(**own).observing(series).replace(policy_rate_noise=0.001)
    assert_allclose(attached.log_likelihood(data), policy.log_likelihood(data), rtol=1e-12)
    free = choose_objective(attached, (), (), None, None).free
    assert free == ("kappa", "theta", "sigma", "noise", "policy_rate_noise")
    with pytest.raises(tsm.InputError, match="policy_rate_noise must be positive"):
        attached.replace(policy_rate_noise=-1)
    with pytest.raises(tsm.InputError, match="already uses the name policy_rate"):
        attached.observing(series)
    with pytest.raises(tsm.InputError, match="lack these columns: policy_rate"):
        attached.log_likelihood(data.with_series({}))
    with pytest.raises(tsm.InputError, match="keeps the model"):
        LEVEL.observing(series)


@pytest.mark.parametrize(("first", "last"), [(0, 0), (2, 2), (1.5, 1.5), (1, 4), (1 / 3, 4 / 3)])
def test_a_span_averages_the_line_through_the_periods(first, last):
    path = np.random.default_rng(0).normal(size=6)
    weights = path_weights(first, last)
    grid = np.linspace(first, last, 20_001)
    expected = np.interp((grid[1:] + grid[:-1]) / 2, np.arange(6), path).mean()
    assert_allclose(weights @ path[: len(weights)], expected, atol=1e-8)


def test_an_expected_yield_is_the_mean_of_the_forecasts():
    survey = tsm.ExpectedYield("survey", maturity=1.0, horizon=0.25, span=0.5)
    equilibrium, data = ONE_FACTOR.solve(), ONE_FACTOR.simulate(KEY, 10)
    forecasts = equilibrium.forecast_yields(data, 9, [1])[0][2:, 0]
    measured = survey.measure(equilibrium, "monthly", equilibrium.filtered_states(data)[-1])
    assert_allclose(measured, np.trapezoid(forecasts) / 6, rtol=1e-12)


class Floor(eqx.Module):
    system: tsm.StateSpace
    floor: float

    def __call__(self, state, period):
        linear = self.system.observation_intercept + self.system.design @ state
        return self.floor + 0.005 * jax.nn.softplus((linear - self.floor) / 0.005)


class FlooredEquilibrium(OneFactorEquilibrium):
    def observation_model(self, layout):
        linear = self.state_space(layout.maturities, layout.frequency)
        system = tsm.statespace.NonlinearStateSpace(
            transition=linear.transition,
            state_shocks=linear.state_shocks,
            measure=Floor(linear, -1.0),
            noise_std=linear.noise_std,
        )
        return tsm.NonlinearGaussian(system)


class Floored(OneFactor):
    def solve(self):
        return FlooredEquilibrium(self)


def test_a_nonlinear_model_far_from_its_floor_equals_the_linear_one():
    survey = tsm.ExpectedYield("survey", maturity=1.0, horizon=0.5)
    linear, floored = (m.observing(survey) for m in (ONE_FACTOR, Floored(**ONE_FACTOR.params)))
    data = linear.simulate(KEY, 20)

    def results(model):
        equilibrium = model.solve()
        return (
            model.log_likelihood(data),
            equilibrium.filtered_states(data),
            equilibrium.smoothed_states(data),
            *equilibrium.forecast_yields(data, 2, [7]),
            model.simulate(KEY, 20).series["survey"],
        )

    for actual, expected in zip(results(floored), results(linear), strict=True):
        assert_allclose(actual, expected, rtol=1e-8, atol=1e-12)


class OwnSurvey(OneFactor):
    """Written the released way: only its likelihood and simulation know of the series."""

    observed_series = ("survey",)

    def log_likelihood(self, data):
        density = jax.scipy.stats.norm.logpdf(data.series["survey"], self.mean, 0.01).sum()
        return super().log_likelihood(data) + density

    def simulate(self, key, periods, **layout):
        survey = self.mean + 0.01 * jax.random.normal(jax.random.fold_in(key, 7), (periods,))
        return super().simulate(key, periods, **layout).with_series({"survey": survey})


def test_a_series_that_states_and_forecasts_leave_out_is_named():
    model = OwnSurvey(**ONE_FACTOR.params)
    data, equilibrium = model.simulate(KEY, 20), model.solve()
    forecast = lambda data: equilibrium.forecast_yields(data, 1)  # noqa: E731
    for result in (equilibrium.smoothed_states, *[equilibrium.decompose] * 2, forecast):
        with pytest.warns(tsm.EstimationWarning, match="leave out the series survey"):
            result(data)
    assert tsm.conformance(model)["passed"].to_dict() == {
        **dict.fromkeys(["jit", "vmap", "grad", "missing values", "simulation", "search"], True),
        "series": False,
    }


class Warm(OneFactorEquilibrium):
    failure_messages = {100: "The factor is too wild."}  # noqa: RUF012
    start: jax.Array

    @property
    def warm_start(self):
        return self.start + 1

    @property
    def log_prior(self):
        return -self.model.mean

    def state_space(self, maturities, frequency="monthly"):
        system = super().state_space(maturities, frequency)
        return dataclasses.replace(system, noise_std=system.noise_std * (1 + self.start))


@dataclasses.dataclass(frozen=True)
class Bounded(tsm.Reparameterisation):
    soft_bounds = (tsm.SoftBound(("mean",), "it is high"),)

    def from_coordinates(self, coordinates, warm_start):
        solved = super().from_coordinates(coordinates, warm_start)
        return solved._replace(slack=-coordinates.mean[None])


class Hooked(OneFactor):
    def solve(self, warm_start=0.0):
        return Warm(self, jnp.asarray(warm_start), status=jnp.where(self.volatility > 1, 100, 0))

    def reparameterisation(self, free):
        return Bounded()


class CallsSuper(Hooked):
    def log_likelihood(self, data):
        return super().log_likelihood(data)


def test_an_override_that_calls_super_keeps_warm_starts_bounds_and_the_implied_prior():
    data, found = ONE_FACTOR.simulate(KEY, 20), []
    for kind in (Hooked, CallsSuper):
        objective = choose_objective(kind(**ONE_FACTOR.params), (), (), "posterior", None)
        found.append(objective.evaluate(objective.to_free(objective.model), 2.0, data))
    jax.tree.map(assert_allclose, *found)
    assert (found[1][1].warm_start, found[1][1].slack.shape) == (3, (1,))
    assert_allclose(
        found[1][1].log_likelihood, ONE_FACTOR.replace(noise=0.003).log_likelihood(data)
    )


def test_a_model_words_its_own_failures():
    with pytest.raises(tsm.SolveError, match="too wild"):
        Hooked(**ONE_FACTOR.params).replace(volatility=2.0).simulate(KEY, 5)


class OwnConstructor(OneFactor):
    def __init__(self, mean, persistence, volatility, noise, decay, label="plain"):
        self.mean, self.persistence, self.volatility = mean, persistence, volatility
        self.noise, self.decay, self.label = noise, decay, label


def test_a_model_with_its_own_constructor_can_be_replaced_and_take_series():
    model = OwnConstructor(**ONE_FACTOR.params).replace(mean=0.05)
    model = model.observing(tsm.LinearSeries("x", loadings=[1.0])).replace(x_noise=0.25)
    assert [float(model.params[name]) for name in ("mean", "x_noise")] == [0.05, 0.25]
    assert "x" in model.simulate(KEY, 5).series
