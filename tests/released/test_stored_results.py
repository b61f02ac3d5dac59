"""What release c7ee48a stored, from simulated samples, opens whole and gives its numbers."""

import importlib
import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tsm_jax as tsm
from tests.support.fits import FIXTURES
from tsm_jax.inference.storage import FIT
from tsm_jax.runtime.store import Format

STORED = FIXTURES / "c7ee48a"
NUMBERS = json.loads((STORED / "numbers.json").read_text())


@pytest.mark.parametrize("name", NUMBERS)
def test_a_fit_of_each_model_opens_whole(name, tmp_path):
    fit, known = tsm.Fit.load(STORED / name), NUMBERS[name]
    assert (type(fit.model).__name__, [*fit.data.yields.shape]) == (known["class"], known["shape"])
    for column in ("estimate", "std_error"):
        assert_allclose(fit.summary().loc[known["parameter"], column], known[column], rtol=1e-12)
    fit.save(tmp_path)
    before, after = FIT.read(STORED / name), FIT.read(tmp_path)
    for key in before.fields.keys() - {"format_version", "tsm_jax_version", "checksum"}:
        assert after.fields[key] == before.fields[key], key
    for key, array in before.arrays.items():
        assert_array_equal(after.arrays[key], array, key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize("name", NUMBERS)
def test_a_fit_of_each_model_repeats_its_likelihood_and_premia(name):
    fit, known = tsm.Fit.load(STORED / name), NUMBERS[name]
    if known["log_likelihood"] is not None:
        assert_allclose(fit.model.log_likelihood(fit.data), known["log_likelihood"], rtol=1e-9)
    last = fit.decompose([max(fit.data.maturities)]).iloc[-1].droplevel("maturity")
    parts = known["last_decomposition"]
    assert_allclose(last[list(parts)], list(parts.values()), atol=1e-9)


def test_the_results_of_long_jobs_open():
    test = tsm.LikelihoodRatioTest.load(STORED / "lrtest")
    figures = {
        1.9934843262526556: test.statistic,
        7.474732994092847: test.draws.sum(),
        0.11841477943587525: tsm.Bootstrap.load(STORED / "habitat").std_error["rho"],
        0.3791507451461472: tsm.Posterior.load(STORED / "habitat").mean["rho"],
        0.3116057070208553: tsm.MonteCarlo.load(STORED / "refits").draws["kappa_r"].mean(),
        0.004277754822805597: tsm.Backtest.load(STORED / "backtest").summary()["rmse"].iloc[0],
    }
    assert_allclose(list(figures.values()), list(figures), rtol=1e-12)


def test_every_version_of_every_format_has_a_fixture():
    root, wanted = Path(tsm.__file__).parent, set()
    for path in root.rglob("*.py"):
        if "= Format(" in path.read_text():
            parts = path.relative_to(root.parent).with_suffix("").parts
            for each in vars(importlib.import_module(".".join(parts))).values():
                if isinstance(each, Format):
                    wanted |= {(f"tsm_jax.{each.name}", n + 1) for n in range(each.version)}
    manifests = [json.loads(path.read_text()) for path in FIXTURES.rglob("*.json")]
    assert wanted == {(m["format"], m["format_version"]) for m in manifests if "format" in m}
