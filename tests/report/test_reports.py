import csv
import html
import re
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.models import LEVEL, ONE_FACTOR, OneFactor
from tsm_jax.report import exports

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
    return tsm.write_report(folder, tables=folder / "tables", classes=[OneFactor])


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


def reproduced(page):
    code = html.unescape(re.search(r"<code>(.*)</code>", page.read_text(), re.DOTALL)[1])
    names = {"OneFactor": OneFactor}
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


@pytest.mark.slow
def test_pages_render_in_a_browser(fit, fit_page, study_page, tmp_path):
    if not (chromium := shutil.which("chromium") or shutil.which("google-chrome")):
        pytest.skip("needs Chromium or Chrome on the path")
    from playwright.sync_api import sync_playwright

    posterior = tsm.sample(fit, key=jax.random.key(0), sampler="metropolis", chains=2, draws=200)
    pages = {fit_page: 6, study_page: 1, tsm.write_report(posterior, tmp_path / "post.html"): 10}
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": 420, "height": 800})
        events = []
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        for path, figures in pages.items():
            page.goto(path.as_uri())
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) == figures
            assert np.min(widths) > 500
            assert page.evaluate("document.documentElement.scrollWidth") <= 420
        assert [e for e in events if not e.startswith("data:")] == [p.as_uri() for p in pages]
