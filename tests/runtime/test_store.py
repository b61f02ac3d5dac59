import dataclasses
import json
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal
from pandas.testing import assert_frame_equal

import tsm_jax as tsm
from tests.support.models import ONE_FACTOR, OneFactor

pytestmark = [
    pytest.mark.xdist_group("small_models"),
    pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning"),
]
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def fit():
    model = ONE_FACTOR.replace(label='a "quoted" label')
    yields = model.simulate(jax.random.key(0), 60).yields.at[3, 2].set(np.nan)
    data = tsm.Panel(yields, range(1, 6), frequency="quarterly", start="1985Q3")
    return tsm.fit(model, data, objective="posterior")


def assert_same_fit(loaded, fit):
    assert_equal((loaded.params, loaded.model.options), (fit.params, fit.model.options))
    assert_frame_equal(loaded.data.to_frame(), fit.data.to_frame(), check_exact=True)
    for field in dataclasses.fields(fit)[2:]:
        ours, theirs = getattr(loaded, field.name), getattr(fit, field.name)
        assert ours.equals(theirs) if hasattr(ours, "equals") else ours == theirs, field.name


def test_a_fit_and_a_bootstrap_come_back_whole_from_one_folder(fit, tmp_path):
    result = tsm.bootstrap(fit, 10, seed=3)
    fit.save(tmp_path)
    result.save(tmp_path)
    assert_same_fit(tsm.Fit.load(tmp_path, classes=[OneFactor]), fit)
    loaded = tsm.Bootstrap.load(tmp_path, classes=[OneFactor])
    assert_same_fit(loaded.fit, fit)
    assert loaded.draws.equals(result.draws)
    assert loaded.draws.equals(tsm.bootstrap(loaded.fit, 10, seed=loaded.seed).draws)
    estimates = tomllib.loads((tmp_path / "estimates.toml").read_text())
    assert estimates == fit.params | fit.model.options
    with pytest.raises(tsm.InputError, match=r"classes=\[OneFactor\]"):
        tsm.Fit.load(tmp_path)


def test_a_different_result_is_replaced_only_on_request(fit, tmp_path):
    other = tsm.fit(fit.model, fit.data, objective="posterior", starts=2)
    (tmp_path / "notes.txt").write_text("mine")
    fit.save(tmp_path)
    fit.save(tmp_path)
    with pytest.raises(tsm.InputError, match="different fit"):
        other.save(tmp_path)
    assert_same_fit(tsm.Fit.load(tmp_path, classes=[OneFactor]), fit)
    other.save(tmp_path, overwrite=True)
    assert_same_fit(tsm.Fit.load(tmp_path, classes=[OneFactor]), other)
    assert len(list(tmp_path.iterdir())) == 4
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_edited_estimates_are_kept_and_a_stale_bootstrap_is_flagged(fit, tmp_path):
    fit.save(tmp_path)
    tsm.bootstrap(fit, 5).save(tmp_path)
    (tmp_path / "estimates.toml").write_text("mean = 0.05\n")
    with pytest.raises(tsm.InputError, match="was edited"):
        fit.save(tmp_path)
    tsm.fit(fit.model, fit.data, objective="posterior", starts=2).save(tmp_path, overwrite=True)
    with pytest.warns(tsm.EstimationWarning, match="earlier fit"):
        tsm.Bootstrap.load(tmp_path, classes=[OneFactor])


def test_draws_are_not_lost_to_a_shorter_or_different_bootstrap(fit, tmp_path):
    tsm.bootstrap(fit, 5).save(tmp_path)
    tsm.bootstrap(fit, 10).save(tmp_path)
    with pytest.raises(tsm.InputError, match="holds 10 replications"):
        tsm.bootstrap(fit, 5).save(tmp_path)
    with pytest.raises(tsm.InputError, match="different bootstrap"):
        tsm.bootstrap(fit, 10, seed=1).save(tmp_path)


def test_a_failed_write_leaves_the_old_result(fit, tmp_path, monkeypatch):
    fit.save(tmp_path)
    replace = Path.replace

    def fail_on_manifest(draft, target):
        if target.suffix == ".json":
            raise OSError(28, "No space left on device")
        return replace(draft, target)

    monkeypatch.setattr(Path, "replace", fail_on_manifest)
    with pytest.raises(tsm.InputError, match="No space left"):
        dataclasses.replace(fit, covariance=2 * fit.covariance).save(tmp_path)
    assert_same_fit(tsm.Fit.load(tmp_path, classes=[OneFactor]), fit)


def edit_manifest(folder, **changes):
    path = folder / "fit.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda folder: (folder / "fit.json").unlink(), "not a saved fit"),
        (lambda folder: (folder / "fit.json").write_text("{"), "damaged"),
        (lambda folder: next(folder.glob("fit-*.npz")).write_bytes(b"PK"), "damaged"),
        (lambda folder: edit_manifest(folder, params={}), "damaged"),
        (lambda folder: edit_manifest(folder, format_version=99), "Upgrade tsm_jax"),
    ],
)
def test_a_damaged_or_newer_folder_is_refused(tmp_path, damage, message):
    shutil.copytree(FIXTURES / "habitat_v1", tmp_path, dirs_exist_ok=True)
    damage(tmp_path)
    with pytest.raises(tsm.InputError, match=message):
        tsm.Fit.load(tmp_path)


def test_version_1_folders_open():
    fit, result = (kind.load(FIXTURES / "habitat_v1") for kind in (tsm.Fit, tsm.Bootstrap))
    assert_same_fit(result.fit, fit)
    assert (fit.converged, fit.objective, len(fit.searches)) == (True, "likelihood", 4)
    assert (str(fit.data.dates[0]), fit.data.yields.shape) == ("2000-01", (143, 8))
    assert (result.replications, result.seed) == (20, 7)
    assert_allclose(fit.model.log_likelihood(fit.data), fit.log_likelihood, rtol=1e-10)
    assert_allclose(
        [fit.std_error["rho"], result.std_error["rho"]],
        [0.0855884983064, 0.187611476499],
        rtol=1e-9,
    )


def test_an_anchored_fit_of_version_3_opens_with_its_bootstrap_and_posterior():
    kinds = tsm.Fit, tsm.Bootstrap, tsm.Posterior
    fit, refits, posterior = (k.load(FIXTURES / "anchored_v3", classes=[OneFactor]) for k in kinds)
    assert (fit.preset, len(fit.anchors), list(fit.data.series)) == ("anchored", 6, ["poll"])
    assert refits.fit.anchors == posterior.fit.anchors == fit.anchors
    assert_allclose(fit.anchor_summary()[["centre", "std"]].loc["change_std(1y)"], [0.003, 0.001])
    assert_allclose(
        [fit.model.log_likelihood(fit.data), fit.log_prior],
        [705.7095228221173, 22.552655502712437],
    )
    assert_allclose(refits.std_error["poll_noise"], 0.00012180559368130503)
    assert_allclose(posterior.draws["persistence"].mean(), 0.8083936217923906)


def test_a_fit_of_moments_of_version_3_opens():
    fit = tsm.Fit.load(FIXTURES / "moments_v3", classes=[OneFactor])
    assert (fit.objective, fit.targets.weights) == ("moments", "optimal")
    assert fit.targets.moments[:2] == (("mean(1y)", 0.03), ("std(1y)", None))
    assert_allclose(fit.matching.j_statistic, 1.1148117777724087)
    assert fit.constants["whitening"].shape == (5, 5)


def test_fit_checks_its_folder_first_and_saves_in_it(fit, tmp_path, monkeypatch):
    options = {"objective": "posterior", "out": tmp_path, "device": "cpu"}
    first = tsm.fit(fit.model, fit.data, **options)
    assert_same_fit(tsm.Fit.load(tmp_path, classes=[OneFactor]), first)
    other = tsm.fit(fit.model, fit.data, seed=1, overwrite=True, **options)
    assert not other.searches.equals(first.searches)
    monkeypatch.delattr("tsm_jax.inference.estimation.maximise")
    with pytest.raises(tsm.InputError, match="different fit"):
        tsm.fit(fit.model, fit.data, **options)
