"""What every model gets from the engine, for the three reference models."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsm_jax as tsm
from tests.cli.conftest import run  # noqa: F401
from tests.support.compilation import nothing_compiles
from tests.support.fits import changed_after
from tests.test_cuda_export import export_for_cuda
from tsm_jax.data.panel import to_table
from tsm_jax.inference import direct
from tsm_jax.inference.choices import choose_objective
from tsm_jax.models.registry import MODELS

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]
PERIODS = 216


def sample_of(model, seed=0):
    return model.simulate(jax.random.key(seed), PERIODS)


@pytest.fixture(scope="module", params=["affine", "shadow-rate"])
def fit(request):
    model = MODELS[request.param].paper()
    return tsm.fit(model, sample_of(model))


def test_the_contract_is_kept(fit):
    table = tsm.conformance(MODELS["affine" if fit.data.kind == "zero" else "shadow-rate"].paper())
    # The shadow-rate filter is approximate, and starts from another distribution than its samples.
    excused = [] if fit.data.kind == "zero" else ["simulation"]
    assert table.drop(excused)["passed"].all(), table


def test_a_saved_fit_repeats_its_likelihood_and_true_models_pass_the_check(fit, tmp_path):
    fit.save(tmp_path)
    loaded = tsm.Fit.load(tmp_path)
    assert (loaded.data.kind, loaded.model.options.keys()) == (
        fit.data.kind,
        fit.model.options.keys(),
    )
    assert_allclose(loaded.model.log_likelihood(loaded.data), fit.log_likelihood, rtol=1e-11)
    # A test of size 5% rejects some true models, and two of five about once in 44.
    model = type(fit.model).paper()
    fits = [loaded, *(tsm.fit(model, sample_of(model, seed)) for seed in range(1, 5))]
    assert sum(each.check(samples=199).verdict == "rejected" for each in fits) <= 1
    assert_allclose(
        np.sqrt((loaded.residuals() ** 2).mean().mean()), 0.8 * fit.params["noise"], rtol=0.1
    )


def test_the_bootstrap_and_the_posterior_agree_with_the_hessian(fit):
    result = tsm.bootstrap(fit, 100)
    posterior = tsm.sample(fit, key=jax.random.key(0), draws=200, warmup=200, chains=2)
    assert result.failed <= 2
    for draws in (result.draws, posterior.draws):
        assert_allclose(draws["noise"].std(), fit.std_error["noise"], rtol=0.3)
    corrected = result.bias_corrected(["transition", "intercept"])
    radii = [np.abs(np.linalg.eigvals(m.transition)).max() for m in (fit.model, corrected)]
    assert radii[0] < radii[1] < 1


def test_refits_of_a_study_are_in_the_true_models_own_terms(fit):
    accuracy = tsm.monte_carlo(fit.model, "refit", 40, periods=PERIODS).accuracy()
    assert accuracy["coverage"].median() > 0.85


def test_a_backtest_uses_nothing_after_its_origin(fit):
    model, options = type(fit.model).paper(), {"first": "2017-06", "horizons": 2}
    result = tsm.backtest(model, fit.data, **options)
    other = changed_after(fit.data, "2017-08")
    with nothing_compiles():
        changed = tsm.backtest(model, other, **options)
    means = [each.forecasts()["mean"].unstack("maturity").to_numpy() for each in (result, changed)]
    assert result.failed == 0
    assert_array_equal(means[0][:3], means[1][:3])
    assert not np.allclose(means[0][3], means[1][3], atol=1e-4)

    padded = fit.data.with_yields(fit.data.yields.at[-4:].set(np.nan))
    alone = tsm.fit(model, padded)
    assert_allclose(
        result.estimates().loc["2017-08"],
        alone.summary().query("~fixed")["estimate"],
        rtol=1e-3,
        atol=1e-4,
    )
    ahead = alone.apply(fit.data.select(end="2017-08")).forecast(2, parameters="fixed")["mean"]
    assert_allclose(means[0][2], ahead.iloc[-1], atol=1e-6)


def test_a_survey_pulls_the_expected_short_rate(fit):
    values = pd.Series(0.09, fit.data.dates[::12])
    survey = tsm.Survey("far", 0.25, 5.0, 5.0, values)
    model = fit.model.observing(tsm.ExpectedYield("far", 0.25, 5.0, 5.0, noise=0.002))
    pulled = tsm.fit(model, fit.data, surveys=survey, fixed="far_noise", starts=2)
    expected = [f.premia(["5y5y"])["expected_short_rate"].to_numpy().mean() for f in (fit, pulled)]
    assert pulled.converged
    assert abs(expected[1] - 0.09) < 0.005 < abs(expected[0] - 0.09)


@pytest.mark.parametrize("name", ["affine", "shadow-rate"])
def test_the_commands(run, name):  # noqa: F811
    run(f"simulate {name} --periods {PERIODS} --out rates.csv")
    fit = run(f"fit {name} rates.csv --out fit --json")
    assert fit["converged"]
    if name == "affine":
        assert fit["risk_neutral_eigenvalues"] == sorted(fit["params"]["eigenvalues"])[::-1]
    solved = run(f"solve {name} --params fit/estimates.toml --data rates.csv --json")
    assert_allclose(solved["log_likelihood"], fit["log_likelihood"], rtol=1e-10)
    own, again = (run(f"decompose fit {data} --json") for data in ("", "--data rates.csv"))
    assert own["components"] == again["components"]


def test_the_regressions_get_a_check_studies_and_a_report(run):  # noqa: F811
    run(f"simulate acm --periods {PERIODS} --out rates.csv")
    fit = run("fit acm rates.csv --out fit --json")
    assert fit["converged"]
    assert fit["log_likelihood"] is None
    assert run("check fit --save --json")["verdict"] == "ok"
    assert run("bootstrap fit -n 40 --out fit --json")["failed"] == 0
    study = run(f"montecarlo acm -n 20 --periods {PERIODS} --statistic refit --out study --json")
    assert study["failed"] == 0
    run("report fit")
    page = Path("fit/report.html").read_text()
    assert "Regressions, acm model" in page
    assert "likelihood" not in page


def test_the_regressions_lower_for_cuda():
    model = tsm.ACM.paper()
    objective, data = (
        choose_objective(model, (), (), None, None),
        model.simulate(jax.random.key(0), 60),
    )
    tables = np.stack([to_table(data)] * 4)
    export_for_cuda(lambda *given: direct._estimates(*given), objective, data, (tables, None))
    export_for_cuda(lambda *given: direct._covariances(*given), objective, data, tables)
