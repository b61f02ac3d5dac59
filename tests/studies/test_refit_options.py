"""Other models, statistics of refits and warp speed, on models with closed forms."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tests.support.models import LEVEL, ONE_FACTOR
from tsm_jax.cli.app import main
from tsm_jax.runtime.execution import as_a_step
from tsm_jax.studies import rates

PERIODS, HOLDOUT, COUNT = 22, 2, 2000
USED = PERIODS - HOLDOUT


def errors(refit):
    error = refit.model.means[0] - refit.truth.means[0]
    return {
        "spread_error": jnp.diff(refit.model.means - refit.truth.means)[0],
        "forecast_error": refit.future[-1, 0] - refit.model.means[0],
        "abs_t": jnp.abs(error / refit.std_error["means"][0]),
        "t_of_two_percent": jnp.abs(refit.model.means[0] - 0.02) / refit.std_error["means"][0],
    }


def samples(model, count, periods, **layout):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), jnp.arange(count))
    return np.asarray(jax.vmap(lambda key: model.simulate(key, periods, **layout).yields)(keys))


@pytest.fixture(scope="module")
def study():
    refit = tsm.Refit(statistic=errors, holdout=HOLDOUT, warp_speed=True)
    grid = {"means": [[0.02, 0.03], [0.022, 0.03]]}
    return tsm.monte_carlo(LEVEL, refit, COUNT, periods=PERIODS, grid=grid)


def test_a_statistic_sees_the_refit_the_truth_and_the_dates_held_out(study):
    yields, draws = samples(LEVEL, COUNT, PERIODS), study.draws.iloc[:COUNT]
    means = yields[:, :USED].mean(1)
    assert_allclose(draws["spread_error"], means[:, 1] - means[:, 0] - 0.01, atol=1e-6)
    assert_allclose(draws["forecast_error"], yields[:, -1, 0] - means[:, 0], atol=1e-6)
    assert study.failed == 0


def test_size_and_power_are_those_of_students_distribution(study):
    freedom = 2 * USED - 2  # The noise is pooled, and its estimate divides by 2 × USED.
    critical = 1.96 * np.sqrt(freedom / (2 * USED))
    shift = 0.002 / 0.004 * np.sqrt(USED)

    def rejects(critical, shift):
        return stats.nct.sf(critical, freedom, shift) + stats.nct.sf(critical, freedom, -shift)

    usual = study.rejections("t_of_two_percent", 1.96)
    assert (
        abs(usual["rate"] - rejects(critical, np.array([0, shift]))) < 3 * usual["rate_mcse"]
    ).all()
    # The statistic is a pivot, so its bootstrap is exact.
    exact = study.rejections("t_of_two_percent", "bootstrap[abs_t]")
    expected = rejects(stats.t.ppf(0.975, freedom), np.array([0, shift]))
    assert (abs(exact["rate"] - expected) < 3 * exact["rate_mcse"]).all()
    assert (exact["rate_mcse"].to_numpy() > usual["rate_mcse"].to_numpy()).all()


def test_a_biased_estimates_percentile_interval_covers_less_than_its_basic_one(study):
    freedom = 2 * USED - 2
    ratio = np.sqrt(np.random.default_rng(0).chisquare(freedom, (2, 400_000)) / (2 * USED))
    first, second = ratio[0] - 1, ratio[0] * (ratio[1] - 1)
    lower, upper = np.quantile(second, [0.05, 0.95])
    for method, needed in (("percentile", -first), ("basic", first)):
        found = study.coverage(0.9, method=method).xs("noise", level="statistic").iloc[0]
        expected = np.mean((lower <= needed) & (needed <= upper))
        assert abs(found["coverage"] - expected) < 3 * found["coverage_mcse"]
    assert (
        found["coverage"] > study.coverage(0.9).xs("noise", level="statistic").iloc[0]["coverage"]
    )


def test_the_warp_speed_error_is_the_spread_over_repeated_studies():
    draws = np.abs(np.random.default_rng(0).normal(size=(300, 2, 500)))
    found = [rates.rejections(*pair, 0.1) for pair in draws[:20]]
    spread = np.std([(own > np.quantile(null, 0.9)).mean() for own, null in draws])
    assert_allclose(np.mean([each["rate_mcse"] for each in found]), spread, rtol=0.15)


@pytest.fixture(scope="module")
def rivals(tmp_path_factory):
    refits = {
        "restricted": tsm.Refit(model=ONE_FACTOR.replace(persistence=0.0), fixed="persistence"),
        "level": tsm.Refit(model=LEVEL),
    }
    options = {"periods": 60, "maturities": [1, 2], "out": tmp_path_factory.mktemp("rivals")}
    return tsm.monte_carlo(ONE_FACTOR, refits, 12, **options), refits, options


def test_other_models_are_estimated_on_the_same_samples(rivals):
    study, yields = rivals[0], samples(ONE_FACTOR, 12, 60, maturities=[1, 2])
    assert_allclose(study.draws.loc["level", ["means[0]", "means[1]"]], yields.mean(1), atol=1e-6)
    sample = ONE_FACTOR.simulate(jax.random.fold_in(jax.random.key(0), 5), 60, maturities=[1, 2])
    with as_a_step():
        alone = tsm.fit(ONE_FACTOR.replace(persistence=0.0), sample, fixed="persistence", starts=1)
    assert_allclose(study.draws.loc[("restricted", 5), "volatility"], alone.model.volatility, 1e-3)
    truth = study.accuracy()["truth"]
    assert (truth["restricted", "volatility"], truth["level"].isna().all()) == (0.003, True)
    assert (study.failed, study.summary().loc[("level", "mean"), "count"]) == (0, 0)


def test_such_a_study_resumes_only_with_the_same_models(rivals):
    study, refits, options = rivals
    assert tsm.MonteCarlo.load(options["out"]).draws.equals(study.draws)
    longer = tsm.monte_carlo(ONE_FACTOR, refits, 14, **options)
    assert longer.draws.loc[study.draws.index].equals(study.draws)
    other = tsm.Refit(model=ONE_FACTOR.replace(persistence=0.5), fixed="persistence")
    with pytest.raises(tsm.InputError, match="differs in"):
        tsm.monte_carlo(ONE_FACTOR, refits | {"restricted": other}, 14, **options)


def test_an_edited_statistic_is_another_study(tmp_path):
    def run(scale):
        refit = tsm.Refit(statistic=lambda refit: scale * refit.model.noise)
        return tsm.monte_carlo(LEVEL, refit, 4, periods=USED, out=tmp_path)

    assert_allclose((draws := run(2.0).draws)["value"], 2 * draws["noise"])
    with pytest.raises(tsm.InputError, match="code of the statistic"):
        run(3.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": lambda refit: {"noise": 1.0}}, "'noise' is taken"),
        ({"statistic": lambda refit: float(refit.model.noise)}, "must work under jax.jit"),
        ({"statistic": "premium"}, "must be a function"),
        ({"holdout": 19}, "too few dates"),
        ({"model": "affine"}, "[Mm]odel"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(tsm.InputError, match=message):
        tsm.monte_carlo(LEVEL, tsm.Refit(**options), 4, periods=USED)


def test_a_model_whose_regressions_need_each_samples_own_factors_is_refused():
    refit, months = tsm.Refit(model=tsm.ACM.paper()), np.arange(1, 121)
    with pytest.raises(tsm.InputError, match="takes its factors from each sample"):
        tsm.monte_carlo(ONE_FACTOR, refit, 4, periods=240, maturities=months / 12)


@pytest.mark.slow
def test_another_samples_settings_leave_the_affine_premium_as_a_fit_finds_it():
    def premium(model, sample):
        return model.solve().decompose(sample, [10])["term_premium"][-1, 0]

    truth = tsm.Affine.paper()
    other = truth.adapted_to(truth.simulate(jax.random.key(9), 240))
    refit = tsm.Refit(model=other, statistic=lambda refit: premium(refit.model, refit.sample))
    sample = truth.simulate(jax.random.fold_in(jax.random.key(0), 2), 240)
    with as_a_step():  # A refit that lacks a standard error still has a premium.
        study = tsm.monte_carlo(truth, refit, 3, periods=240)
        expected = premium(tsm.fit(truth, sample).model, sample)
    assert study.accuracy()["truth"].isna().all()
    assert_allclose(study.draws["value"][2], expected, atol=1e-6)


def test_a_plot_marks_the_truth_and_leaves_out_flags(study):
    axes = study.plot().axes
    assert [each.get_title("left") for each in axes[:4]] == [
        "means[0] (%)",
        "means[1] (%)",
        "noise (bp)",
        "spread_error",
    ]
    assert (len(axes), [line.get_xdata()[0] for line in axes[2].lines]) == (7, [40])


@pytest.mark.slow
def test_the_command_compares_estimators(tmp_path, capsys):
    words = "montecarlo affine -n 4 --periods 120 --statistic refit --json --out"
    with pytest.raises(SystemExit) as stop:
        main(
            [
                *words.split(),
                str(tmp_path),
                "--estimate",
                "affine/persistent",
                "--estimate",
                "habitat",
            ]
        )
    fields = json.loads(capsys.readouterr().out)
    assert (stop.value.code, fields["grid"][1]) == (0, {"estimator": "habitat"})
    assert fields["truth"][0]["error_persistence"] == 0
    assert fields["mean"][0]["kappa_r"] is None
