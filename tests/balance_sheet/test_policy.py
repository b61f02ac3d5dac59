import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import FIXTURES, fit_of
from tsm_jax import Plan
from tsm_jax.balance_sheet.cautions import about_known_effect
from tsm_jax.cli.app import main

pytestmark = [
    pytest.mark.xdist_group("habitat_fit"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]
TABLE_I = tsm.Habitat.vayanos_vila()
SALES = Plan.purchases(-0.08, 7, months=36, start=1)
ASKED = {"risk_aversion": 20.34, "maturities": [2, 5, 10, 30]}


def test_announced_sales_match_an_independent_implementation():
    expected = [
        [0.13, 5.96, 11.99, 5.31],
        [2.95, 10.14, 13.7, 5.86],
        [6.69, 12.15, 11.43, 4.07],
        [5.16, 7.32, 5.59, 1.34],
        [0, 0, 0, 0],
    ]
    result = tsm.policy(TABLE_I, SALES, **ASKED)
    assert_allclose(1e4 * np.asarray(result.effect)[[0, 12, 36, 60, 120]], expected, atol=0.02)
    assert result.lower is None
    assert not np.any(result.expected_short_rate)
    assert_allclose(np.asarray(result.holdings)[[0, 36, 120]], [0, -0.08, 0], atol=1e-15)
    assert "Risk aversion is 20.34, as given" in repr(result)


def test_vayanos_and_vilas_purchase():
    result = tsm.policy(TABLE_I, Plan.decaying(0.12, 30, decay=0.1), **ASKED)
    assert_allclose(1e4 * result.effect[0, 2:], [-66, -251], atol=1)


def test_vayanos_and_vilas_guidance():
    """The short rate's mean falls by four points, and recovers at the rate 0.2."""
    years = (np.arange(1200) + 0.5) / 12
    path = -0.04 * 0.125 * (np.exp(-0.125 * years) - np.exp(-0.2 * years)) / (0.2 - 0.125)
    result = tsm.policy(TABLE_I, Plan.guidance(path), maturities=[2, 5, 10, 20, 30])
    under_reaction = -100 * result.term_premium[0] / result.expected_short_rate[0]
    assert_allclose(under_reaction, [25.7, 35.7, 51.6, 81.6, 111.4], atol=0.3)
    assert "do not depend on risk aversion" in result.scale


@pytest.mark.slow
def test_kekre_lenel_and_mainardis_purchases(data_dir):
    billions = pd.read_csv(data_dir / "published" / "klm_qe1_surprise_by_maturity.csv")
    billions = billions.query("100 * year + month >= 200905").iloc[:, 2:].to_numpy()
    months, lives = np.nonzero(billions)  # They scale the purchases of 2009-04 almost to zero.
    plan = Plan(months + 2, (lives + 1) / 12, billions[months, lives]) / (0.29 * 14_450)
    model = tsm.MultifactorHabitat.paper().replace(
        rate_factors=1,
        kappa_r=0.03,
        sigma_r=0.0068,
        kappa_beta=0.08,
        sigma_beta=0.45 * 0.75 / 5,
        profile_power=-1,
        a_alpha=58 * 5,
        delta=1,
        max_maturity=30,
    )
    result = tsm.policy(model, plan, risk_aversion=58, maturities=[10, 20])
    assert_allclose(1e4 * result.effect[0], [-40.7, -44.4], atol=2)


@pytest.mark.slow
def test_a_plan_that_mimics_a_factor_moves_yields_by_that_factors_loading():
    """A second method: the equilibrium's loadings owe nothing to the solver of plans."""
    model, years = tsm.MultifactorHabitat.paper().replace(max_maturity=10), [2, 5, 10]
    slopes, lives = model.solve().loadings(years).slopes, np.arange(1, 121) / 12
    weights = np.asarray(model.demand_slope(lives - 1 / 24)) * (lives - 1 / 24) / 12
    mix, speed = dict(zip(lives, weights, strict=True)), float(model.kappa_beta[0])
    sale = Plan.decaying(-0.001 * weights.sum() / 100, mix, decay=speed)
    effect = tsm.policy(model, sale, risk_aversion=100, maturities=years).effect
    assert_allclose(effect[0], 0.001 * slopes[:, 2], rtol=1e-3)
    assert_allclose(effect[24], 0.001 * np.exp(-2 * speed) * slopes[:, 2], rtol=1e-3)
    cut = Plan.guidance(-0.01, decay=float(model.kappa_r))
    assert_allclose(
        tsm.policy(model, cut, maturities=years).effect[0], -0.01 * slopes[:, 0], atol=2e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("a_alpha", [30, 267, 20_000])
def test_halving_the_step_changes_little(a_alpha):
    model = tsm.MultifactorHabitat.paper().replace(a_alpha=a_alpha)
    coarse, fine = (tsm.policy(model, SALES, scale_to="belton", steps=n).effect for n in (1, 2))
    assert 0 < np.abs(coarse - fine).max() < 0.1e-4


@pytest.mark.slow
def test_late_news_and_revisions():
    later, smaller = Plan(12, 10, 0.02), Plan(12, 10, 0.01)
    early = tsm.policy(TABLE_I, later, **ASKED).effect
    result = tsm.policy(TABLE_I, later.revised(6, smaller), against=later.announced_in(9), **ASKED)
    months = np.arange(121)[:, None]
    assert_allclose(result.effect, np.where(months < 6, early, early / 2), atol=1e-15)
    assert_allclose(result.against.effect, np.where(months < 9, 0, early), atol=1e-15)
    assert_allclose(result.difference.effect, result.effect - result.against.effect, atol=1e-15)


def test_scaling_to_a_known_effect_and_forward_rates():
    rates = ["5y", "10y", "5y5y", "121m"]
    result = tsm.policy(TABLE_I, Plan(0, 10, 0.01), scale_to="belton", maturities=rates)
    five, ten, forward, longer = result.effect.T
    assert_allclose([ten[0], result.benchmark], -0.0006)
    assert_allclose(forward, 2 * ten - five, atol=1e-15)
    assert_allclose(result.forward[:, 1], 121 * longer - 120 * ten, atol=1e-14)
    assert "Belton" in result.to_frame()["scale"][0]


def test_a_range_gives_a_band():
    single = tsm.policy(TABLE_I, SALES, **ASKED).effect / 20.34
    result = tsm.policy(TABLE_I, SALES, **ASKED | {"risk_aversion": (30, 10)})
    assert_allclose(result.effect, 20 * single, atol=1e-15)
    assert_allclose(result.lower, np.minimum(10 * single, 30 * single), atol=1e-15)
    assert_allclose(result.upper, np.maximum(10 * single, 30 * single), atol=1e-15)


@pytest.mark.slow
@pytest.mark.parametrize("scale", [{"risk_aversion": 20.0}, {"scale_to": "williams"}])
def test_it_is_differentiable_and_vectorises(scale):
    @jax.jit
    def ten_year(values):
        model = TABLE_I.replace(sigma_r=0.01 * values[0], a_alpha=10 * values[1])
        plan = Plan.purchases(0.01 * values[2], 7, months=6) + Plan.guidance(0.01 * values[3], 6)
        return tsm.policy(model, plan, horizon=3, **scale).effect[3, 2]

    point, steps = jnp.array([1.46, 3.53, 5.0, -0.5]), 1e-5 * np.eye(4)
    values = jax.vmap(ten_year)(jnp.vstack([point + steps, point - steps]))
    assert_allclose(jax.grad(ten_year)(point), (values[:4] - values[4:]) / 2e-5, rtol=1e-5)
    assert_allclose(values[0], ten_year.__wrapped__(point + steps[0]), rtol=1e-10)


@pytest.mark.parametrize(
    ("plan", "keywords", "cause"),
    [
        (SALES, {}, "do not identify risk aversion"),
        (SALES, {"risk_aversion": 20, "scale_to": "belton"}, "exactly one"),
        (SALES, {"risk_aversion": -1}, "must be positive"),
        (SALES, {"risk_aversion": "high"}, "a number or a pair"),
        (SALES, {"scale_to": "beltn"}, "Did you mean 'belton'"),
        (SALES, {"risk_aversion": 20, "horizon": 10**6}, "horizon must be"),
        (SALES * 100, {"risk_aversion": 20}, "8 times GDP"),
        (Plan(0, 40, 0.01), {"risk_aversion": 20}, "only up to 30 years"),
        (Plan.guidance(-0.25, 12), {}, "25 percentage points"),
        ("sell", {"risk_aversion": 20}, "must be a Plan"),
    ],
)
def test_a_bad_request_is_refused(plan, keywords, cause):
    with pytest.raises(tsm.InputError, match=cause):
        tsm.policy(TABLE_I, plan, **keywords)


def test_other_models_and_effects_of_the_wrong_sign_are_refused():
    with pytest.raises(tsm.InputError, match="not Affine"):
        tsm.policy(tsm.Affine.paper(), SALES, risk_aversion=20)
    with pytest.raises(tsm.InputError, match="be a decimal"):
        tsm.KnownEffect(SALES, 10, -20)
    wrong, rates = tsm.KnownEffect(Plan(0, 10, 0.01), 10, 0.0006), ["5y", "10y", "5y5y", "121m"]
    in_points = tsm.KnownEffect(Plan(0, 10, 0.01), 10, -0.06)
    result = tsm.policy(TABLE_I, Plan(0, 10, 0.01), scale_to=in_points, maturities=rates)
    assert "by -600 bp" in result.warnings[0]
    with pytest.raises(tsm.InputError, match="the other way"):
        tsm.policy(TABLE_I, Plan(0, 10, 0.01), scale_to=wrong, maturities=rates)


def test_doubtful_sizes_are_warned_of():
    assert "very small" in tsm.policy(TABLE_I, SALES / 1000, **ASKED).warnings[0]
    assert "Belton" in tsm.policy(TABLE_I, SALES, **ASKED | {"risk_aversion": 1}).warnings[0]
    assert tsm.policy(TABLE_I, SALES, **ASKED).warnings == ()


def test_a_scale_that_explodes_at_some_draws_is_warned_of():
    steady, wild = np.linspace(1, 2, 100), np.append(np.ones(90), np.full(10, 20))
    assert about_known_effect(-0.0006, steady) == []
    assert "hardly responds" in about_known_effect(-0.0006, wild)[0]


@pytest.mark.slow
def test_a_fits_band_is_that_of_its_draws():
    fit = fit_of("habitat")
    bootstrap = tsm.Bootstrap.load(FIXTURES / "habitat_v1")
    result = tsm.policy(fit, SALES, risk_aversion=20, parameters=bootstrap, level=0.8)
    draws = [
        tsm.policy(fit.model.replace(row.to_dict()), SALES, risk_aversion=20).effect
        for _, row in bootstrap.draws.dropna().iterrows()
    ]
    assert_allclose([result.lower, result.upper], np.quantile(draws, [0.1, 0.9], 0), atol=1e-12)
    assert set(fit.warnings) <= set(result.warnings)


def run(capsys, line):
    with pytest.raises(SystemExit) as stop:
        main(line.split())
    return stop.value.code, *capsys.readouterr()


@pytest.mark.slow
def test_the_command_writes_a_table_and_a_page(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (SALES * 1000).to_frame().to_csv("a.csv", index=False)
    (SALES * 500).to_frame().to_csv("b.csv", index=False)
    line = f"policy {FIXTURES / 'habitat_v1'} --trades a.csv --risk-aversion 20 --horizon 24"
    code, _, err = run(capsys, line)
    assert code == 2
    assert "--gdp" in err
    more = " --gdp 1000 --against b.csv --out effects.csv --report page.html --json"
    code, out, _ = run(capsys, line + more)
    fields, table = json.loads(out), pd.read_csv("effects.csv")
    assert (code, fields["months"], fields["risk_aversion"]) == (0, list(range(25)), 20)
    expected = tsm.policy(fit_of("habitat").model, SALES, risk_aversion=20, horizon=24).effect
    assert_allclose(fields["effect"], expected, atol=1e-12)
    assert_allclose(fields["difference"]["upper"], np.array(fields["upper"]) / 2, atol=1e-12)
    assert_allclose(table["effect_bp"], 1e4 * expected.ravel(), atol=1e-8)
    page = (tmp_path / "page.html").read_text()
    assert page.count("Risk aversion is 20,") > page.count("<figure")


def test_the_command_takes_a_model(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SALES.to_frame().to_csv("plan.csv", index=False)
    values = [f"--set {name}={value}" for name, value in TABLE_I.params.items()]
    line = f"policy habitat {' '.join(values)} --set transition=exact --trades plan.csv"
    code, out, _ = run(capsys, f"{line} --risk-aversion 20.34 --maturities 2,5,10,30 --json")
    assert_allclose(1e4 * np.array(json.loads(out)["effect"][12]), [2.95, 10.14, 13.7, 5.86], 0.01)
    assert code == 0
    assert run(capsys, f"{line} --risk-aversion 5-9")[0] == 2
