"""Estimates that a bound sets, and estimates beside a cliff."""

import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor
from tsm_jax.constraints import Positive
from tsm_jax.report.tables import fit_lines

pytestmark = [
    pytest.mark.xdist_group("small_models"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]


@dataclasses.dataclass(frozen=True)
class Floor(tsm.Reparameterisation):
    soft_bounds = (
        tsm.SoftBound(
            ("volatility", "scale"),
            "the scale vanishes",
            identified=(("volatility × scale", lambda model: model.volatility * model.scale),),
        ),
    )

    def from_coordinates(self, coordinates, warm_start):
        slack = jnp.log(coordinates.scale / 0.01)[None] / 10
        return super().from_coordinates(coordinates, warm_start)._replace(slack=slack)


class Ridge(OneFactor):
    """Only ``volatility × scale`` matters, but for a slight pull towards a small scale."""

    scale: jax.Array = tsm.parameter(Positive(), default=1.0)

    def solve(self):
        params = {name: getattr(self, name) for name in ONE_FACTOR.params}
        return ONE_FACTOR.unchecked_replace(
            params | {"volatility": self.volatility * self.scale}
        ).solve()

    def log_likelihood(self, data):
        return super().log_likelihood(data) - self.scale

    def reparameterisation(self, free):
        return Floor()


@pytest.fixture(scope="module")
def data():
    return ONE_FACTOR.simulate(jax.random.key(0), 120)


def test_a_ridge_reports_its_product_with_the_error_of_the_plain_model(data, tmp_path):
    fit = tsm.fit(Ridge(**ONE_FACTOR.params), data, starts=1)
    plain = tsm.fit(ONE_FACTOR, data, starts=2)
    assert fit.at_bound == ("volatility", "scale")
    assert_allclose(fit.identified["volatility × scale"], plain.params["volatility"], rtol=1e-4)
    assert f"± {plain.std_error['volatility']:.2g}." in fit.warnings[0]
    assert "Identified instead: volatility × scale = 0.00" in fit_lines(fit)[-1]
    for errors, expected in [
        (fit.std_error, plain.std_error),
        (fit.robust_std_error, plain.robust_std_error),
    ]:
        assert np.isnan([errors["volatility"], errors["scale"]]).all()
        for name in ("mean", "persistence", "noise"):
            assert_allclose(errors[name], expected[name], rtol=1e-3)

    refits = tsm.bootstrap(fit, 8)
    assert refits.summary()["std_error"].isna().tolist() == [False, False, True, False, True]
    assert np.isnan(refits.std_error["scale"])
    assert "No standard error for volatility, scale" in refits.warnings[-1]
    study = tsm.monte_carlo(fit.model, "refit", 4, periods=120).draws
    assert study["std_error[scale]"].isna().all()
    assert study["std_error[noise]"].notna().all()
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path, classes=[Ridge])
    assert (loaded.at_bound, loaded.identified) == (fit.at_bound, fit.identified)


def test_the_end_of_a_range_is_found_wherever_the_search_began(data):
    noise = np.random.default_rng(0).normal(0, 0.001, (120, 5))
    loading = np.exp(-0.1 * np.arange(1, 6)) / np.linalg.norm(np.exp(-0.1 * np.arange(1, 6)))
    no_factor = data.with_yields(0.03 + noise - np.outer(noise @ loading, loading))
    first = tsm.fit(ONE_FACTOR, no_factor, starts=1)
    for fit in (first, tsm.fit(first.model, no_factor, starts=1)):
        assert "volatility" in fit.at_bound
        assert np.isnan([fit.std_error["volatility"], fit.robust_std_error["volatility"]]).all()
        assert_allclose(fit.std_error["noise"], fit.params["noise"] / np.sqrt(1200), rtol=1e-3)


class Cliff(Level):
    """Its log-likelihood falls by ``height`` once the noise passes ``edge``."""

    edge: jax.Array = tsm.parameter(fixed=True, default=1.0)
    height: jax.Array = tsm.parameter(fixed=True, default=50.0)

    def log_likelihood(self, data):
        fall = jnp.where(self.height > 0, self.height, jnp.inf)
        return super().log_likelihood(data) - jnp.where(self.noise > self.edge, fall, 0)


@pytest.mark.parametrize(
    ("distance", "height", "words"),
    [(0.007, 50, "falls by 50"), (0.06, -1, "no equilibrium"), (0.3, 50, None)],
)
def test_a_cliff_is_found_at_its_distance(distance, height, words):
    data = LEVEL.simulate(jax.random.key(0), 200)
    noise = np.sqrt(np.var(data.yields, axis=0).mean())
    edge = noise * (1 + distance / np.sqrt(800))
    model = Cliff(means=data.yields.mean(0), noise=noise, edge=edge, height=height)
    warnings = tsm.fit(model, data, starts=1).warnings
    if words is None:
        assert warnings == ()
    else:
        assert re.search(
            f"is {distance} standard errors from a cliff. If noise .*{words}", warnings[0]
        )


def test_a_steep_valley_is_no_cliff():
    class Valley(Level):
        def log_likelihood(self, data):
            gap = 1e4 * (self.means[1] - self.means[0] - 0.01)
            return super().log_likelihood(data) - 1e3 * gap**2 - 1e5 * gap**4

    fit = tsm.fit(Valley(**LEVEL.params), LEVEL.simulate(jax.random.key(0), 200), starts=1)
    moved = fit.model.replace(means=fit.params["means"] + [0.1 * fit.std_error["means"][0], 0])
    assert fit.converged
    assert moved.log_likelihood(fit.data) < fit.log_likelihood - 100
    assert not any("cliff" in message for message in fit.warnings)


@pytest.mark.slow
def test_the_us_habitat_fit_warns_of_its_fold(data_dir):
    data = tsm.read_yields(data_dir / "us_zero_monthly.csv", start="1990-01", end="2022-12")
    fit = tsm.fit(tsm.Habitat.paper(), data)
    assert fit.model.replace(a_alpha=1.937).log_likelihood(data) < fit.log_likelihood - 10_000
    assert any("standard errors from a cliff" in message for message in fit.warnings)


@pytest.mark.slow
def test_the_month_end_tips_fit_has_no_errors_for_inelastic_demand(data_dir):
    data = tsm.read_yields(data_dir / "us_tips_month_end.csv", start="2001-01", end="2012-11")
    fit = tsm.fit(tsm.Habitat.paper(), data)
    assert set(fit.at_bound) == {"a_alpha", "sigma_beta", "beta_bar"}
    assert np.isnan(fit.std_error["sigma_beta"])
    further = fit.model.replace(a_alpha=fit.model.a_alpha / 2)
    further = tsm.fit(further, data, fixed="a_alpha", starts=1).params
    assert_allclose(
        further["a_alpha"] * further["sigma_beta"],
        fit.identified["a_alpha × sigma_beta"],
        rtol=0.02,
    )
