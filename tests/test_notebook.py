"""What a notebook shows, in a real Jupyter kernel where that matters."""

import time
from pathlib import Path

import jax
import nbclient
import nbformat
import pytest

import tsm_jax as tsm
from tests.support.models import ONE_FACTOR
from tsm_jax.runtime import progress

CELLS = {
    "setup": "import time, warnings, jax, tsm_jax as tsm\n"
    "from tests.support.models import ONE_FACTOR\n"
    "warnings.simplefilter('error')",
    "model": "ONE_FACTOR",
    "panel": "data = ONE_FACTOR.simulate(jax.random.key(3), 72, maturities=(1, 5, 10))\ndata",
    "fit": "fit = tsm.fit(ONE_FACTOR, data, starts=1, progress=True)\nfit",
    "applied": "fit.apply(data.starting_at(data.first_ordinal + 120))",
    "export": "tsm.write_tidy(tsm.tidy_rates(fit.premia('5y5y')), FOLDER + '/premia.xlsx')",
    "backtest": "(past := tsm.backtest(ONE_FACTOR, data, first='2004-01', horizons=(1, 3)))",
    "plot": "fit.plot('residuals')",
    "responses": "fit.responses(6)",
    "scenario": "fit.scenario(6, given={('10y', 6): 0.031})",
    "comparison": "tsm.compare({'<i>a': fit}, backtests={'<i>a': past}, check=False)",
    "wait": "class Slow(type(ONE_FACTOR)):\n"
    "    def observations(self, data):\n"
    "        time.sleep(2.5)\n"
    "        raise KeyError\n"
    "try:\n"
    "    Slow(**ONE_FACTOR.params).log_likelihood(data)\n"
    "except KeyError:\n"
    "    pass",
    "compilation": "from tsm_jax.runtime import progress\n"
    "progress._PATIENCE = 0\n"
    "jax.config.update('jax_enable_compilation_cache', False)\n"
    "jax.jit(lambda x: jax.numpy.linalg.inv(x).sum())(data.yields[:3]);",
}


def test_the_jobs_run_and_show_themselves_in_a_kernel(tmp_path, monkeypatch):
    for name in ("JUPYTER_RUNTIME_DIR", "IPYTHONDIR"):
        monkeypatch.setenv(name, str(tmp_path))
    passing = {name: [] for name in CELLS}

    class Client(nbclient.NotebookClient):
        def process_message(self, msg, cell, cell_index):
            if msg["msg_type"] in ("display_data", "update_display_data"):
                passing[list(CELLS)[cell_index]].append(msg["content"]["data"]["text/plain"])
            return super().process_message(msg, cell, cell_index)

    sources = (source.replace("FOLDER", repr(str(tmp_path))) for source in CELLS.values())
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    Client(notebook, timeout=600).execute(cwd=Path(__file__).parents[1])
    shown = {
        name: output.data
        for name, cell in zip(CELLS, notebook.cells, strict=True)
        for output in cell.outputs
        if output.output_type == "execute_result"
    }
    for name, words in {
        "model": ["persistence", "0.8"],
        "panel": ["2000-01 to 2005-12", "10y (%)"],
        "fit": ["2000-01 to 2005-12", "persistence", "std_error"],
        "applied": ["2010-01 to 2015-12", "Estimated on 2000-01 to 2005-12"],
        "backtest": ["23 origins, 2004-01 to 2005-11", "rmse"],
        "responses": ["estimate"],
        "scenario": ["2006-06"],
        "comparison": ["aic"],
    }.items():
        for kind in ("text/plain", "text/html"):
            assert [word for word in words if word not in shown[name][kind]] == [], (name, kind)
    assert shown["plot"]["image/png"].startswith("iVBOR")
    assert "<i>" not in shown["comparison"]["text/html"]
    assert (tmp_path / "premia.xlsx").is_file()
    assert passing["wait"][0].startswith("Computing the likelihood (")
    assert passing["wait"][-1] == ""
    assert passing["compilation"][0].startswith("Compiling")


def test_models_and_panels_print_their_values_and_can_be_printed_within_jit():
    data = tsm.Panel([[0.0123, 0.04]], [1, 2], start="2020-05", series={"<b>": [7.0]})
    assert "kappa_r=0.23," in repr(tsm.Habitat.paper())
    assert "q=[0.011, 0.015, 0.0027, 0.0014]," in repr(tsm.Speculation.paper())
    assert "persistence=0.8," in repr(ONE_FACTOR.solve())
    assert repr(data).splitlines()[-1].split() == ["2020-05", "1.23", "4", "7"]
    assert "&lt;b&gt;" in data._repr_html_()
    assert "&lt;i&gt;" in ONE_FACTOR.replace(label="<i>")._repr_html_()
    texts = []
    jax.eval_shape(lambda *each: texts.extend(map(repr, each)), ONE_FACTOR, data)
    assert [text.partition("(")[0] for text in texts] == ["OneFactor", "Panel"]


@pytest.mark.parametrize(("patience", "on_stderr"), [(0, True), (0, False), (60, True)])
def test_outside_a_notebook_only_a_commands_long_wait_is_announced(
    patience, on_stderr, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_PATIENCE", patience)
    with progress.waiting("Thinking", on_stderr=on_stderr):
        time.sleep(0.2)
    assert capsys.readouterr().err.startswith("Thinking.") == (on_stderr and not patience)
