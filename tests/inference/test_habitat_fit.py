"""Every sample here has the shape of the TIPS one, so that the search compiles once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from benchmarks.baselines import habitat as baseline
from benchmarks.baselines import kalman
from tests.support.compilation import nothing_compiles
from tests.support.differences import central_differences
from tests.support.habitat import Oracle
from tsm_jax.inference.optimiser import maximise
from tsm_jax.inference.problems import Problems
from tsm_jax.models.habitat import solver
from tsm_jax.runtime.executor import take_rows
from tsm_jax.studies.resampling import simulated_tables
from tsm_jax.studies.searches import common_start, refit

pytestmark = [
    pytest.mark.xdist_group("habitat_fit"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]
PAPER = tsm.Habitat.paper()


@pytest.fixture(scope="module")
def simulated_fit():
    return tsm.fit(PAPER, PAPER.simulate(jax.random.key(0), 143))


@pytest.fixture(scope="module")
def tips_fit(tips):
    return tsm.fit(PAPER, tips)


def baseline_log_likelihood(fit, risk):
    state_space = kalman.make_filter(np.array(fit.data.yields), 2)

    def log_likelihood(estimates):
        params = fit.params | dict(zip(fit.free, estimates, strict=True))
        matrices, _ = baseline.solve(params, np.array(fit.data.maturities), np.ravel(risk))
        return kalman.log_likelihood(state_space, **matrices)

    return log_likelihood


def test_the_truth_is_recovered_and_the_gradient_vanishes(simulated_fit):
    fit = simulated_fit
    assert fit.converged
    assert (fit.params["r_bar"], fit.params["delta"], fit.params["max_maturity"]) == (0.02, 0.1, 20)
    for name in fit.free:
        assert abs(fit.params[name] - PAPER.params[name]) < 3 * fit.std_error[name]
    assert_allclose(fit.model.log_likelihood(fit.data), fit.log_likelihood, rtol=1e-11)
    assert_allclose(
        fit.decompose().drop(columns="fitted").T.groupby("maturity").sum().T,
        fit.decompose()["fitted"],
    )
    assert_allclose(fit.residuals().to_numpy().std(), 0.000841 * np.sqrt(6 / 8), rtol=0.1)


def test_new_values_and_data_do_not_compile_again(simulated_fit):
    model, data = PAPER.replace(kappa_r=0.3), PAPER.simulate(jax.random.key(1), 143)
    with nothing_compiles():
        assert tsm.fit(model, data).log_likelihood != simulated_fit.log_likelihood


def test_the_covariance_is_the_inverse_hessian_in_the_parameters_own_units(simulated_fit):
    fit = simulated_fit
    function = baseline_log_likelihood(fit, fit.equilibrium.risk_matrix)
    centre, root = np.array([fit.params[n] for n in fit.free]), np.linalg.cholesky(fit.covariance)

    def gradient(white):
        return central_differences(lambda w: function(centre + root @ w), white, 2e-3)

    assert_allclose(gradient(np.zeros(8)), 0, atol=1e-3)
    assert_allclose(-central_differences(gradient, np.zeros(8), 2e-3), np.eye(8), atol=0.01)


@pytest.mark.slow
def test_bootstrap_and_hessian_agree_for_well_identified_parameters(simulated_fit):
    result = tsm.bootstrap(simulated_fit, 200)
    assert result.failed <= 10
    for name in ("sigma_r", "sigma_yield"):
        assert_allclose(result.std_error[name], simulated_fit.std_error[name], rtol=0.2)


def test_the_tips_fit_converges_and_warns_of_the_ridge(tips_fit):
    assert tips_fit.converged
    assert tips_fit.log_likelihood >= 5562.6
    assert {"sigma_beta", "a_alpha"} <= set(tips_fit.at_bound)
    assert np.isnan(tips_fit.std_error["sigma_beta"])
    assert_allclose(tips_fit.identified["a_alpha × sigma_beta"], 0.295, rtol=0.02)


def test_the_tips_maximum_is_confirmed_by_scipy_on_the_right_branch(tips_fit):
    risk = Oracle(tips_fit.model).raise_risk_aversion(1 - np.linspace(1, 0, 25)[1:] ** 2)
    estimates = [tips_fit.params[name] for name in tips_fit.free]
    expected = baseline_log_likelihood(tips_fit, risk)(estimates)
    assert_allclose(tips_fit.log_likelihood, expected, atol=1e-4)


def test_refits_that_anticipate_the_bounds_reach_the_plain_maxima_in_fewer_steps(tips_fit):
    tables, start = simulated_tables(tips_fit, 0, np.arange(32)), common_start(tips_fit)
    problems = Problems(tips_fit.objective_function, tips_fit.data, tables)
    plain = maximise(problems, *take_rows(start, np.zeros(32, int)), tolerance=1e-4, max_steps=1000)
    quick = refit(tips_fit, tables, start)
    assert (plain.evaluation.slack < 0).any(0).all()
    assert not quick.outcome.any()
    assert_allclose(quick.value, plain.value, atol=1e-5, rtol=0)
    assert quick.evaluations.sum() < 0.85 * plain.evaluations.sum()


@pytest.mark.parametrize("order", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_fixed_point_and_its_by_product_have_the_right_derivatives(order):
    start = PAPER.solve().risk_matrix

    def conditions(model, matrix):
        exposures = solver.exposures(model, matrix)
        return solver.implied_risk_matrix(model, exposures), exposures.timed[0] * model.sigma_r

    def solved(logs):
        scales = dict(zip(("sigma_r", "a_alpha", "delta"), jnp.exp(logs), strict=True))
        model = PAPER.unchecked_replace({n: PAPER.params[n] * s for n, s in scales.items()})
        root, by_product = solver.polish_with_by_product(conditions, model, start)
        return jnp.append(root.value, by_product)

    function = jax.jit(solved if order == 1 else jax.jacrev(solved))
    slopes = jax.jit(jax.jacrev(solved) if order == 1 else jax.hessian(solved))(np.zeros(3))
    assert_allclose(slopes, central_differences(function, np.zeros(3), 1e-4), rtol=1e-5, atol=1e-9)


def test_under_two_percent_of_tips_refits_fail(tips_fit):
    assert tsm.bootstrap(tips_fit, 300).failed < 6


@pytest.mark.parametrize(
    ("start", "end"), [("1999-01", "2010-11"), ("2004-01", "2015-11"), ("2014-01", "2025-11")]
)
def test_other_windows_converge(data_dir, start, end):
    data = tsm.read_yields(data_dir / "us_tips_monthly.csv", start=start, end=end)
    fit = tsm.fit(PAPER, data)
    assert fit.converged
    assert_allclose(fit.model.log_likelihood(data), fit.log_likelihood, rtol=1e-9)


@pytest.mark.slow
def test_the_uk_fit_converges_with_the_mean_rate_free(data_dir):
    fit = tsm.fit(PAPER, tsm.read_yields(data_dir / "uk_zero_monthly.csv"), free="r_bar")
    assert fit.converged
    assert fit.params["r_bar"] > 0.03
    assert np.isfinite(list(fit.std_error.values())).all()


@pytest.mark.slow
def test_refits_that_pass_the_fold_are_kept_to_the_chosen_equilibrium(data_dir):
    """Without the stricter bound, half of these end where a lower equilibrium exists."""
    data = tsm.read_yields(data_dir / "us_tips_month_end.csv", start="2001-01", end="2012-11")
    fit = tsm.fit(tsm.Habitat.paper(), data, preset="anchored")
    refits = tsm.bootstrap(fit, 32)
    assert (fit.at_bound, refits.failed) == ((), 0)
    tables = simulated_tables(fit, 0, np.arange(32))
    for row, table in zip(refits.draws.to_dict("records"), tables, strict=True):
        sample = fit.data.with_yields(table)
        assert fit.model.replace(row).log_likelihood(sample) > fit.model.log_likelihood(sample) - 3
