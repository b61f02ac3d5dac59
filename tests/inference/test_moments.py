import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from experiments import vayanos_vila_moments
from tests.support.differences import central_differences
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor

pytestmark = pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")

KEY = jax.random.key(0)
NAMES = ["mean(1y)", "std(1y)", "change_std(1y)", "std(5y-1y)", "std(5y)", "autocorrelation(5y)"]
PERIODS = 400


@pytest.fixture(scope="module")
def data():
    return ONE_FACTOR.simulate(KEY, PERIODS, maturities=[1, 5])


@pytest.fixture(scope="module")
def fit(data):
    return tsm.fit(ONE_FACTOR, data, moments=tsm.Targets(NAMES, "optimal"), starts=2)


def by_hand(mean, persistence, volatility, noise):
    variance, (short, long) = volatility**2 / (1 - persistence**2), np.exp([-0.1, -0.5])
    own = long**2 * variance + noise**2
    return np.array(
        [
            mean,
            np.sqrt(short**2 * variance + noise**2),
            np.sqrt(2 * short**2 * variance * (1 - persistence) + 2 * noise**2),
            np.sqrt((short - long) ** 2 * variance + 2 * noise**2),
            np.sqrt(own),
            persistence * long**2 * variance / own,
        ]
    )


def test_the_estimate_and_its_errors_are_those_of_the_textbook(fit):
    estimate, table = fit.summary()["estimate"].to_numpy()[:4], fit.matching.table
    assert_allclose(table["model"], by_hand(*estimate), rtol=1e-7)
    moves = np.diag(1e-6 * estimate)
    jacobian = np.array([by_hand(*estimate + m) - by_hand(*estimate - m) for m in moves]).T
    white = fit.constants["whitening"] @ jacobian / (2e-6 * estimate)
    gaps = fit.constants["whitening"] @ (table["target"] - table["model"]).to_numpy()
    errors = np.sqrt(np.diag(np.linalg.inv(white.T @ white)))
    assert (abs(np.linalg.lstsq(white, gaps)[0]) < 1e-3 * errors).all()
    # The weights are those of the first step, so the efficient formula holds only roughly.
    assert_allclose(np.sqrt(np.diag(fit.covariance)), errors, rtol=0.1)
    assert_allclose(np.sqrt(np.diag(fit.robust_covariance)), errors, rtol=0.5)
    assert_allclose(fit.matching.criterion, gaps @ gaps)
    assert fit.matching.degrees_of_freedom == 2
    assert_allclose(fit.matching.p_value, stats.chi2.sf(fit.matching.j_statistic, 2))
    assert np.isnan(fit.log_likelihood)


def test_the_profile_of_optimal_weights_is_near_the_standard_error(fit):
    profile = fit.profile("mean")
    assert_allclose(profile.upper - profile.lower, 3.92 * fit.std_error["mean"], rtol=0.15)


def test_the_j_test_has_its_size_and_intervals_their_coverage():
    refit = tsm.Refit(moments=tsm.Targets(NAMES, "optimal"))
    study = tsm.monte_carlo(ONE_FACTOR, refit, 200, periods=PERIODS, maturities=[1, 5])
    means = study.summary()["mean"]
    assert study.failed == 0
    assert 0.01 <= means["j_rejects"] <= 0.1
    assert 1.6 < means["j_statistic"] < 2.5
    assert (study.accuracy()["coverage"] > 0.88).all()


def test_the_j_test_rejects_a_wrong_model(data):
    with pytest.warns(tsm.EstimationWarning, match="The J test rejects"):
        tsm.fit(
            ONE_FACTOR.replace(decay=0.02), data, moments=tsm.Targets(NAMES, "optimal"), starts=2
        )


def test_a_fit_of_moments_is_saved_bootstrapped_and_sampled(fit, tmp_path):
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path, classes=[OneFactor])
    assert loaded.targets == fit.targets
    assert loaded.matching[1:] == fit.matching[1:]
    assert loaded.matching.table.equals(fit.matching.table)
    errors = np.sqrt(np.diag(fit.covariance))
    assert_allclose(tsm.bootstrap(loaded, 100).draws.std(), errors, rtol=0.3)
    posterior = tsm.sample(loaded, sampler="metropolis", draws=200, warmup=100, chains=2)
    assert_allclose(posterior.draws.std(), errors, rtol=0.3)
    with pytest.raises(tsm.InputError, match="fitted by its likelihood"):
        tsm.sample(loaded, sampler="gibbs")


def test_a_model_without_closed_forms_is_simulated_with_exact_gradients():
    data = LEVEL.simulate(KEY, PERIODS)
    targets = tsm.Targets(["mean(1y)", "mean(2y)", "std(1y,2y)"], simulations=20)
    fit = tsm.fit(Level([0.01, 0.01], 0.002), data, moments=targets, starts=1)
    frame, error = data.to_frame(), 0.004 / np.sqrt(PERIODS)
    assert_allclose(fit.params["means"], frame.mean(), atol=4 * error / np.sqrt(20))
    assert_allclose(fit.params["noise"], frame.std().mean(), rtol=0.02)
    assert_allclose(fit.std_error["means"], error * np.sqrt(1 + 1 / 20), rtol=0.08)
    assert np.isnan(fit.matching.p_value)

    objective = fit.objective_function
    point = objective.to_free(LEVEL)
    value = jax.jit(lambda point: objective.evaluate(point, None, data)[0])
    assert_allclose(jax.grad(value)(point), central_differences(value, point), rtol=1e-5)


def test_typed_targets_need_no_data_and_name_what_they_do_not_identify(tmp_path):
    values = by_hand(0.04, 0.9, 0.002, 0.0015)
    lines = [f'"{name}" = {value}' for name, value in zip(NAMES[1:], values[1:], strict=True)]
    path = tmp_path / "moments.toml"
    path.write_text("\n".join(['weights = "relative"', "periods = 400", "[moments]", *lines]))
    fit = tsm.fit(ONE_FACTOR, None, moments=path, starts=2)
    assert_allclose(fit.summary()["estimate"].iloc[1:4], [0.9, 0.002, 0.0015], rtol=1e-4)
    assert "These moments do not identify mean." in fit.warnings
    assert np.isnan(list(fit.std_error.values())).tolist() == [True, False, False, False]

    for needs_dates in (fit.states, fit.premia, fit.forecast, fit.check, fit.decompose_bands):
        with pytest.raises(tsm.InputError, match="has no dates"):
            needs_dates()
    with pytest.raises(tsm.InputError, match="only under the weights 'optimal'"):
        fit.profile("noise")
    sample = ONE_FACTOR.simulate(KEY, 30, maturities=[2, 3])
    expected = fit.equilibrium.smoothed_states(sample)
    assert_allclose(fit.apply(sample).states(), expected)
    page = tsm.write_report(fit, tmp_path / "page.html").read_text()
    assert "Method of moments" in page
    assert f"std(5y) (%)</th><td>{100 * values[4]:.4g}</td>" in page


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moments": NAMES[:3]}, "at least 4 moments"),
        ({"moments": [*NAMES, "std(12m)"]}, "each given once"),
        ({"moments": [*NAMES, "std(7y)"]}, "needs 7y"),
        ({"moments": ["sdt(1y)"]}, "Did you mean 'std"),
        ({"moments": {"std(1y)": "2%"}}, "must be a number"),
        ({"objective": "moments", "preset": "anchored"}, "takes no other"),
        ({"moments": NAMES, "data": None}, "give every moment a value"),
    ],
)
def test_bad_targets_are_refused(data, options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.fit(ONE_FACTOR, **{"data": data} | options)


def test_a_weight_matrix_must_be_positive_definite():
    with pytest.raises(tsm.InputError, match="positive definite"):
        tsm.Targets(NAMES[:2], [[1, 2], [2, 1]])


@pytest.mark.slow
def test_the_moments_of_vayanos_and_vila_give_their_table():
    fit, table = vayanos_vila_moments.match("relative"), tsm.Habitat.vayanos_vila()
    for name in fit.free:
        assert_allclose(fit.params[name], table.params[name], rtol=0.05)
