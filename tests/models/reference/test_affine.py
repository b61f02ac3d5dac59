"""The affine model, against its diagonal form, dense normal densities and published estimates."""

import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import tsm_jax as tsm
from benchmarks.baselines import affine as diagonal
from tests.support.differences import central_differences
from tests.support.gaussian import Joint
from tsm_jax.inference.choices import choose_objective

MODEL = tsm.Affine.paper()
YEARS = MODEL.default_maturities
MONTHS = np.round(12 * np.array(YEARS)).astype(int)
loadings = jax.jit(lambda model: model.solve().loadings(YEARS))


@pytest.fixture(scope="module")
def data():
    return MODEL.simulate(jax.random.key(0), 30)


def by_diagonal_form(model, eigenvalues):
    lower = np.asarray(model.shocks)[np.tril_indices(3)]
    parts = (
        eigenvalues,
        model.drift,
        model.intercept,
        np.ravel(model.transition),
        lower,
        model.noise,
    )
    system = diagonal.matrices(np.hstack(parts), np.asarray(model.weights), MONTHS)
    return np.column_stack([system["obs_intercept"], system["design"]])


def test_prices_are_those_of_the_diagonal_form_and_price_the_portfolios():
    intercept, slopes = loadings(MODEL)
    expected = by_diagonal_form(MODEL, MODEL.eigenvalues)
    assert_allclose(np.column_stack([intercept, slopes]), expected, atol=1e-11)
    assert_allclose(MODEL.weights @ slopes, np.eye(3), atol=1e-12)
    assert_allclose(MODEL.weights @ intercept, 0, atol=1e-14)


@pytest.mark.parametrize("equal", [(0.997, 0.94, 0.94), (0.98, 0.98, 0.9), (1.0, 0.95, 0.9)])
def test_equal_eigenvalues_and_a_unit_root_are_limits(equal):
    model = MODEL.replace(eigenvalues=equal)
    nearby = by_diagonal_form(model, np.array(equal) + 1e-6 * np.array([1, 0, -1]))
    assert_allclose(np.column_stack(loadings(model)), nearby, atol=2e-5)


def test_the_likelihood_with_gaps_is_a_dense_normal_density(data):
    gappy = data.with_yields(data.yields.at[:9, :2].set(np.nan).at[12].set(np.nan))
    expected = Joint(MODEL.solve().state_space(YEARS), 30).log_likelihood(np.asarray(gappy.yields))
    assert_allclose(MODEL.log_likelihood(gappy), expected, rtol=1e-9)


def test_adapting_to_a_sample_changes_the_portfolios_but_not_the_model(data):
    adapted = MODEL.adapted_to(data)
    vectors = np.linalg.eigh(np.cov(np.asarray(data.yields).T))[1][:, :-4:-1]
    assert_allclose(np.abs(adapted.weights @ vectors), np.eye(3), atol=1e-9)
    assert not np.allclose(adapted.transition, MODEL.transition, atol=0.01)
    assert_allclose(adapted.log_likelihood(data), MODEL.log_likelihood(data), rtol=1e-10)


@pytest.mark.parametrize(
    "exact", [(0.5, 2, 10), pytest.param("components", marks=pytest.mark.slow)]
)
def test_exact_portfolios_give_a_var_and_independent_errors(data, exact):
    model = MODEL.replace(exact=exact).adapted_to(data)
    model = model.replace(transition=1.03 * model.transition)  # It need not be stationary.
    weights = np.asarray(model.weights) @ np.equal.outer(model.weight_maturities, YEARS)
    yields, (intercept, slopes) = np.asarray(data.yields), map(np.asarray, loadings(model))
    factors = yields @ weights.T
    shocks = (
        factors[1:] - np.asarray(model.intercept) - factors[:-1] @ np.asarray(model.transition).T
    )
    errors = (yields - intercept - factors @ slopes.T)[1:] @ linalg.null_space(weights)
    expected = stats.multivariate_normal(cov=model.shocks @ model.shocks.T).logpdf(shocks).sum()
    expected += stats.norm(0, model.noise).logpdf(errors).sum()
    assert_allclose(model.log_likelihood(data), expected, rtol=1e-9)
    assert "not stationary" in model.data_warnings(data)[0]
    with pytest.raises(tsm.SolveError, match="cannot be simulated"):
        model.simulate(jax.random.key(0), 30)


@pytest.mark.slow
def test_the_gradient_of_a_search_holds_where_eigenvalues_cross(data):
    objective = choose_objective(MODEL, (), (), None, None)
    point = np.array(objective.to_free(MODEL))
    both = jax.jit(jax.vmap(jax.value_and_grad(lambda x: objective.evaluate(x, None, data)[0])))
    swap = [1, 0, *range(2, len(point))]
    values, gradients = both(np.array([point, point[swap]]))
    rough = central_differences(lambda x: both(np.array([x, x]))[0][0], point, 1e-5)
    assert_allclose(gradients[0], rough, rtol=1e-5, atol=1e-4)
    assert_allclose(values[1], values[0], rtol=1e-12)
    assert_allclose(gradients[1], gradients[0][np.array(swap)], rtol=1e-7, atol=1e-7)


def test_the_expected_short_rate_is_the_mean_forecast_of_the_one_month_yield(data):
    equilibrium = MODEL.solve()
    parts = equilibrium.decompose(data, ["1m", "2y"])
    ahead = equilibrium.forecast_yields(data, 23, ["1m"])[0]
    expected = np.append(parts["expected_short_rate"][-1, 0], ahead).mean()
    assert_allclose(parts["expected_short_rate"][-1, 1], expected, rtol=1e-10)
    assert_allclose(parts["term_premium"][:, 0], 0, atol=1e-15)


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda d: tsm.fit(MODEL, d.select(end="2000-12")), "too short for 3 factors"),
        (lambda d: tsm.fit(MODEL, d.select(maturities=[1, 5, 10])), "at least 4 maturities"),
        (lambda d: tsm.fit(MODEL.replace(exact=[1, 4, 10]), d), "no maturity 4y"),
        (lambda d: tsm.fit(MODEL, d.with_yields(d.yields[:, :1] + 0 * d.yields)), "directions"),
        (lambda d: tsm.fit(MODEL, d.with_rates(d.yields, YEARS, kind="forward")), "zero-coupon"),
        (lambda d: tsm.fit(MODEL, d, objective="regression"), "no estimator by regression"),
        (lambda d: MODEL.replace(exact=[2, 10]), "one maturity for each of the 3"),
        (lambda d: MODEL.replace(eigenvalues=[0.9, 0.99, 0.8]), "decreasing"),
        (lambda d: MODEL.replace(factors=0), "factors"),
    ],
)
def test_bad_requests_name_their_cause(data, action, cause):
    with pytest.raises(tsm.InputError, match=cause):
        action(data)


@pytest.fixture(scope="module")
def jsz(data_dir):
    return tsm.read_yields(data_dir / "published/jsz_sample.csv", units="decimal")


def test_prices_at_the_published_estimates(data_dir, jsz):
    theirs = json.loads((data_dir / "published/jsz_estimates.json").read_text())
    model = MODEL.replace(exact=[0.5, 2, 10]).adapted_to(jsz)
    model = model.replace(
        eigenvalues=1 + np.diag(theirs["K1Q_X"]),
        drift=theirs["kinfQ"],
        shocks=np.linalg.cholesky(theirs["Sigma_cP"]),
    )
    intercept, slopes = loadings(model)
    assert_allclose(slopes.T, theirs["BcP"], atol=1e-10)
    assert_allclose(intercept, theirs["AcP"], atol=1e-8)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize(
    ("exact", "less_one", "digits", "long_run"),
    [
        ((0.5, 2, 10), [-0.00196, -0.0404, -0.0897], [5, 4, 4], 0.0937),
        ("components", [-0.0024, -0.0481, -0.0713], [4, 4, 4], 0.0861),
        (None, [-0.00245, -0.0472, -0.0739], [5, 4, 4], 0.0845),
    ],
)
def test_every_start_reaches_the_published_estimates(jsz, exact, less_one, digits, long_run):
    fit = tsm.fit(MODEL.replace(exact=exact), jsz)
    figures = fit.equilibrium.describe(YEARS)
    assert list(map(round, (figures["risk_neutral_eigenvalues"] - 1).tolist(), digits)) == less_one
    assert round(float(figures["risk_neutral_mean"]), 4) == long_run
    assert_allclose(fit.searches["objective"], fit.log_likelihood, atol=1e-4)
    if exact == (0.5, 2, 10):
        assert round(fit.log_likelihood, 2) == 8210.05


@pytest.mark.slow
@pytest.mark.parametrize("file", ["uk_zero_monthly.csv", "us_tips_monthly.csv"])
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_other_curves_with_gaps(data_dir, file):
    fit = tsm.fit(MODEL, tsm.read_yields(data_dir / file))
    assert fit.converged
    assert np.sqrt((fit.residuals() ** 2).mean()).max() < 0.001
    assert 0 < fit.premia([10])["term_premium"].to_numpy().mean() < 0.03


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_refits_converge_where_eigenvalues_meet():
    truth = MODEL.replace(eigenvalues=[0.997, 0.94, 0.94])
    fit = tsm.fit(truth, truth.simulate(jax.random.key(1), 216))
    result = tsm.bootstrap(fit, 64)
    gaps = result.draws["eigenvalues[1]"] - result.draws["eigenvalues[2]"]
    assert result.failed == 0
    assert gaps.min() >= 0
    assert 0.1 < (gaps < 1e-4).mean() < 0.9


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize(
    ("factors", "frequency"), [(1, "monthly"), (2, "quarterly"), (4, "monthly")]
)
def test_other_numbers_of_factors_recover_their_eigenvalues(factors, frequency):
    truth = MODEL.replace(factors=factors, noise=1e-4)
    sample = truth.simulate(jax.random.key(2), 240, frequency=frequency)
    fit = tsm.fit(truth.replace(eigenvalues=truth.eigenvalues**2), sample)
    assert fit.converged
    gaps = fit.params["eigenvalues"] - truth.eigenvalues
    assert (np.abs(gaps) < 4 * fit.std_error["eigenvalues"]).all()
