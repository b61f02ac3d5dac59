import dataclasses
import types

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.fits import FIXTURES, fit_of
from tests.support.models import ONE_FACTOR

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
    with pytest.raises(tsm.InputError, match="forecast different data"):
        tsm.compare(fits, backtests={"a": whole, "b": other}, check=False)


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
