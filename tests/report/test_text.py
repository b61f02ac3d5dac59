"""A name that holds HTML, LaTeX or a formula stays text, in outputs that need no model."""

import csv
import io
from pathlib import Path

import pandas as pd
import pytest
from rich.console import Console

import tsm_jax as tsm
from tsm_jax.cli.app import main
from tsm_jax.report import plots, posterior_tables

MARKUP = r"=1+<b>$\bad{$&[/bold]"


def test_every_label_of_an_exported_table(tmp_path):
    index = pd.MultiIndex.from_tuples([("-a", "\t+b")], names=["@c", None])
    table = pd.DataFrame({MARKUP: [-1.5], "file": [Path("=d.csv")], "gap": [None]}, index)
    tsm.export_table(table, tmp_path / "table.csv")
    assert list(csv.reader(io.StringIO((tmp_path / "table.csv").read_text()))) == [
        ["'@c", "", f"'{MARKUP}", "file", "gap"],
        ["'-a", "'\t+b", "-1.5", "'=d.csv", ""],
    ]


def test_titles_and_legends_are_not_mathtext():
    table = pd.DataFrame({MARKUP: [1, 2], "plain": [2, 1]}).rename_axis(MARKUP)
    figure = plots.lines_figure({MARKUP: table}, MARKUP)
    figure.savefig(io.BytesIO(), format="png")  # As mathtext, this name raises an error.
    (axes,) = figure.axes
    assert axes.get_title("left") == axes.get_legend().get_texts()[0].get_text() == MARKUP


def test_the_terminal_table_of_official_demand():
    effects = pd.DataFrame(
        {"mean": 0.01, "lower": 0.0, "upper": 0.02},
        pd.MultiIndex.from_tuples(
            [(MARKUP, MARKUP, 10.0)], names=["episode", "measure", "maturity"]
        ),
    )
    console = Console(file=io.StringIO(), width=200)
    console.print(posterior_tables.demand_report(MARKUP, {"effects": effects}))
    assert console.file.getvalue().count(MARKUP) == 3


@pytest.mark.parametrize("header", [f"date,{MARKUP},x", f"date,{MARKUP},5y"])
def test_showing_a_file(header, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("os.environ", {})
    path = tmp_path / "=<b>[red].csv"
    path.write_text(f"{header}\n2001-01,3,4\n2001-02,3.5,4.5\n")
    with pytest.raises(SystemExit) as stop:
        main(["data", "show", str(path)])
    assert stop.value.code == 0
    assert MARKUP in capsys.readouterr().out
