import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import tsm_jax as tsm
from benchmarks.baselines import habitat as baseline
from benchmarks.baselines import kalman
from tests.support.differences import central_differences
from tests.support.habitat import FITTED, Oracle, integrate_loadings
from tsm_jax.models.habitat.equilibrium import HabitatEquilibrium

REFERENCE = json.loads((Path(__file__).parents[1] / "fixtures/reference.json").read_text())
PAPER = tsm.Habitat.paper()
YEARS = PAPER.default_maturities
POINTS = {"habitat-paper": PAPER, "habitat-fitted": FITTED}
STATE = np.array([0.011, 0.034])


@pytest.fixture(scope="module")
def sample():
    yields = np.array(PAPER.simulate(jax.random.key(0), 143).yields)
    yields[:36, :3] = np.nan
    return tsm.Panel(yields, YEARS)


@pytest.mark.parametrize("name", POINTS)
def test_reference_moments_and_loadings(name):
    figures = POINTS[name].solve().describe(YEARS)
    assert len(figures) == 4
    for key, values in figures.items():
        assert_allclose(values, REFERENCE[name][key], rtol=1e-7)


@pytest.mark.parametrize("name", POINTS)
def test_reference_log_likelihood(name, tips):
    assert_allclose(POINTS[name].log_likelihood(tips), REFERENCE[name]["log_likelihood"], rtol=1e-9)


def test_log_likelihood_matches_scipy_and_statsmodels(sample):
    params = {name: float(value) for name, value in PAPER.params.items()}
    matrices, _ = baseline.solve(params, np.array(YEARS), np.array([-0.3, -0.1, 0.4, 0.2]))
    expected = kalman.log_likelihood(kalman.make_filter(np.array(sample.yields), 2), **matrices)
    assert_allclose(PAPER.log_likelihood(sample), expected, atol=1e-5)


def test_the_six_moments_of_vayanos_and_vila():
    moments = tsm.Habitat.vayanos_vila().solve().moments(range(1, 31), "annual", lags=1)
    level, lagged = np.asarray(moments.autocovariance)
    changes = 2 * level - lagged - lagged.T
    std, change_std = np.sqrt(np.diag(level)), np.sqrt(np.diag(changes))
    correlation = changes[0] / (change_std[0] * change_std)
    share = np.linalg.eigvalsh(changes)[-1] / np.trace(changes)
    assert_allclose(
        [std[0], change_std[0], std.mean(), change_std.mean(), correlation.mean(), share],
        [0.0262, 0.0127, 0.0220, 0.00796, 0.504, 0.765],
        rtol=0.015,
    )


SPEEDS = {
    "one zero": [[0.3, 0.2], [0.6, 0.4]],
    "both zero": [[0.2, -0.1], [0.4, -0.2]],
    "zero matrix": [[0.0, 0.0], [0.0, 0.0]],
    "repeated": [[0.4, 0.1], [-0.1, 0.2]],
    "nearly repeated": [[0.4, 0.1], [-0.1 + 1e-13, 0.2]],
    "complex": [[0.1, 0.7], [-0.5, 0.2]],
    "imaginary": [[0.0, 0.5], [-0.5, 0.0]],
    "explosive": [[0.3, 0.1], [-0.4, -0.2]],
    "stiff": [[25.0, 0.5], [-20.0, 0.01]],
}


@pytest.fixture(scope="module")
def loadings_at_speed():
    def loadings(speed):
        risk = jnp.diag(PAPER.mean_reversion) - speed.reshape(2, 2)
        return jnp.stack(HabitatEquilibrium(PAPER, risk, jnp.array([0.01, 0.02])).loadings(YEARS))

    return jax.jit(loadings), jax.jit(jax.jacrev(loadings))


@pytest.mark.parametrize("case", SPEEDS)
def test_loadings_and_gradients_for_any_eigenvalues(case, loadings_at_speed):
    def integrated(speed):
        covariance = np.asarray(PAPER.covariance)
        exposure, integral, variance = integrate_loadings(
            speed.reshape(2, 2), covariance, YEARS, 0.05 if case == "stiff" else 1
        )
        return np.vstack([integral @ [0.01, 0.02] - variance / 2, exposure.T]) / YEARS

    speed, (loadings, jacobian) = np.ravel(SPEEDS[case]), loadings_at_speed
    assert_allclose(loadings(speed), integrated(speed), rtol=1e-9, atol=1e-11)
    assert_allclose(jacobian(speed), central_differences(integrated, speed, 1e-4), 1e-6, 1e-7)


@given(st.integers(0, 10_000))
def test_random_equilibria_satisfy_the_integrated_equations(seed):
    generator = np.random.default_rng(seed)
    names = ["kappa_r", "kappa_beta", "sigma_r", "sigma_beta", "a_alpha", "delta"]
    values = {name: PAPER.params[name] * np.exp(generator.uniform(-1, 1)) for name in names}
    model = PAPER.replace(values, rho=generator.uniform(-0.5, 0.9))
    equilibrium, oracle = model.solve(), Oracle(model)
    risk = np.asarray(equilibrium.risk_matrix)
    assert equilibrium.ok
    assert_allclose(oracle.implied(risk), risk, atol=1e-7)
    intercept, slopes = oracle.loadings(risk, YEARS)
    assert_allclose(np.stack(equilibrium.loadings(YEARS)), [intercept, *slopes.T], atol=1e-8)


def test_of_several_roots_the_one_reached_from_risk_neutrality_is_chosen():
    model = PAPER.replace(
        kappa_r=0.285,
        kappa_beta=0.4575,
        sigma_r=0.0212,
        sigma_beta=0.1166,
        rho=-0.446,
        a_alpha=1.17,
    )
    upper = model.replace(a_alpha=1.22).solve().risk_matrix
    first, other = model.solve(), model.solve(warm_start=upper)
    assert other.ok
    assert other.risk_matrix[1, 1] > first.risk_matrix[1, 1] + 0.3
    expected = Oracle(model).raise_risk_aversion(np.linspace(0.05, 1, 20))
    assert_allclose(first.risk_matrix, expected, atol=1e-6)


def test_very_high_risk_aversion():
    model = PAPER.replace(a_alpha=830)
    expected = Oracle(model).raise_risk_aversion(np.geomspace(0.002, 1, 25))
    assert_allclose(model.solve().risk_matrix, expected, atol=1e-6)


def test_without_risk_aversion_yields_are_those_of_vasicek():
    kappa, mean, sigma, years = 0.23, 0.02, 0.0221, np.array(YEARS)
    b = -np.expm1(-kappa * years) / kappa
    a = (mean - sigma**2 / (2 * kappa**2)) * (years - b) + sigma**2 * b**2 / (4 * kappa)
    equilibrium = PAPER.replace(a_alpha=0).solve()
    assert_allclose(equilibrium.yields(STATE, YEARS), (a + b * STATE[0]) / years, rtol=1e-10)
    assert_allclose(equilibrium.yield_components(STATE, YEARS)["term_premium"], 0, atol=1e-12)


def test_yields_average_forwards_and_premia_average_expected_returns():
    equilibrium, (nodes, weights) = PAPER.solve(), np.polynomial.legendre.leggauss(8)
    years = 2.5 * (nodes + 1)
    parts = {n: v[3] for n, v in equilibrium.yield_components(STATE, YEARS).items()}
    assert_allclose(equilibrium.forwards(STATE, years) @ weights / 2, sum(parts.values()))
    # The bond has `years` left to run when the state has had the rest of its life to revert.
    decay = np.exp(-np.outer(5 - years, PAPER.mean_reversion))
    states = PAPER.state_mean + decay * (STATE - PAPER.state_mean)
    returns = np.diag(equilibrium.expected_excess_returns(states, years))
    assert_allclose(parts["term_premium"], returns @ weights / 2)
    assert_allclose(parts["expected_short_rate"], states[:, 0] @ weights / 2)


def test_risk_premia_are_those_at_which_arbitrageurs_clear_the_market():
    equilibrium, oracle = PAPER.solve(), Oracle(PAPER)
    loadings = equilibrium.loadings(oracle.grid)
    exposure = np.stack([loadings.short_rate, loadings.demand]) * oracle.grid
    holdings = oracle.slope * oracle.grid * (STATE[1] - equilibrium.yields(STATE, oracle.grid))
    expected = oracle.covariance @ exposure @ (oracle.weights * holdings)
    assert_allclose(equilibrium.risk_premia(STATE), expected, rtol=1e-8)


@pytest.mark.parametrize(("frequency", "step"), [("monthly", 1 / 12), ("annual", 1.0)])
def test_the_exact_transition_integrates_the_diffusion(frequency, step):
    system = PAPER.replace(transition="exact").solve().state_space(YEARS, frequency)

    def flow(time):
        return linalg.expm(-np.diag(PAPER.mean_reversion) * time)

    noise = integrate.quad_vec(lambda t: flow(t) @ PAPER.covariance @ flow(t), 0, step)[0]
    assert_allclose(system.transition, flow(step))
    assert_allclose(system.state_noise(), noise)
    assert_allclose(system.initial_covariance, system.stationary_covariance())
    assert_allclose(system.initial_mean, system.stationary_mean())


def test_gradient_matches_finite_differences_and_an_invalid_lane_is_isolated(sample):
    point, rebuild = jax.flatten_util.ravel_pytree(PAPER)
    invalid = jnp.stack([point.at[0].set(-0.1), point.at[4].set(1e6), point.at[0].set(30.0)])
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda x: rebuild(x).log_likelihood(sample))))
    values, gradients = function(jnp.vstack([point, invalid]))
    expected = central_differences(lambda x: rebuild(x).log_likelihood(sample), point, 1e-4 * point)
    assert_allclose(gradients[0], expected, rtol=1e-6)
    assert_allclose(values, [PAPER.log_likelihood(sample), -np.inf, -np.inf, -np.inf])
    assert not gradients[1:].any()


@pytest.mark.slow
def test_second_derivatives_pass_through_the_solver():
    start = PAPER.solve().risk_matrix

    def risk(x):
        return PAPER.replace(kappa_r=x[0], rho=x[1]).solve(warm_start=start).risk_matrix[1, 1]

    point = np.array([0.23, 0.2463])
    expected = central_differences(lambda x: central_differences(risk, x, 1e-3), point, 1e-3)
    assert_allclose(jax.jit(jax.jacfwd(jax.jacfwd(risk)))(point), expected, rtol=1e-5)


def test_a_failed_solve_has_a_status_and_its_results_raise(sample):
    model = PAPER.replace(sigma_r=1e6)
    assert not model.solve().ok
    for use in (
        lambda: model.solve().loadings(YEARS),
        lambda: model.log_likelihood(sample),
        lambda: model.simulate(jax.random.key(0), 143),
    ):
        with pytest.raises(tsm.SolveError, match="No equilibrium"):
            use()
    with pytest.raises(tsm.SolveError, match="no stationary distribution"):
        PAPER.replace(kappa_r=30).log_likelihood(sample)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"kapa_r": 0.1}, "Did you mean 'kappa_r'"),
        ({"kappa_r": -0.1}, "kappa_r must be positive"),
        ({"rho": 1}, "rho must be strictly between -1 and 1"),
        ({"r_bar": np.nan}, "r_bar must be a finite number"),
        ({"sigma_r": "high"}, "sigma_r must be a number"),
        ({"sigma_r": True}, "sigma_r must be a number"),
        ({"sigma_r": [0.1, 0.2]}, "sigma_r must be one number"),
        ({"a_theta": 1}, "both a_theta and delta_theta"),
        ({"transition": "exakt"}, "Did you mean 'exact'"),
    ],
)
def test_invalid_parameters_are_refused_by_name(values, message):
    with pytest.raises(tsm.InputError, match=message):
        PAPER.replace(values)
