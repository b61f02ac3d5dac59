import json
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import tsm_jax as tsm
from experiments.speculation_draws import draw_models
from experiments.speculation_hierarchy import FITTED
from tests.support.compilation import nothing_compiles
from tests.support.differences import central_differences

REFERENCE = json.loads((Path(__file__).parents[1] / "fixtures/reference.json").read_text())
YEARS = (1.0, 2.0, 3.0, 4.0, 5.0)
EVERY_MONTH = np.arange(1, 61) / 12
PAPER = tsm.Speculation.paper()
HIERARCHY = PAPER.replace(solver="hierarchy")
POINTS = {"speculation-paper": PAPER, "speculation-fitted": FITTED}
SMALL = PAPER.replace(
    f=[0.95, 0.5], C=[[0.005, 0], [-0.002, 0.006]], q=[0.008, 0.004], sigma_v=0.002, max_maturity=1
)
SUPPLIED = PAPER.replace(  # Near the recommended estimate on US yields.
    delta0=0.047,
    f=[0.9856, 0.9555, 0.825],
    C=[[0.0096, 0, 0], [-0.0119, 0.0127, 0], [-0.0016, -0.0102, 0.0104]],
    q=[0.033, 0.038, 0.04],
    mu=0.2,
    lam=0.98,
    sigma_v=0.0002,
    sigma_v_power=0.2,
    supply_f=[0.915, 0.908],
    supply_C=[[-0.0077, -0.0021, 0.0127], [0.0097, -0.0085, -0.0131]],
    supply_shocks=[[0.0063, 0], [0.0005, 0.005]],
    supply_q=[0.1, 0.5],
    supply_decay=[0.929, 0.73],
)


@pytest.fixture(scope="module")
def us_yields(data_dir):
    return tsm.read_yields(data_dir / "us_zero_monthly.csv", end="2013-01", maturities=YEARS)


@pytest.fixture(scope="module")
def sample():
    yields = np.array(FITTED.simulate(jax.random.key(0), 620).yields)
    yields[5, 1:3] = yields[9] = np.nan
    return tsm.Panel(yields, YEARS)


@pytest.fixture(scope="module")
def hierarchy():
    return HIERARCHY.solve()


@pytest.fixture(scope="module", params=["limit", "hierarchy", "supply"])
def market(request, hierarchy):
    models = {"limit": PAPER, "supply": SUPPLIED}
    return Market(models[request.param].solve() if request.param in models else hierarchy)


class Market:
    """An equilibrium's law of motion in NumPy, with filters of its own built from that alone."""

    def __init__(self, equilibrium):
        self.equilibrium, model = equilibrium, equilibrium.model
        self.M, self.N = np.array(equilibrium.M), np.array(equilibrium.N)
        self.means, self.B = map(np.array, equilibrium.loadings(EVERY_MONTH))
        self.q = np.append(model.q, model.params.get("supply_q", []))
        sizes = model.sigma_v * EVERY_MONTH[1:] ** float(model.params.get("sigma_v_power", 0))
        self.R = np.pad(np.diag(sizes), ((1, 0), (len(self.q), 0)))

    def steady_filter(self, private):
        """The gain and posterior covariance of one who sees all yields, and perhaps signals."""
        own = len(self.q) * private
        signals = np.vstack([np.eye(own, len(self.M)), self.B])
        impact = signals @ self.N + np.pad(self.R, ((own, 0), (0, 0)))
        noise = impact @ impact.T + np.diag(np.pad(self.q[:own] ** 2, (0, 60)))
        lagged, covariance = signals @ self.M, np.zeros_like(self.M)
        for _ in range(300):
            cross = self.M @ covariance @ lagged.T + self.N @ impact.T
            gain = np.linalg.solve(lagged @ covariance @ lagged.T + noise, cross.T).T
            covariance = self.M @ covariance @ self.M.T + self.N @ self.N.T - gain @ cross.T
            covariance = (covariance + covariance.T) / 2
        return gain, lagged, covariance

    def track(self, observations, private):
        gain, lagged, _ = self.steady_filter(private)
        estimates = np.zeros((*observations.shape[:-1], len(self.M)))
        for t in range(1, observations.shape[-2]):
            last = estimates[..., t - 1, :]
            estimates[..., t, :] = (
                last @ self.M.T + (observations[..., t, :] - last @ lagged.T) @ gain.T
            )
        return estimates


@pytest.mark.parametrize("name", POINTS)
def test_reference_moments(name):
    figures = POINTS[name].solve().describe(YEARS)
    for key in ("mean_yield", "yield_std", "forecast_dispersion"):
        assert_allclose(figures[key], REFERENCE[name][key], rtol=1e-4)
    assert_allclose(figures["speculative_std"], REFERENCE[name]["speculative_std"], rtol=0.03)


@pytest.mark.parametrize(
    ("model", "name", "tolerance"),
    [
        (PAPER, "speculation-paper", 0.01),
        (FITTED, "speculation-fitted", 0.01),
        (HIERARCHY, "speculation-paper", 0.001),
    ],
)
def test_reference_log_likelihood(model, name, tolerance, us_yields):
    expected = REFERENCE[name]["log_likelihood"]
    assert_allclose(model.log_likelihood(us_yields), expected, rtol=0, atol=tolerance)


def test_new_values_and_data_do_not_compile_again(sample):
    first, model = PAPER.log_likelihood(sample), PAPER.replace(sigma_v=0.005)
    data = sample.with_yields(sample.yields + 0.01)
    with nothing_compiles():
        second = model.log_likelihood(data)
    assert first != second


@pytest.mark.slow
def test_a_warm_start_survives_large_shocks_that_nearly_cancel():
    """As at the US estimate, where a small move in ``C`` ruins a covariance that is rescaled."""
    shocks = [[2.98, 0, 0, 0], [-7.37, 2.58, 0, 0], [6.96, -4.22, 1.58, 0], [-2.72, 1.71, -2, 0.36]]
    model = PAPER.replace(
        f=[0.9826, 0.9665, 0.9376, 0.8795],
        C=np.array(shocks) / 100,
        q=[0.59, 2.97, 1.39, 0.74],
        sigma_v=2.5e-4,
    )
    moved = model.replace(C=model.C * np.array([1.01, 1.02, 1.02, 0.98])[:, None])
    warm = moved.solve(warm_start=model.solve().warm_start)
    assert_allclose(warm.forecast_dispersion(), moved.solve().forecast_dispersion(), rtol=1e-7)


@pytest.mark.slow
def test_the_solvers_agree_on_expectations_trade_and_the_decomposition(hierarchy):
    limit, data = PAPER.solve(), PAPER.simulate(jax.random.key(1), 620).select(end="2002")
    for order in (0, 1, 2, 10):
        ours, theirs = (each.expectation_responses(order, 24) for each in (limit, hierarchy))
        assert_allclose(ours, theirs, atol=1e-5)
    assert_allclose(limit.trading(YEARS), hierarchy.trading(YEARS), rtol=0.01)
    assert_allclose(
        limit.forecast_dispersion(12, 5), hierarchy.forecast_dispersion(12, 5), rtol=1e-3
    )
    ours, theirs = limit.decompose(data, [0.5, 5]), hierarchy.decompose(data, [0.5, 5])
    for name in ("expected_short_rate", "risk_premium", "speculative"):
        assert_allclose(ours[name], theirs[name], atol=3e-6)


def test_proposition_1_public_information_cannot_predict_a_traders_disagreement():
    crowd = PAPER.solve().simulate_crowd(jax.random.key(0), 40_000, 1)
    position, yields = (
        np.asarray(crowd.holdings[0] - crowd.supply)[2:, 58],
        np.asarray(crowd.yields),
    )
    public = np.column_stack(
        [np.ones(len(position)), yields[2:, ::12], yields[1:-1, ::12], yields[:-2, ::12]]
    )

    def explained(regressors):
        return 1 - np.linalg.lstsq(regressors, position)[1][0] / (position @ position)

    assert explained(public) < 0.002
    assert explained(np.asarray(crowd.signals[0] - crowd.factors)[2:]) > 0.3


def test_proposition_2_the_public_estimate_of_the_speculative_term_is_zero(market):
    size = len(market.M)
    speculative = np.array(
        market.equilibrium.yield_components(np.eye(size), YEARS)["speculative"]
    ).T
    total = linalg.solve_discrete_lyapunov(market.M, market.N @ market.N.T)
    unknown = market.steady_filter(private=False)[2]
    variances = [np.diag(speculative @ each @ speculative.T) for each in (total, unknown)]
    assert_allclose(market.equilibrium.speculative_std(YEARS) ** 2, variances[0], rtol=1e-6)
    assert_allclose(variances[1], variances[0], rtol=1e-6)


def test_the_zero_closure_breaks_proposition_2():
    equilibrium = HIERARCHY.replace(order=10, closure="zero").solve()
    market = Market(equilibrium)
    speculative = np.array(equilibrium.yield_components(np.eye(44), [5])["speculative"])[:, 0]
    total = linalg.solve_discrete_lyapunov(market.M, market.N @ market.N.T)
    cross, yields = (
        speculative @ total @ market.B.T,
        market.B @ total @ market.B.T + market.R @ market.R.T,
    )
    assert_allclose(
        cross @ np.linalg.solve(yields, cross) / (speculative @ total @ speculative),
        0.98,
        atol=0.01,
    )


def test_variance_falls_with_the_order_of_expectation(market):
    total = linalg.solve_discrete_lyapunov(market.M, market.N @ market.N.T)
    loadings = [np.array(market.equilibrium.expectation_loadings(order)) for order in range(7)]
    losses = -np.diff([each @ total @ each.T for each in loadings], axis=0)
    assert np.linalg.eigvalsh(losses).min() > -1e-11
    assert np.trace(losses, axis1=1, axis2=2).min() > 1e-9


@pytest.mark.parametrize(("model", "noise"), [(PAPER, 1e-7), (HIERARCHY, 1e-5)])
def test_the_full_information_limit_is_the_affine_model(model, noise):
    """Moments approach it with the square of the signals' noise, and disagreement linearly."""
    close = {"rtol": 1e-9 + (noise / 0.0037) ** 2}
    equilibrium = model.replace(q=np.full(4, noise)).solve()
    f, shocks, months = np.array(PAPER.f), np.array(PAPER.C), np.arange(1, 61)
    rates = (1 - f ** months[:, None]) / (1 - f) / months[:, None]
    supply = np.diag(np.r_[0, np.full(59, 0.0086**2)])
    risk = (np.outer(months, months) * (rates @ shocks @ shocks.T @ rates.T + supply) / 144)[
        :-1, :-1
    ]
    means = 0.059 + 12 / months * np.cumsum(
        np.r_[0, risk @ (0.5 * 0.94 ** months[1:]) - np.diag(risk) / 2]
    )
    variances = np.diag(rates @ (shocks @ shocks.T / (1 - np.outer(f, f))) @ rates.T + supply)
    figures = equilibrium.describe(YEARS)
    assert_allclose(figures["mean_yield"], means[11::12], **close)
    assert_allclose(figures["yield_std"] ** 2, variances[11::12], **close)
    assert_allclose(
        [*figures["speculative_std"], figures["forecast_dispersion"]], 0, atol=2 * noise
    )


def test_a_crowd_that_filters_for_itself_clears_the_market(market):
    """Each trader sees prices and a signal, and forms the portfolio of equation 2.5."""
    crowd = jax.tree.map(np.asarray, market.equilibrium.simulate_crowd(jax.random.key(2), 300, 100))
    # Pair each trader with one whose noise is the opposite, as in a continuum.
    signals = np.concatenate([crowd.signals, 2 * crowd.factors - crowd.signals])
    prices = np.broadcast_to(crowd.yields - market.means, (200, 300, 60))
    estimates = market.track(np.concatenate([signals, prices], axis=2), private=True)[:, 200:]

    ahead, impact = market.B @ market.M, market.B @ market.N + market.R
    risk = ahead @ market.steady_filter(private=True)[2] @ ahead.T + impact @ impact.T
    risk = (np.outer(EVERY_MONTH, EVERY_MONTH) * risk)[:-1, :-1]
    later, now = (
        -EVERY_MONTH * (market.means + estimates @ ahead.T),
        -EVERY_MONTH * crowd.yields[200:],
    )
    returns = later[..., :-1] - now[:, 1:] + now[:, :1]
    demand = (returns + np.diag(risk) / 2) @ np.linalg.inv(risk)

    spread = (demand - crowd.supply[200:]).std()
    assert np.abs(demand.mean(0) - crowd.supply[200:]).std() < 0.01 * spread
    assert (demand[:100] - crowd.holdings[:, 200:]).std() < 0.01 * spread
    assert_allclose(estimates[:100, :, : len(market.q)], crowd.estimates[:, 200:], atol=2e-5)


@pytest.mark.parametrize("model", [PAPER, SUPPLIED], ids=["paper", "supply"])
def test_population_figures_match_a_simulated_crowd(model):
    equilibrium, bonds = model.solve(), np.array([0, 10, 34, 58])
    crowd = jax.tree.map(np.asarray, equilibrium.simulate_crowd(jax.random.key(3), 40_000, 1))
    trading, holdings = equilibrium.trading((bonds + 2) / 12), crowd.holdings[0]

    def mean_trade(positions):
        return np.abs(positions[1:] - np.pad(positions[:-1, 1:], ((0, 0), (0, 1)))).mean(0)[bonds]

    supply = np.array(model.mu * model.lam ** np.arange(2, 61))
    volume = (mean_trade(holdings) + mean_trade(crowd.supply - supply)) / 2
    assert_allclose([trading.volume, trading.turnover], [volume, volume / supply[bonds]], rtol=0.02)
    assert_allclose(trading.holdings_std, holdings.std(0)[bonds], rtol=0.02)
    assert_allclose(
        trading.speculative_holdings_std, crowd.speculative_holdings[0].std(0)[bonds], rtol=0.03
    )
    estimates = np.asarray(equilibrium.simulate_crowd(jax.random.key(4), 300, 100).estimates)
    forecasts = estimates[..., : len(model.f)] @ np.array(model.f) ** 6
    dispersion = np.sqrt(forecasts.var(0, ddof=1).mean())
    assert_allclose(equilibrium.forecast_dispersion(6), dispersion, rtol=0.03)


def test_the_consensus_price_discounts_at_average_expected_short_rates(hierarchy):
    state = np.random.default_rng(0).normal(0, 0.01, 164)
    rates = (
        0.059 + np.r_[state[:4].sum(), np.array(PAPER.f) ** np.arange(1, 24)[:, None] @ state[4:8]]
    )
    mean = hierarchy.loadings([2]).intercept
    assert_allclose(
        hierarchy.consensus_log_prices(state, [2]), -rates.sum() / 12 - 2 * (mean - 0.059)
    )


@pytest.mark.slow
def test_four_states_give_the_likelihood_and_the_parts_sum_to_the_data(sample):
    equilibrium = FITTED.solve()
    market, rows = Market(equilibrium), np.arange(11, 60, 12)
    theirs = KalmanSmoother(5, 45, 45, tolerance=0)
    theirs.bind(np.array(sample.yields))
    theirs["transition"], theirs["selection"] = np.pad(market.M, (0, 5)), np.eye(45)
    shocks = np.vstack([market.N, market.R[rows]])
    theirs["state_cov"] = shocks @ shocks.T
    theirs["design"], theirs["obs_intercept"] = (
        np.hstack([market.B[rows], np.eye(5)]),
        market.means[rows],
    )
    theirs.initialize_stationary()
    expected = theirs.smooth()
    assert_allclose(FITTED.log_likelihood(sample), expected.llf, atol=1e-4)
    assert_allclose(equilibrium.smoothed_states(sample), expected.smoothed_state[:4].T, atol=1e-7)
    seen = ~np.isnan(sample.yields)
    assert_allclose(
        sum(equilibrium.decompose(sample).values())[seen], sample.yields[seen], atol=1e-10
    )
    draws = equilibrium.draw_decomposition(sample, jax.random.key(0), 50)
    assert_allclose(sum(draws.values())[7][seen], sample.yields[seen], atol=1e-9)
    loadings = np.array(equilibrium.yield_components(np.eye(40), YEARS)["speculative"])
    variance = (
        np.einsum("im,ijt,jm->m", loadings, expected.smoothed_state_cov[:40, :40], loadings) / 620
    )
    assert_allclose(draws["speculative"].var(0, ddof=1).mean(0), variance, rtol=0.1)


def test_quarterly_data_are_every_third_month(sample):
    monthly = sample.with_yields(np.where(np.arange(620)[:, None] % 3, np.nan, sample.yields))
    quarterly = tsm.Panel(sample.yields[::3], YEARS, frequency="quarterly")
    assert_allclose(FITTED.log_likelihood(quarterly), FITTED.log_likelihood(monthly), atol=1e-6)


def assert_gradient_is_right(model, data, function):
    point, rebuild = ravel_pytree(model)
    used = np.flatnonzero(point)
    gradient = ravel_pytree(function(model, data))[0][used] * point[used]

    def value(logs):
        return rebuild(point.at[used].multiply(np.exp(logs))).log_likelihood(data)

    slow = (point[used] > 0.9) & (point[used] < 1)  # These are raised to high powers.
    expected = central_differences(value, np.zeros(len(used)), np.where(slow, 2e-5, 2e-3))
    assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)


GRADIENT = jax.jit(jax.grad(tsm.Model.log_likelihood))


@pytest.mark.parametrize("name", POINTS)
def test_limit_gradient_matches_finite_differences(name, sample):
    assert_gradient_is_right(POINTS[name], sample, GRADIENT)


@pytest.mark.slow
def test_hierarchy_gradient_matches_finite_differences_under_vmap():
    model = SMALL.replace(solver="hierarchy", order=8)
    data = model.simulate(jax.random.key(0), 60, maturities="3m,6m,1y")

    def gradient(model, data):
        lanes = jax.tree.map(lambda leaf: np.stack([leaf, -leaf]), model)
        both = jax.jit(jax.vmap(GRADIENT, (0, None)))(lanes, data)
        assert not any(leaf[1].any() for leaf in jax.tree.leaves(both))
        return jax.tree.map(lambda leaf: leaf[0], both)

    assert_gradient_is_right(model, data, gradient)


@pytest.mark.slow
def test_wide_draws_solve_and_a_warm_start_finds_the_same_answer():
    for model in draw_models(25):
        cold = model.solve()
        assert cold.ok
        warm = model.solve(warm_start=model.replace(q=1.05 * model.q).solve().warm_start)
        assert_allclose(warm.loadings(YEARS).state, cold.loadings(YEARS).state, atol=1e-6)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.slow
def test_the_posterior_mode_and_its_bootstrap():
    truth = SMALL.replace(basis=4, basis_tolerance=0.02)
    truth = truth.replace(dispersion_mean=float(truth.solve().forecast_dispersion()))
    data = truth.simulate(jax.random.key(0), 400, maturities="2m,4m,8m,1y")
    fit = tsm.fit(truth, data, fixed=["mu", "lam"])
    assert (fit.converged, fit.objective) == (True, "posterior")
    gap = (fit.equilibrium.forecast_dispersion() - truth.dispersion_mean) / 0.0005
    assert_allclose(fit.log_prior, -(gap**2) / 2, atol=1e-8)
    for name in ("f", "sigma_v"):
        assert np.all(np.abs(fit.params[name] - truth.params[name]) < 3 * fit.std_error[name])
    result = tsm.bootstrap(fit, 12)
    assert result.failed <= 1
    assert_allclose(result.std_error["sigma_v"], fit.std_error["sigma_v"], rtol=0.5)


def test_failures_say_why():
    assert FITTED.replace(solver="hierarchy").solve().status == tsm.Status.HIERARCHY_DIVERGED
    coarse = PAPER.replace(basis=2).solve()
    assert coarse.status == tsm.Status.INACCURATE
    assert coarse.basis_error > PAPER.basis_tolerance
    with pytest.raises(tsm.SolveError, match="Raise the option basis"):
        coarse.speculative_std([1])


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: PAPER.replace(q=[0.01]), r"q must be an array of shape \(4,\)"),
        (lambda: PAPER.replace(C=np.ones((4, 4))), "lower-triangular"),
        (lambda: PAPER.replace(C=0.01), "lower-triangular"),
        (lambda: PAPER.replace(f=[1, 0.5, 0.4, 0.3]), "f must be between -1 and 1"),
        (lambda: PAPER.replace(closure="lost"), "Did you mean 'last'"),
        (lambda: PAPER.replace(order=10**6), "order must be from 1 to 249"),
        (lambda: PAPER.replace(max_maturity=60), "max_maturity is in years"),
        (lambda: PAPER.solve().loadings([7]), "max_maturity=7"),
        (lambda: PAPER.solve().loadings([0.3]), "whole number of months"),
        (lambda: PAPER.solve().trading("1m"), "risk-free"),
        (lambda: PAPER.solve().simulate_crowd(jax.random.key(0), 10**4, 10**4), "at most"),
        (
            lambda: tsm.fit(
                PAPER.replace(f=[0.1, 0.9, 0.5, 0.3]), tsm.Panel(np.zeros((9, 5)), YEARS)
            ),
            "decreasing",
        ),
    ],
)
def test_bad_input_is_refused(use, message):
    with pytest.raises(tsm.InputError, match=message):
        use()
