"""The manual as a site, and its tutorials as notebooks."""

import inspect
import re
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_output

import tsm_jax
from tools import tutorials
from tools.tutorials import ROOT

# What each tutorial's prose says of its results. This runs as the notebook's last cell.
CLAIMS = {
    "term-premium": """
from pathlib import Path
assert fit.converged and not fit.at_bound
fall = 100 * (parts.loc["1993-12"] - parts.loc["2015-12"])
assert (fall["fitted"].round(1), fall["expected_short_rate"].round(1)) == (4.2, 2.7)
table = check.summary()
assert (check.verdict, len(table)) == ("ok", 18)
assert round(table.loc["pricing_error_autocorrelation", "data"], 2) == 0.9
move = 100 * fit.change("2007-06", "2009-12", [10]).droplevel("maturity")
assert list(move["estimate"].round(1).iloc[[0, 2]]) == [-1.2, 0.8]
assert move.loc["term_premium", "lower"] < 0 < move.loc["term_premium", "upper"]
assert latest["median"] > parts["term_premium"].iloc[-1]
assert latest["lower"] < 0 and 0.045 < latest["upper"] - latest["lower"] < 0.055
assert round(premia.mean().iloc[0] - premia.mean().iloc[1], 1) == 1.2
assert correlation.iloc[1] > 0.99
sheet = pd.read_excel("uk/premium.xlsx").query("rate == '10y'")
assert abs(sheet["term_premium_percent"].iloc[-1] - 100 * parts["term_premium"].iloc[-1]) < 1e-9
assert "passes its check" in Path("uk/report.html").read_text()
""",
    "run-off": """
from pathlib import Path
assert fit.converged and check.verdict != "rejected"
assert all("premium's level" in caution for caution in check.fragile)
assert abs(effects.holdings[36] + 0.08) < 1e-12
assert [round(1e4 * float(effects.effect[month, 2])) for month in (0, 36)] == [7, 18]
assert effects.effect[0, 0] < 0 < effects.effect[0, 2] < larger.effect[0, 2]
assert 0 < stopped.effect[18, 2] < stopped.effect[17, 2]
assert abs(stopped.difference.effect[:18]).max() < 1e-15
assert "Belton" in Path("run-off.html").read_text()
""",
    "monte-carlo": """
means, accuracy = study.summary()["mean"], refits.accuracy()
assert abs(expectations_test(endless)["slope"]) < 0.1
assert round(means[144, "slope"], 1) == 0.9 and 0.1 < means[600, "slope"] < 0.25
assert 0.2 < means[144, "rejects"] < 0.3 and 0.65 < means[600, "rejects"] < 0.75
assert 0.03 < accuracy.loc["kappa_r", "bias"] < 0.05
assert 0.75 < accuracy.loc["kappa_r", "coverage"] < 0.85
assert accuracy.loc["sigma_beta", "rmse"] > 5 * accuracy.loc["sigma_beta", "truth"]
assert 45 < refits.failed < 75
assert longer.draws.loc[study.draws.index].equals(study.draws)
assert sharded.draws.equals(longer.draws) and remote.draws.equals(longer.draws)
assert abs(array.summary().loc["eh_slope[5y]", "mean"] - longer.draws["slope"][600].mean()) < 0.01
""",
    "wrong-errors": """
from pathlib import Path
means, draws = premia["mean"].unstack(), study.draws.loc["Persistent errors"]
assert (means["mean_error"].abs() < 5).all() and means["absolute_error"].between(55, 65).all()
assert 0.28 < coverage.loc["eigenvalues[0]", "Independent errors"] < 0.4
assert (draws["eigenvalues[1]"] - draws["eigenvalues[2]"] < 1e-4).mean() > 0.25
errors = study.accuracy()["rmse"].xs("eigenvalues[0]", level="parameter")
assert round(errors.iloc[0] / errors.iloc[1]) == 2
assert Path("errors.tex").read_text() == table and Path("errors.pdf").exists()
""",
    "variant": """
assert abs(responses[0.0] - responses["original"]).max() < 1e-9
tilt = tilted.summary().loc["tilt"]
assert tilted.converged and tilt["estimate"] < -4 * tilt["robust_std_error"]
assert 1.7 < tilt["robust_std_error"] / tilt["std_error"] < 2
assert (round(test.summary()["p_value"].item(), 2), test.summary()["failed"].item()) == (0.01, 0)
assert (premia["tilted"] - premia["level"]).abs().max() < 0.15
assert premia["tilted"].idxmax().year == 1981
""",
    "own-model": """
assert all(abs(expected_return(factors, tau) - 0.03) < 1e-10 for tau in (1.0, 10.0, 30.0))
assert tsm.conformance(model)["passed"].all()
assert fit.converged and fit.std_error["kappa"][0] > 0.5 * fit.params["kappa"][0]
assert (round(float(fit.model.kappa[0]), 3), round(1e4 * float(fit.model.noise))) == (0.045, 12)
assert abs(parts["term_premium"].mean() - 1.15) < 0.01
rejecting = statistics.index[statistics["adjusted_p_value"] < 0.05]
assert list(rejecting) == ["pricing_error_autocorrelation"]
assert again.summary().equals(fit.summary())
""",
}


class Page(HTMLParser):
    """A page's anchors, and the addresses that a browser would load along with it."""

    def __init__(self, path):
        super().__init__()
        self.anchors, self.loads = set(), []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.anchors.add(given.get("id"))
        self.loads += filter(None, [given.get("src"), tag == "link" and given.get("href")])


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture(scope="module")
def pages(site):
    return {path: Page(path) for path in site.rglob("*.html")}


def public_objects():
    """Each public name, with the function or class that it stands for."""
    for name in tsm_jax.__all__:
        value = getattr(tsm_jax, name)
        if inspect.ismodule(value):
            yield from ((f"tsm_jax.{name}.{each}", getattr(value, each)) for each in value.__all__)
        else:
            yield f"tsm_jax.{name}", value


def public_methods(value):
    """Each method and property that this package gives a class, with the class that defines it."""
    for owner in getattr(value, "__mro__", ()):
        for name, member in vars(owner).items():
            is_method = inspect.isroutine(member) or isinstance(member, property)
            if is_method and name[0] != "_" and owner.__module__.startswith("tsm_jax"):
                yield owner, name


def test_the_reference_has_every_public_function_class_and_method(pages):
    # An object with two public names has one entry, under the shorter.
    paths = {value: path for path, value in sorted(public_objects(), key=lambda p: -len(p[0]))}
    wanted = set(paths.values())
    for value, path in paths.items():
        wanted |= {f"{paths.get(owner, path)}.{name}" for owner, name in public_methods(value)}
    assert {"tsm_jax.Fit.premia", "tsm_jax.priors.Normal", "tsm_jax.fit"} < wanted
    assert sorted(wanted.difference(*(page.anchors for page in pages.values()))) == []


def test_the_site_loads_nothing_from_another_host(site, pages):
    loads = {address for page in pages.values() for address in page.loads}
    for sheet in site.rglob("*.css"):
        loads |= set(re.findall(r"""(?:url\(|@import )["']?([^"')]+)""", sheet.read_text()))
    assert any(address.endswith(".js") for address in loads)
    assert [address for address in loads if re.match("(https?:)?//", address)] == []


@pytest.mark.parametrize("name", tutorials.PAGES)
def test_each_tutorial_can_be_downloaded_with_all_its_code(name, site):
    book = nbformat.read(site / "tutorials" / f"{name}.ipynb", as_version=4)
    nbformat.validate(book)
    code = [cell.source.removeprefix("%%sh\n") for cell in book.cells if cell.cell_type == "code"]
    markdown = tutorials.PAGES[name].read_text()
    assert code == re.findall(r"```(?:python|sh)\n(.*?)\n```", markdown, re.DOTALL)
    assert f'href="{name}.ipynb"' in (site / "tutorials" / f"{name}.html").read_text()


def test_the_home_page_leads_to_every_guide():
    linked = set(re.findall(r"\]\(([\w-]+\.md)", (ROOT / "docs" / "index.md").read_text()))
    assert {page.name for page in (ROOT / "docs").glob("*.md")} - linked == {"index.md"}


def test_a_run_replaces_the_results_on_a_page():
    page = "Text.\n\n```python\nshow()\n```\n\n```text\nold\n```\n\n![A plot](a.png)\n\nMore.\n"
    book = tutorials.notebook(page)
    assert [cell.source for cell in book.cells] == ["Text.", "show()", "More."]
    book.cells[1].outputs = [new_output("stream", name="stdout", text="new  \n")]
    with pytest.raises(ValueError, match="each figure"):
        tutorials.with_results(page, book)
    book.cells[1].outputs.append(new_output("display_data", {"image/png": "UE5H"}))
    assert tutorials.with_results(page, book) == (page.replace("old", "new"), {"a.png": b"PNG"})


@pytest.mark.slow
@pytest.mark.parametrize("name", tutorials.PAGES)
def test_a_tutorial_runs_as_a_notebook_and_bears_out_its_prose(name, tmp_path, request):
    for file in tutorials.DOWNLOADS.get(name, []):
        shutil.copy(request.getfixturevalue("data_dir") / "publishers" / file, tmp_path)
    markdown = tutorials.PAGES[name].read_text()
    book = tutorials.notebook(markdown)
    book.cells.append(new_code_cell(CLAIMS[name]))
    tutorials.execute(book, tmp_path)
    _, pictures = tutorials.with_results(markdown, book)
    assert set(pictures) == {path.name for path in ROOT.glob(f"docs/tutorials/{name}-*.png")}
