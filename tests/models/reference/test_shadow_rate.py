"""The shadow-rate model, against a NumPy filter, simulation and Wu and Xia's own results."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from benchmarks.baselines import shadow_rate as plain
from tests.support.differences import central_differences
from tsm_jax.data.writer import write_yields
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.reading import read_for_model

MODEL = tsm.ShadowRate.paper()
YEARS = MODEL.default_maturities
MONTHS = np.round(12 * np.array(YEARS)).astype(int)
OBJECTIVE = choose_objective(MODEL, (), (), None, None)
VECTOR = np.asarray(OBJECTIVE.flatten(MODEL.params))
AT_THE_BOUND = np.array([-0.02, -0.05, -0.001])  # The shadow rate, and the other two factors.


@pytest.fixture(scope="module")
def data():
    """The shadow rate falls from 3% to −2%."""
    generator, system = np.random.default_rng(0), plain.systems(VECTOR[None], MONTHS)
    path = np.linspace([-0.07, -0.03, 0], [-0.10, -0.055, -0.001], 36)
    path += generator.normal(0, [0.002, 0.002, 0.0002], path.shape)
    rates = generator.normal(system.rates(path[..., None])[0][..., 0], 0.0009)
    return tsm.Panel(rates, YEARS, kind="forward")


def test_the_likelihood_and_its_gradient_are_those_of_a_numpy_filter(data):
    def expected(vector):
        return plain.log_likelihoods(plain.systems(vector[None], MONTHS), np.asarray(data.yields))[
            0
        ]

    both = jax.value_and_grad(lambda vector: OBJECTIVE.to_model(vector).log_likelihood(data))
    values, gradients = jax.jit(jax.vmap(both))(np.array([VECTOR, np.nan * VECTOR]))
    rough = central_differences(expected, VECTOR, 1e-4 * np.minimum(abs(VECTOR), 0.01))
    assert_allclose(values, [expected(VECTOR), -np.inf], rtol=1e-9)
    assert_allclose(gradients[0], rough, rtol=1e-4)


def test_gaps_and_a_moving_bound_give_the_general_filters_likelihood(data):
    model = MODEL.replace(bound_changes={"2002-01": -0.004, "2001-06": 0.0})
    gappy = data.with_yields(data.yields.at[:5, 2].set(np.nan).at[20].set(np.nan))
    _, distribution, table, _ = model.solve().observe(gappy)
    expected = tsm.statespace.extended_log_likelihood(distribution.system, table)
    assert_allclose(model.log_likelihood(gappy), expected, rtol=1e-10)

    far_below = np.array([-1.0, 0, 0])
    floors = [distribution.system.measure(far_below, row)[0] for row in (16, 17, 23, 24, 99)]
    assert_allclose(floors, [0.0025, 0, 0, -0.004, -0.004], atol=1e-12)


@pytest.mark.slow
def test_the_gradient_in_the_bound_and_the_data_is_the_general_filters(data):
    def gradient(quick):
        def value(model, table):
            distribution = model.solve().observe(data).distribution
            general = tsm.NonlinearGaussian(distribution.system)
            return (distribution if quick else general).log_likelihood(table)

        model = MODEL.replace(bound_changes={"2002-06": -0.002})
        return jax.jit(jax.grad(value, (0, 1)))(model, data.yields.at[30, :3].set(np.nan))

    for ours, expected in zip(
        *map(jax.tree.leaves, (gradient(True), gradient(False))), strict=True
    ):
        assert_allclose(ours, expected, rtol=1e-6, atol=1e-5)


def test_expectations_at_the_bound_are_means_over_simulated_paths():
    generator, equilibrium = np.random.default_rng(0), MODEL.solve()
    intercept, transition, shocks, level = (
        MODEL.params[n] for n in ("intercept", "transition", "shocks", "level")
    )
    factors = np.tile(AT_THE_BOUND - [level + AT_THE_BOUND[1], 0, 0], (400_000, 1))
    rates, first_year = [], plain.systems(VECTOR[None], np.arange(1, 12))
    for _ in range(24):
        rates.append(np.maximum(float(level) + factors[:, :2].sum(1), 0.0025))
        last, draws = factors, generator.normal(size=(200_000, 3)) @ np.asarray(shocks).T
        factors = (
            np.asarray(intercept) + last @ np.asarray(transition).T + np.vstack([draws, -draws])
        )

    layout = tsm.Layout((2.0,), "monthly", np.array(0))
    parts = jax.jit(lambda solved: solved.yield_parts(AT_THE_BOUND[None], layout))(equilibrium)
    assert np.mean(rates) > 0.0028  # The bound is left in time, and is not ignored.
    assert_allclose(parts["expected_short_rate"][0, 0], np.mean(rates), atol=2e-5)  # Three errors.
    later = (rates[-1] + first_year.rates(last[..., None])[0].sum((1, 2))).mean() / 12
    ahead = jax.jit(lambda solved: solved.expected_yields(AT_THE_BOUND, 1.0, 23, "monthly"))
    assert_allclose(ahead(equilibrium)[-1], later, atol=6e-5)


def test_forward_rates_are_derived_from_the_models_own_zero_curve():
    def rates(maturities, kind):
        layout = tsm.Layout(maturities, "monthly", np.array(0), kind)
        return jax.jit(
            lambda solved: solved.observation_model(layout).system.measure(AT_THE_BOUND, 0)
        )(MODEL.solve())

    curve = tsm.Panel(rates(MODEL.source_maturities, "zero")[None], MODEL.source_maturities)
    derived = MODEL.observations(curve)
    assert (derived.kind, derived.maturities) == ("forward", YEARS)
    assert_allclose(derived.yields[0], rates(YEARS, "forward"), atol=1e-13)
    assert_allclose(MODEL.observations(derived).yields, derived.yields, atol=0)

    sparse = curve.select(maturities=YEARS)
    assert MODEL.observations(sparse).kind == "zero"
    with pytest.raises(tsm.InputError, match="need the yields 4m, 7m"):
        MODEL.replace(observes="forwards").observations(sparse)


def test_a_written_file_is_read_back_as_forward_rates(data, tmp_path):
    write_yields(data, tmp_path / "rates.csv", overwrite=False)
    panel = read_for_model(MODEL, tmp_path / "rates.csv", {}).panel
    assert panel.kind == "forward"
    assert_allclose(panel.yields, data.yields)
    with pytest.raises(tsm.InputError, match="not named as yields"):
        read_for_model(tsm.Affine.paper(), tmp_path / "rates.csv", {})


def test_the_models_own_errors_are_seldom_taken_for_a_wrong_bound():
    samples = (MODEL.simulate(jax.random.key(seed), 288) for seed in range(100))
    assert sum(bool(MODEL.data_warnings(each)) for each in samples) <= 2


def test_rates_far_below_the_bound_are_warned_of(data):
    negative = data.with_yields(data.yields - 0.008)
    assert MODEL.data_warnings(data) == []
    assert "below the bound" in MODEL.data_warnings(negative)[0]
    assert MODEL.replace(bound_changes={"2000-06": -0.0055}).data_warnings(negative) == []


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda d: tsm.fit(MODEL, d.select(end="2000-12")), "too short for 3 factors"),
        (lambda d: tsm.fit(MODEL, d.select(maturities=[1, 5, 10])), "at least 4 maturities"),
        (lambda d: tsm.fit(MODEL.replace(observes="yields"), d), "needs zero-coupon yields"),
        (lambda d: MODEL.replace(bound_changes={"2014-06": -0.5}), "in decimals"),
        (lambda d: MODEL.replace(bound_changes={"June": 0}), "Cannot read"),
        (lambda d: MODEL.replace(lower_bound=0.25), "Give a decimal"),
        (lambda d: MODEL.replace(bound_changes=0.001), "takes dates"),
        (lambda d: MODEL.solve().moments([1]), "no moments in closed form"),
    ],
)
def test_bad_requests_name_their_cause(data, action, cause):
    with pytest.raises(tsm.InputError, match=cause):
        action(data)


@pytest.fixture(scope="module")
def forwards(data_dir):
    file = data_dir / "published/wu_xia_forwards.csv"
    return tsm.read_yields(file, end="2022-02", kind="forward", columns="f*")


def test_the_likelihood_at_the_printed_estimates(forwards):
    in_percent = MODEL.log_likelihood(forwards.select(end="2013-12")) - 288 * 7 * np.log(100)
    assert round(float(in_percent), 2) == 853.52


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_the_published_maximum_and_shadow_rate(data_dir, forwards):
    fit = tsm.fit(MODEL, forwards.select(end="2013-12"))
    assert round(fit.log_likelihood, 3) == 10139.597
    assert np.isclose(fit.searches["objective"][1:], fit.log_likelihood, atol=1e-4).sum() >= 4
    published = pd.read_csv(data_dir / "published/wu_xia_shadow_rate.csv")["shadow_rate"]
    ours = fit.apply(forwards).states(filtered=True)["shadow_rate"].to_numpy()
    assert np.sqrt(np.mean((1e4 * ours - 100 * published) ** 2)) < 2
    assert np.sqrt((fit.residuals() ** 2).mean()).max() < 0.0012


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_uk_yields(data_dir):
    fit = tsm.fit(MODEL, tsm.read_yields(data_dir / "uk_zero_monthly.csv"))
    shadow = fit.states()["shadow_rate"]
    assert (fit.converged, fit.model.observes) == (True, "yields")
    assert shadow["2012-07":"2013-07"].max() < 0 < shadow[:"2008-09"].min()


@pytest.mark.slow
def test_a_forecast_does_not_know_of_later_bounds(data):
    later = dataclasses.replace(MODEL, bound_changes={"2003-02": -0.01})
    means = [model.solve().forecast_yields(data, 6)[0] for model in (MODEL, later)]
    assert_allclose(*means, rtol=1e-12)
