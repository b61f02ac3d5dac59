import csv
import dataclasses
import html
import re

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from rich.console import Console

import tsm_jax as tsm
from tests.report import pages
from tests.support.fits import FIXTURES
from tests.support.models import LEVEL, ONE_FACTOR, Level, OneFactor
from tsm_jax.report import exports, posterior_tables, tables, wording

pytestmark = [
    pytest.mark.xdist_group("small_models"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]

MARKUP = r"=1+<img src=x onerror=alert(1)>$\bad{$&"


@pytest.fixture(scope="module")
def fit():
    return tsm.fit(ONE_FACTOR, ONE_FACTOR.simulate(jax.random.key(0), 120), starts=2)


@pytest.fixture(scope="module")
def fit_page(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports") / "<b>fit"
    fit.save(folder)
    tsm.bootstrap(fit, 20).save(folder)
    return tsm.write_report(
        folder, tables=folder / "tables", classes=[OneFactor], parameters="bootstrap"
    )


@pytest.fixture(scope="module")
def study_page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    study = tsm.monte_carlo(
        LEVEL, lambda data: {MARKUP: jnp.mean(data.yields)}, replications=30, periods=12, seed=0
    )
    return tsm.write_report(study, folder / "page.html", tables=folder)


def test_a_report_shows_the_estimates_in_their_units(fit, fit_page):
    text = fit_page.read_text()
    assert f"noise (bp)</th><td>{1e4 * fit.params['noise']:.4g}</td>" in text
    assert "20 replications, 0 failed" in text
    assert "<b>" not in text
    table = pd.read_csv(fit_page.parent / "tables/estimates.csv", index_col=0)
    assert_allclose(table.loc["mean (%)", "std_error"], 100 * fit.std_error["mean"], rtol=1e-12)


def premia_by_hand(model, data, years):
    """The term premium and the expected short rate, in percent."""
    state, mean = np.asarray(model.solve().smoothed_states(data))[:, 0], float(model.mean)
    average = np.mean(float(model.persistence) ** np.arange(round(12 * years)))
    expected = mean + np.exp(-0.1 / 12) * average * state
    return 100 * np.array([mean + np.exp(-0.1 * years) * state - expected, expected])


def test_the_first_screen_gives_the_premia_of_the_nearest_maturity(fit, fit_page):
    years = min(fit.data.maturities, key=lambda n: abs(n - 10))
    premium, expected = premia_by_hand(fit.model, fit.data, years)
    table = pages.downloads(fit_page)["term_premium_and_expected_short_rate"]
    assert set(table["unit"]) == {"percent a year"}
    for (title, rows), path in zip(table.groupby("panel"), [premium, expected], strict=True):
        assert_allclose(rows["estimate"], path, atol=1e-10)
        assert ((rows["lower"] < path) & (path < rows["upper"])).all()
        latest = [f"{each:.2f}%".replace("-", "−") for each in rows.iloc[-1, -3:]]
        shown = "{} {} in December 2009 (band: {} to {})".format(title, *latest)
        assert shown in pages.words(fit_page)
    # The state hardly moves the expected short rate, so its band spans the paths of the 20 refits.
    refits = tsm.Bootstrap.load(fit_page.parent, classes=[OneFactor]).draws.to_dict("records")
    paths = [premia_by_hand(fit.model.replace(**each), fit.data, years)[1] for each in refits]
    assert np.ptp(paths, axis=0).min() > 0.05
    assert_allclose(rows[["lower", "upper"]].T, np.quantile(paths, [0, 1], axis=0), atol=0.015)
    assert "for the parameters (20 bootstrap refits)" in pages.words(fit_page)
    assert pages.verdict(fit_page)[1].endswith("fit' --model FILE.py:OneFactor --save")


def test_every_figure_has_its_data_in_the_unit_of_the_page(fit, fit_page):
    files = pages.downloads(fit_page)
    assert len(files) == fit_page.read_text().count('<figure class="chart">')
    errors = files["pricing_errors_over_time"]["value"]
    assert_allclose(errors, 1e4 * fit.residuals().to_numpy().T.ravel(), atol=1e-9)
    noise = files["distribution_of_the_refits"].query("panel == 'noise (bp)'")
    assert noise["start"].min() < 1e4 * fit.params["noise"] < noise["end"].max()
    assert "intercept is constant at" in pages.words(fit_page)
    assert not [name for name in pages.images(fit_page) if "intercept" in name]


def test_the_released_tables_keep_their_names_and_columns(fit_page):
    headers = {f.stem: f.read_text().split("\n")[0] for f in fit_page.parent.glob("tables/*.csv")}
    assert headers.pop("bootstrap").startswith("parameter,estimate,bias,std_error,2.5%,97.5%,")
    assert headers.pop("changes").startswith("part,latest (%),change over the last month (bp),")
    assert headers == {
        "estimates": "parameter,estimate,std_error,robust_std_error,status",
        "residuals": "maturity,mean (bp),rmse (bp),autocorrelation,dates",
        "searches": "start,outcome,evaluations,objective",
    }


def test_a_users_meanings_and_symbols_are_shown_as_text(fit, fit_page, tmp_path):
    class Explained(type(LEVEL)):
        noise: jax.Array = tsm.parameter(unit="bp", symbol="σ_<e>", meaning="Size of <errors>")

    model = Explained(means=[0.02, 0.03], noise=0.004)
    explained = dataclasses.replace(fit, model=model, free=("noise",), priors={})
    text = tsm.write_report(explained, tmp_path / "page.html").read_text("utf-8")
    assert "Size of &lt;errors&gt;</th>" in text
    assert "<var>σ<sub>&lt;e&gt;</sub></var>" in text
    assert ">meaning</th>" not in fit_page.read_text()  # That model declares none.


def test_an_array_is_explained_once():
    table = pd.DataFrame({"x": 1}, ["eigenvalues[0]", "eigenvalues[1]", "noise (bp)"])
    index = wording.with_meanings(tsm.Affine.declarations(), table).index
    assert list(index.get_level_values("symbol")) == ["λ", "", "σ_y"]


def reproduced(page):
    code = html.unescape(re.search(r"<code>(.*)</code>", page.read_text(), re.DOTALL)[1])
    names = {"OneFactor": OneFactor, "Level": Level}
    exec(code, names)
    return names["fit"]


def test_the_reproduction_code_gives_the_same_fit(fit, fit_page):
    assert_allclose(reproduced(fit_page).log_likelihood, fit.log_likelihood, rtol=1e-10)


def test_the_reproduction_code_keeps_the_anchors(fit, tmp_path):
    far = tsm.Anchor("mean(1y)", 0.04, 0.0002)
    anchored = tsm.fit(ONE_FACTOR, fit.data, anchors=far, starts=1, out=tmp_path)
    again = reproduced(tsm.write_report(tmp_path, classes=[OneFactor]))
    assert anchored.params["mean"] > fit.params["mean"] + 0.003
    assert_allclose(again.params["mean"], anchored.params["mean"], rtol=1e-5)


def test_a_held_entry_of_an_array_is_shown_as_fixed_and_stays_so(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    data = LEVEL.simulate(jax.random.key(0), 200)
    held = tsm.fit(LEVEL, data, fixed=["means[1]"], starts=1, out="FOLDER")
    page = tsm.write_report(held, tables="tables")
    assert "means[1] (%) 3 fixed" in pages.words(page)
    assert list(pd.read_csv("tables/estimates.csv")["status"]) == [
        "estimated",
        "fixed",
        "estimated",
    ]
    Console(width=200).print(tables.fit_report(held, {}))
    assert re.search(r"means\[1\] \(%\) +3 +fixed", capsys.readouterr().out)
    assert reproduced(page).fixed == ("means[1]",)


def test_a_posteriors_table_keeps_its_released_columns():
    table = posterior_tables.posterior_table(tsm.Posterior.load(FIXTURES / "c7ee48a/habitat"))
    assert ",".join(table) == "mean,std,2.5%,median,97.5%,nse,rhat,ess_bulk,ess_tail,cd"


def test_a_name_stays_text_in_every_output(study_page):
    assert "<img src=x" not in study_page.read_text()
    assert html.escape(MARKUP) in study_page.read_text()
    rows = list(csv.reader((study_page.parent / "study.csv").read_text().splitlines()))
    assert rows[1][0] == f"'{MARKUP}"
    assert r"\$\textbackslash{}bad\{\$\&" in (study_page.parent / "study.tex").read_text()


@given(st.text())
def test_no_label_leaves_a_latex_command(label):
    row = exports.to_latex(pd.DataFrame({"x": [-1.5e-7]}, [label])).split("\n")[4]
    cell = row.removesuffix(r" & $-1.5\times10^{-7}$ \\")
    assert not set(re.sub(r"\\text[a-z]+\{\}|\\[&%$#_{}]|\{[][*]\}", "", cell)) & set(r"\&%$#_{}~^")


def test_a_plot_draws_the_decomposition(fit):
    parts = 100 * fit.decompose([3]).droplevel("maturity", axis=1)
    for axes, name in zip(fit.plot(maturity="3y").axes, parts, strict=True):
        assert_allclose(axes.lines[0].get_ydata(), parts[name])
    with pytest.raises(tsm.InputError, match="Did you mean 'states'"):
        fit.plot("state")


def test_other_files_are_kept(fit, tmp_path):
    with pytest.raises(tsm.InputError, match="no saved result"):
        tsm.write_report(tmp_path)
    (tmp_path / "notes.html").write_text("mine")
    with pytest.raises(tsm.InputError, match="is not a report"):
        tsm.write_report(fit, tmp_path / "notes.html")
    assert (tmp_path / "notes.html").read_text() == "mine"
