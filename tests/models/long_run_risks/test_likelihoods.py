import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import tsm_jax as tsm
from benchmarks.baselines import long_run_risks as baseline
from tests.support.compilation import nothing_compiles
from tests.support.differences import central_differences
from tsm_jax.data.panel import from_table, to_table
from tsm_jax.models.long_run_risks import filtering

pytestmark = pytest.mark.xdist_group("long_run_risks")

PAPER = tsm.LongRunRisks.paper()
INVERTING = PAPER.replace(likelihood="inversion")
YEARS = PAPER.default_maturities
NOISE = np.array([*[5e-4] * 5, 5e-3, 0, 1e-6, 1e-6])


@pytest.fixture(scope="module")
def sample():
    return PAPER.simulate(jax.random.key(3), 168)


@pytest.fixture(scope="module")
def gappy(sample):
    table = np.array(to_table(sample))
    table[np.random.default_rng(0).random(table.shape) < 0.03] = np.nan
    table[40] = np.nan
    return from_table(sample, table)


def test_new_values_and_data_do_not_compile_again(sample, gappy):
    first, model = PAPER.log_likelihood(sample), PAPER.replace(gamma=15.0)
    with nothing_compiles():
        second = model.log_likelihood(gappy)
    assert first != second


def test_the_likelihood_matches_the_numpy_baseline(sample):
    models = [PAPER, PAPER.replace(gamma=8.0, psi=0.6, rho_cpi=0.02)]
    params = {name: np.array([model.params[name] for model in models]) for name in PAPER.params}
    table = np.column_stack([sample.yields, *sample.require_series(*PAPER.observed_series)])
    ours = [model.log_likelihood(sample) for model in models]
    assert_allclose(ours, baseline.log_likelihood(params, table), rtol=1e-9)


def matrices(model):
    """The intercept and design of the nine observed series, and the states' mean and transition."""
    intercept, *slopes = np.array(model.solve().loadings(YEARS))
    design = np.vstack([np.transpose(slopes), np.diag([4, 4, 1, 1])])
    transition = np.diag([model.rho_c, model.rho_pi, model.nu_c, model.nu_pi])
    transition[0, 1] = model.rho_cpi
    mean = np.array([0, 0, model.sigma_xc**2, model.sigma_xpi**2])
    return np.pad(intercept, (0, 4)), design, mean, transition


def stationary(model, mean, transition):
    shocks = np.array([*mean[2:], model.sigma_wc**2, model.sigma_wpi**2])
    return shocks, linalg.solve_discrete_lyapunov(transition, np.diag(shocks))


def test_kalman_likelihood_states_and_forecasts_match_statsmodels(gappy):
    intercept, design, mean, transition = matrices(PAPER)
    shocks, covariance = stationary(PAPER, mean, transition)
    scale = np.array([1e3, 1e3, 1e6, 1e6])  # statsmodels has absolute tolerances.
    units = np.array([*[1e3] * 7, 1e6, 1e6])
    table = np.vstack([to_table(gappy) - intercept - design @ mean, np.full((1, 9), np.nan)])
    variances = np.tile(np.diag(shocks * scale**2)[:, :, None], len(table))
    for _ in range(40):  # Each date's shock variance follows from the filter up to that date.
        smoother = KalmanSmoother(9, 4, tolerance=0)
        smoother.bind(np.ascontiguousarray(table * units))
        smoother["design"] = design * units[:, None] / scale
        smoother["obs_cov"], smoother["selection"] = np.diag((NOISE * units) ** 2), np.eye(4)
        smoother["transition"] = transition * scale[:, None] / scale
        smoother["state_cov"] = variances
        smoother.initialize_known(np.zeros(4), covariance * np.outer(scale, scale))
        result = smoother.smooth()
        for k in (0, 1):
            height = mean[2 + k] + result.filtered_state[2 + k] / 1e6 - 5e-8
            std = np.sqrt(result.filtered_state_cov[2 + k, 2 + k] / 1e12 + 5e-11**2)
            excess = height * stats.norm.cdf(height / std) + std * stats.norm.pdf(height / std)
            variances[k, k] = (5e-8 + excess) * 1e6

    jacobian = (~np.isnan(table) * np.log(units)).sum()
    assert_allclose(PAPER.log_likelihood(gappy), result.llf + jacobian, rtol=1e-10)
    equilibrium = PAPER.solve()
    states = (equilibrium.smoothed_states(gappy) - mean) * scale
    assert_allclose(states, result.smoothed_state.T[:-1], atol=1e-7)
    ahead, std = equilibrium.forecast_yields(gappy, 1, YEARS)
    assert_allclose(ahead[0], (intercept + design @ mean + result.forecasts[:, -1] / units)[:5])
    assert_allclose(std[0], np.sqrt(np.diag(result.forecasts_error_cov[:, :, -1]))[:5] / 1e3)
    keys = jax.random.split(jax.random.key(0), 400)
    draws = jax.vmap(lambda key: equilibrium.draw_states(gappy, key))(keys)
    expected = np.sqrt(np.diag(result.smoothed_state_cov[:, :, 40])) / scale
    assert_allclose(draws[:, 40].std(0), expected, rtol=0.12)


def test_the_written_gradient_matches_automatic_differentiation(gappy):
    _, measurement, table, _ = PAPER.solve().observe(gappy)
    arguments = measurement.system_matrices, measurement.centred(table)
    fast, plain = (
        jax.jit(jax.grad(function, (0, 1)))(*arguments)
        for function in (filtering.log_likelihood, filtering.plain_log_likelihood)
    )
    symmetric = (plain[0].covariance + plain[0].covariance.T) / 2
    expected = plain[0]._replace(covariance=symmetric), plain[1]
    for ours, theirs in zip(jax.tree.leaves(fast), jax.tree.leaves(expected), strict=True):
        assert_allclose(ours, theirs, rtol=1e-6, atol=1e-12 * np.abs(theirs).max())


@pytest.mark.parametrize(
    "model", [PAPER, pytest.param(INVERTING, marks=pytest.mark.slow)], ids=["kalman", "inversion"]
)
def test_gradients_match_differences_and_a_failure_is_contained(model, gappy):
    @jax.jit
    @jax.value_and_grad
    def evaluate(factors):
        pairs = zip(model.params.items(), factors, strict=True)
        return model.replace({n: value * by for (n, value), by in pairs}).log_likelihood(gappy)

    ones = np.ones(len(model.params))
    expected = central_differences(lambda point: evaluate(point)[0], ones, 1e-6)
    assert_allclose(evaluate(ones)[1], expected, rtol=1e-5, atol=1e-4)
    value, gradient = evaluate(ones * [1.03, 0.1, *ones[2:]])
    assert value == -jnp.inf
    assert not gradient.any()


def test_inversion_is_equation_34_where_no_constraint_binds():
    model = INVERTING.replace(sigma_xc=0.002, sigma_xpi=0.002, nu_c=0.9, nu_pi=0.9)
    data = model.simulate(jax.random.key(0), 168)
    intercept, design, mean, transition = matrices(model)
    shocks, covariance = stationary(model, mean, transition)
    table, exact, noisy = np.array(to_table(data)) - intercept, [0, 2, 4, 6], [1, 3, 5, 7, 8]
    states = np.linalg.solve(design[exact], table[:, exact].T).T
    drawn = model.solve().simulate_economy(jax.random.key(0), 168).states
    assert_allclose(states, drawn, rtol=1e-7)
    assert_allclose(model.solve().smoothed_states(data), drawn, rtol=1e-7)

    std = np.sqrt(np.diag(covariance))
    first = stats.multivariate_normal(cov=covariance / np.outer(std, std))
    total = first.logpdf((states[0] - mean) / std) - np.log(std).sum()
    spreads = np.sqrt(np.hstack([states[:-1, 2:], np.tile(shocks[2:], (167, 1))]))
    total += stats.norm.logpdf(
        states[1:], mean + (states[:-1] - mean) @ transition.T, spreads
    ).sum()
    total += stats.norm.logpdf(table[:, noisy], states @ design[noisy].T, NOISE[noisy]).sum()
    total -= 168 * np.linalg.slogdet(design[exact])[1]
    assert_allclose(model.log_likelihood(data), total, rtol=1e-10)


def test_a_constrained_state_is_the_bounded_least_squares_one(sample):
    model = INVERTING.replace(variance_floor=1e-13)  # So that the corner is sharp.
    intercept, design, *_ = matrices(model)
    sample = sample.with_yields(sample.yields + np.random.default_rng(0).normal(0, 0.02, (168, 5)))
    table, states = np.array(to_table(sample)), np.array(model.solve().smoothed_states(sample))
    columns = design[[0, 2, 4]][:, [0, 2, 3]] * [1, 1e-3, 1e-3]
    targets = (table - intercept - np.outer(table[:, 6] / 4, design[:, 1]))[:, [0, 2, 4]]
    bounds = [-np.inf, 0, 0], np.inf
    expected = np.array([optimize.lsq_linear(columns, t, bounds, "bvls", 1e-15).x for t in targets])
    assert {0, 1, 2} == set((expected[:, 1:] < 1e-12).sum(1))
    assert_allclose(states[:, [0, 2, 3]] * [1, 1e3, 1e3], expected, atol=1e-8)


def test_inversion_reports_the_dates_it_constrains_and_skips(gappy):
    constrained, skipped, *_ = INVERTING.data_warnings(gappy)
    assert "constrained to its floor" in constrained
    lacking = np.isnan(to_table(gappy)[:, np.array([0, 2, 4, 6])]).any(1).sum()
    assert skipped.startswith(f"{lacking} dates lack")
