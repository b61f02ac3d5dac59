import shutil
import subprocess

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsm_jax as tsm
from tests.support.models import LEVEL
from tsm_jax.models.registry import MODELS
from tsm_jax.report.typesetting import decimals_for, number, parameter_label

HOSTILE = r"50% of $x_1 \input{secret} & [more]"


@pytest.fixture(scope="module")
def fits():
    data = LEVEL.simulate(jax.random.key(0), 200)
    return {"Free": tsm.fit(LEVEL, data), HOSTILE: tsm.fit(LEVEL, data, fixed="noise")}


@pytest.fixture(scope="module")
def study():
    refit = tsm.Refit(
        statistic=lambda refit: {"spread": refit.model.means[1] - refit.model.means[0]}
    )
    return tsm.monte_carlo(LEVEL, refit, 40, periods=[100, 150, 200])


@pytest.mark.parametrize(
    ("model", "label", "expected"),
    [
        ("habitat", "sigma_beta", r"${\sigma}_{{\beta}}$ (\%)"),
        ("habitat", "beta_bar", r"$\bar{{\beta}}$ (\%)"),
        ("affine", "transition[1,0]", r"${\Phi}_{2,1}$"),
        ("affine", "not_a_parameter[0]", r"not\_a\_parameter{[}0{]}"),
    ],
)
def test_a_parameter_has_its_symbol_and_unit(model, label, expected):
    assert parameter_label(MODELS[model].declarations(), label) == expected


@pytest.mark.parametrize(
    ("value", "error", "expected"),
    [
        (0.02213, 0.000996, ("$0.0221$", "$0.0010$")),
        (-0.0001, 0.31, ("$0.00$", "$0.31$")),
        (12345.6, 250.0, ("$12{,}346$", "$250$")),
        (3.512e-9, 2e-11, (r"$3.512\times10^{-9}$", r"$2.0\times10^{-11}$")),
        (0.98765, float("nan"), ("$0.988$", "")),
    ],
)
def test_the_standard_error_sets_the_digits(value, error, expected):
    assert tuple(number(each, decimals_for(value, error)) for each in (value, error)) == expected


@given(value=st.floats(-1e6, 1e6), error=st.floats(1e-6, 1e3))
def test_rounding_is_small_beside_the_error(value, error):
    text = number(value, decimals_for(value, error)).strip("$").replace("{,}", "")
    assert abs(float(text.replace(r"\times10^{", "e").rstrip("}")) - value) <= 0.06 * error


def test_fits_stand_side_by_side_with_errors_beneath(fits):
    lines = tsm.paper_table(fits).splitlines()
    (row,) = (place for place, line in enumerate(lines) if line.startswith("noise (bp)"))
    value, error = 1e4 * fits["Free"].summary().loc["noise", ["estimate", "std_error"]]
    assert lines[row : row + 2] == [
        rf"noise (bp) & ${value:.1f}$ &  \\",
        rf" & (${error:.1f}$) &  \\[2pt]",
    ]


def test_a_studys_row_holds_its_accuracy(study):
    text = tsm.paper_table(study, rows={"noise": "Noise", "spread": None})
    bias = 1e4 * study.accuracy().loc[(100, "noise"), "bias"]
    assert f"Noise & $40.0$ & ${bias:.2f}$" in text
    assert (text.count("spread &"), "means" in text) == (2, False)


def test_mistakes_are_named(fits, study):
    for options, message in [
        ({"results": fits | {"study": study}}, "either fits"),
        ({"results": fits, "rows": ["nois"]}, "Did you mean 'noise'"),
        ({"results": fits, "label": "}\\bye"}, "A label may have only"),
        ({"results": LEVEL}, "not Level"),
    ]:
        with pytest.raises(tsm.InputError, match=message):
            tsm.paper_table(**options)


def test_text_stays_text_and_every_symbol_compiles(fits, study, tmp_path):
    tables = [tsm.paper_table(each, caption=HOSTILE, label="tab:a") for each in (fits, study)]
    assert not any(r"\input" in table for table in tables)
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex")
    declared = [kind.declarations() for kind in MODELS.values()]
    symbols = [parameter_label(each, name) for each in declared for name in each]
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text("\n".join([start, *tables, *symbols, r"\end{document}"]))
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper.tex"]
    ran = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert ran.returncode == 0, ran.stdout[-800:]
