import dataclasses
import shutil
import types
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tsm_jax as tsm
from tests.cli.conftest import run  # noqa: F401
from tests.report import pages
from tests.support.fits import FIXTURES, fit_of, one_factor_sample
from tests.support.models import ONE_FACTOR, OneFactor
from tsm_jax.models.registry import MODELS

pytestmark = pytest.mark.xdist_group("updating")


def test_criteria_errors_and_premia(monkeypatch):
    fit = fit_of("user")
    other = dataclasses.replace(fit, model=ONE_FACTOR, converged=False)
    verdicts = {fit: "ok", other: "rejected"}
    monkeypatch.setattr(tsm.Fit, "check", lambda f: types.SimpleNamespace(verdict=verdicts[f]))
    days = pd.date_range("1999-01-01", "2003-12-31")
    result = tsm.compare([fit, other], published=pd.Series(days.day / 1e4, days, name="survey"))
    summary = result.summary()
    assert list(summary.loc["verdict"]) == ["ok", "rejected"]
    own = summary["OneFactor 1"]
    assert own["aic"] == pytest.approx(8 - 2 * fit.log_likelihood)
    assert own["bic"] == pytest.approx(4 * np.log(72) - 2 * fit.log_likelihood)
    assert np.isnan(summary.loc["aic", "OneFactor 2"])
    fitted = fit.params["mean"] + fit.states().to_numpy() * np.exp(-0.1 * np.array([1, 5, 10]))
    squares = (np.asarray(fit.data.yields) - fitted) ** 2
    assert_allclose(result.pricing_errors["OneFactor 1"], squares.mean(0) ** 0.5)
    assert own["pricing_rmse"] == pytest.approx(squares.mean() ** 0.5)
    assert result.estimates.loc["persistence", ("OneFactor 2", "estimate")] == 0.8
    assert result.premia.loc["2000-02", "survey"] == 0.0029
    lines = result.plot().axes[0].lines
    assert [line.get_label().strip() for line in lines] == [*summary.columns, "survey"]
    assert_allclose(lines[0].get_ydata(), 100 * fit.premia([10])["term_premium", 10.0])


def test_criteria_are_left_out_where_they_do_not_compare():
    fit = fit_of("user")
    for changes, left_out in [
        ({"objective": "posterior"}, ["b"]),
        ({"estimated_on": "1990-01 to 1999-12"}, ["b"]),
        ({"data": fit.data.with_yields(fit.data.yields + 0.001)}, ["a", "b"]),
    ]:
        result = tsm.compare({"a": fit, "b": dataclasses.replace(fit, **changes)}, check=False)
        missing = result.summary().loc["bic"].isna()
        assert list(missing.index[missing]) == left_out
        assert f"left out for {', '.join(left_out)}." in result.warnings[-1]


def at_values(fit, model):
    """The fit as it would be had the search ended at this model."""
    height = float(model.log_likelihood(fit.data))
    return dataclasses.replace(fit, model=model, log_likelihood=height)


def first_dates_density(fit):
    moments = fit.model.solve().moments(fit.data.maturities)
    return stats.multivariate_normal.logpdf(fit.data.yields[0], moments.mean, moments.covariance)


class Conditional(OneFactor):
    def log_likelihood(self, data):
        first = data.with_yields(data.yields.at[1:].set(jnp.nan))
        return super().log_likelihood(data) - super().log_likelihood(first)


class NoGaps(OneFactor):
    def log_likelihood(self, data):
        return super().log_likelihood(data) + 0 * data.yields.sum()


def test_criteria_cover_the_dates_that_every_likelihood_includes():
    fit = fit_of("user")
    conditional = at_values(fit, Conditional(**fit.model.params))
    result = tsm.compare({"a": fit, "b": conditional}, check=False)
    summary, shared = result.summary(), fit.log_likelihood - first_dates_density(fit)
    assert list(summary.loc["aic"]) == pytest.approx([8 - 2 * shared] * 2)
    assert list(summary.loc["bic"]) == pytest.approx([4 * np.log(71) - 2 * shared] * 2)
    assert summary.loc["log_likelihood", "a"] == fit.log_likelihood
    assert "includes 2000-01, so AIC and BIC use only the other dates" in result.warnings[-1]

    whole = at_values(fit, NoGaps(**fit.model.params))
    result = tsm.compare({"a": whole, "b": conditional}, check=False)
    assert result.summary().loc[["aic", "bic"]].isna().all(axis=None)
    assert "does not allow missing values" in result.warnings[-2]
    result = tsm.compare({"a": whole, "b": fit}, check=False)
    assert list(result.summary().loc["aic"]) == pytest.approx([8 - 2 * fit.log_likelihood] * 2)


@pytest.mark.slow
def test_an_affine_fit_with_exact_yields_is_ranked_on_the_same_dates():
    fit = tsm.Fit.load(FIXTURES / "affine_v3")
    exact = at_values(fit, fit.model.replace(exact="components"))
    criteria = tsm.compare({"noisy": fit, "exact": exact}, check=False).summary().loc["aic"]
    gain = fit.log_likelihood - first_dates_density(fit) - exact.log_likelihood
    assert criteria["exact"] - criteria["noisy"] == pytest.approx(2 * gain)


def test_backtests_are_scored_on_the_forecasts_that_they_share():
    fit, whole = fit_of("user"), tsm.Backtest.load(FIXTURES / "backtest_v1")
    later = dataclasses.replace(
        whole,
        realised=whole.realised.select(start=whole.dates[5]),
        _values=whole._values[5:],
        _outcomes=whole._outcomes[5:],
    )
    fits = {"a": fit, "b": fit}
    result = tsm.compare(fits, backtests={"a": whole, "b": later}, check=False)
    assert_allclose(result.backtests.loc["a"], later.summary())
    other = dataclasses.replace(
        whole, realised=whole.realised.with_yields(whole.realised.yields * 2)
    )
    fits["b"] = dataclasses.replace(fit, data=fit.data.with_yields(fit.data.yields * 2))
    with pytest.raises(tsm.InputError, match="forecast different data"):
        tsm.compare(fits, backtests={"a": whole, "b": other}, check=False)


def test_a_backtest_of_another_model_or_other_data_is_left_out():
    fit, backtest = fit_of("user"), tsm.Backtest.load(FIXTURES / "backtest_v1")
    realised = backtest.realised
    for changes, reason in [
        ({"model": "habitat"}, "it is of the model habitat, and the fit is of OneFactor."),
        ({"_labels": ("mean", "persistence", "decay", "noise")}, "its estimated parameters."),
        ({"realised": realised.with_rates(realised.yields, (1, 5, 20))}, "its maturities."),
        ({"realised": realised.with_yields(realised.yields + 0.001)}, "dates that they share."),
    ]:
        backtests = {"a": backtest, "b": dataclasses.replace(backtest, **changes)}
        result = tsm.compare({"a": fit, "b": fit}, backtests=backtests, check=False)
        assert list(result.backtests.index.unique("fit")) == ["a"]
        message = result.warnings[-1]
        assert message.startswith("b: The backtest is left out")
        assert message.endswith(reason)


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
def test_a_backtest_in_a_fits_folder_must_have_its_set_up(run, monkeypatch):  # noqa: F811
    monkeypatch.setitem(MODELS, "OneFactor", OneFactor)
    fit = fit_of("user")
    tsm.backtest(ONE_FACTOR, one_factor_sample(), first="2004-01", horizons=(1, 3), out="fit")
    fit.save("fit")
    found = run("compare fit --no-check --json")
    assert len(found["backtests"]) == 6
    assert "does not record" not in " ".join(found["warnings"])
    anchored = {"anchors": (tsm.Anchor("mean(1y)", 0.03, 0.01),), "objective": "posterior"}
    for changes, difference in [
        ({"model": fit.model.replace(decay=0.2)}, "value of decay"),
        ({"model": fit.model.replace(label="other")}, "option label"),
        ({"priors": {"noise": tsm.priors.LogNormal(0.001, 1.0)}}, "priors"),
        ({"preset": "anchored"}, "preset"),
        (anchored, "objective, anchors"),
    ]:
        dataclasses.replace(fit, **changes).save("fit", overwrite=True)
        found = run("compare fit --no-check --json")
        assert found["backtests"] == []
        assert f"differs from the fit in its {difference}." in " ".join(found["warnings"])
    fit.save("fit", overwrite=True)
    shutil.copytree(FIXTURES / "backtest_v1", "fit", dirs_exist_ok=True)
    shutil.rmtree("fit/backtest-batches")
    assert "does not record" in " ".join(run("compare fit --no-check --json")["warnings"])


def test_the_warnings_of_fits_and_backtests_reach_the_json_and_the_page(run, monkeypatch):  # noqa: F811
    monkeypatch.setitem(MODELS, "OneFactor", OneFactor)
    backtest = tsm.Backtest.load(FIXTURES / "backtest_v1")
    dataclasses.replace(backtest, _outcomes=2 * (np.arange(23) == 4)).save("fit")
    dataclasses.replace(fit_of("user"), warnings=("The sample is short.",)).save("fit")
    found = run("compare fit --no-check --report page.html --json")
    for text in ("fit: The sample is short.", "fit: In the backtest: 1 of 23 origins failed"):
        assert text in " ".join(found["warnings"])
        assert text in pages.words(Path("page.html"))
    assert "Backtest with warnings, or left out: fit." in pages.verdict(Path("page.html"))[1]


def test_bad_input_is_refused():
    fit = fit_of("user")
    for fits, keywords, message in [
        (fit, {}, "list of fits"),
        ([fit], {"backtests": {"other": None}}, "Unknown fit"),
        ([fit], {"published": pd.Series([0.01])}, "dates on its index"),
        ([fit], {"published": pd.Series(1.5, fit.data.dates)}, "1% is 0.01"),
        ([fit], {"published": pd.Series(0.01, fit.data.dates + 100)}, "has no numbers"),
    ]:
        with pytest.raises(tsm.InputError, match=message):
            tsm.compare(fits, check=False, **keywords)
