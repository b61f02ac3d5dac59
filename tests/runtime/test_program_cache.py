import os
import platform
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tsm_jax as tsm
from tests.support.compilation import nothing_compiles
from tsm_jax.inference.choices import choose_objective
from tsm_jax.runtime import first_use, program_cache

first_use.prepare_process()  # Or it would replace the folders that these tests choose.

DATA = tsm.Panel(np.full((3, 2), 0.02), [1, 2])


@pytest.fixture
def in_a_new_process(tmp_path, monkeypatch):
    """Calls a function that JAX has not seen, and says whether it had to be traced."""
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)

    def call(data, scale=2.0):
        traced = []

        def weighted(data, scale):  # The package's own programs are known by name, like this one.
            traced.append(True)
            return {"total": scale * data.yields.sum(0) @ np.array(data.maturities)}

        result = program_cache.CachedProgram(weighted)(data, scale)
        assert_allclose(result["total"], scale * (np.array(data.yields) * data.maturities).sum())
        assert not result["total"].committed  # As from plain jit, it may move to any device.
        return bool(traced)

    return call


def test_a_trace_serves_new_values_but_not_new_shapes_options_or_code(
    in_a_new_process, monkeypatch
):
    assert in_a_new_process(DATA)
    assert not in_a_new_process(DATA.with_yields(DATA.yields + 0.01), 3.0)
    assert in_a_new_process(tsm.Panel(DATA.yields, [1, 5]))
    assert in_a_new_process(tsm.Panel(DATA.yields[:2], [1, 2]))
    monkeypatch.setattr(program_cache, "source_digest", lambda: "another release")
    assert in_a_new_process(DATA)


CHANGES = {
    "library": lambda patch: patch.setattr(program_cache, "_version", lambda name: "0.0"),
    "processor": lambda patch: patch.setattr("platform.machine", lambda: "another"),
    "compiler": lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=AVX"),
    "constant": lambda patch: patch.setattr("tsm_jax.data.panel._MOST_LISTED", 3),
    "method": lambda patch: patch.setattr(tsm.Panel, "at", lambda self, maturities: 0),
    "edit since import": lambda patch: patch.setattr(tsm, "__imported_at__", 0),
}


@pytest.mark.parametrize("change", CHANGES)
def test_no_trace_outlasts_a_change_of(change, in_a_new_process, monkeypatch):
    assert in_a_new_process(DATA)
    assert not in_a_new_process(DATA)
    with monkeypatch.context() as patch:
        CHANGES[change](patch)
        assert in_a_new_process(DATA)


def test_no_trace_outlasts_a_setting_of_jax(in_a_new_process):
    assert in_a_new_process(DATA)
    with jax.threefry_partitionable(False):
        assert in_a_new_process(DATA)


def test_compiled_code_is_kept_apart_for_each_kind_of_processor():
    """JAX does this, by the fingerprint of a device. Fewer instructions stand for an older one."""
    if platform.machine() != "x86_64":
        pytest.skip("the instruction sets are those of x86")
    code = (
        "import jax; from jax._src.lib import xla_client as c;"
        "print(c.get_topology_for_devices(jax.devices('cpu')).fingerprint())"
    )
    own, same, older = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"XLA_FLAGS": flags})
        for flags in ("", "--xla_backend_optimization_level=1", "--xla_cpu_max_isa=SSE4_2")
    )
    assert own == same != older


MODEL = """
import jax.numpy as jnp
import numpy as np
import tsm_jax as tsm

SCALES = {"level": np.array([2.0])}

def scaled(value, by=1.0):
    return by * SCALES["level"][0] * value

def adding(shift):
    return lambda value: value + shift

class Own(tsm.Habitat):
    extra: float = tsm.parameter(default=0.0, prior=tsm.priors.Normal(0, 1))
    power = 1
    shifted = staticmethod(adding(0.0))

    def figure(self):
        spread = self.declarations()["extra"].prior.log_density(jnp.zeros(()))
        return self.shifted(scaled(self.kappa_r**self.power)) + spread
"""
EDITS = {
    "method": ("+ spread", "- spread"),
    "global": ("[2.0]", "[3.0]"),
    "helper": ("by * SCALES", "by / SCALES"),
    "default": ("by=1.0", "by=1.5"),
    "closure": ("adding(0.0)", "adding(1.0)"),
    "attribute": ("power = 1", "power = 2"),
    "prior": ("Normal(0, 1)", "Normal(0, 2)"),
}


@pytest.fixture
def own_model(tmp_path, monkeypatch):
    """Runs a model's source afresh. Says whether a kept trace served it, and checks the answer."""
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path / "traces")

    def call(source):
        exec(source, scope := {"__name__": "__main__"})
        model, traced = scope["Own"].paper(), []

        def figure(model):
            traced.append(True)
            return model.figure(), model

        value, returned = program_cache.CachedProgram(figure)(model)
        assert_allclose(value, model.figure(), rtol=1e-14)
        assert type(returned) is scope["Own"]
        return not traced

    return call


@pytest.mark.parametrize("edit", EDITS)
def test_a_users_model_is_kept_until_an_edit_of_its(edit, own_model):
    assert not own_model(MODEL)
    assert own_model(MODEL + "# A comment changes nothing.")
    assert not own_model(MODEL.replace(*EDITS[edit]))


@pytest.mark.parametrize(
    "term",
    [
        "np.loadtxt(FILE)",
        "float(pathlib.Path(FILE).read_text())",
        "0 * np.random.normal()",
        "os.path.getsize(FILE)",
        "LOOK_UP('size')",
        "jax.pure_callback(np.sin, self.rho, self.rho)",
    ],
)
def test_a_model_that_may_look_outside_its_code_is_never_kept(term, own_model, tmp_path):
    (file := tmp_path / "value.txt").write_text("1")
    source = f"import jax, os, pathlib\nFILE = {str(file)!r}\nLOOK_UP = dict(size=1).get"
    source += MODEL.replace("+ spread", f"+ {term}")
    assert not own_model(source)
    file.write_text("20")
    assert not own_model(source)


def test_a_trace_from_before_an_edit_in_this_process_reaches_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)
    source = "import jax\n" + MODEL.replace("def scaled", "@jax.jit\ndef scaled")
    exec(source, scope := {"__name__": "__main__"})
    model = scope["Own"].paper()
    before = jax.jit(figure_of)(model)
    scope["SCALES"]["level"] += 1
    after = program_cache.CachedProgram(figure_of)(model)
    assert_allclose(after - before, model.kappa_r, rtol=1e-12)
    assert len([*tmp_path.iterdir()]) == 1


def test_classes_made_in_a_loop_have_their_own_traces(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)
    exec(MODEL, scope := {"__name__": "own"})
    scope["Own"].key = jax.random.key(1)
    for power in (1, 2):
        model = type("Variant", (scope["Own"],), {"power": power}).paper()
        assert_allclose(program_cache.CachedProgram(figure_of)(model), model.figure(), rtol=1e-14)
    assert len([*tmp_path.iterdir()]) == 2


def test_a_solution_is_outlined_although_the_model_has_fields_that_are_not_arrays():
    class Labelled(tsm.Affine):
        label: str = "a"

    assert "error_persistence" in Labelled.paper().with_errors("persistent").params


def figure_of(model):
    return model.figure()


def test_other_priors_or_options_are_another_program(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)

    def density(objective):
        return objective.log_prior(objective.model) + (objective.model.transition == "exact")

    for std, transition in [(1, "euler"), (2, "euler"), (2, "exact"), (1, "euler")]:
        model = tsm.Habitat.paper().replace(transition=transition)
        objective = choose_objective(model, (), (), "posterior", {"rho": tsm.priors.Normal(0, std)})
        assert_allclose(program_cache.CachedProgram(density)(objective), density(objective))
    assert len([*tmp_path.iterdir()]) == 3


def test_arguments_that_are_not_arrays_choose_the_trace_and_can_be_returned(tmp_path, monkeypatch):
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path)
    traced = []

    def drawn(key, scale, name):
        traced.append(scale)
        return scale * jax.random.normal(key), (name, type(scale).__name__)

    for seed, scale, name in [(0, 1, "a"), (1, 1, "a"), (1, 1.0, "a"), (1, 2, "a"), (2, 2, "b")]:
        key = jax.random.key(seed)
        value, words = program_cache.cached_filter_jit(drawn)(key, scale, name)
        assert_allclose(value, scale * jax.random.normal(key), rtol=1e-14)
        assert words == (name, type(scale).__name__)
    assert len(traced) == len([*tmp_path.iterdir()]) == 4


@pytest.mark.parametrize("kept", [-5, 10, 0])
def test_a_damaged_trace_is_made_again(in_a_new_process, tmp_path, kept):
    in_a_new_process(DATA)
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:kept])
    assert in_a_new_process(DATA)
    assert not in_a_new_process(DATA)


def test_a_cache_that_cannot_be_written_only_costs_time(in_a_new_process, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(program_cache.CachedProgram, "folder", tmp_path / "file")
    assert in_a_new_process(DATA)
    assert in_a_new_process(DATA)


def test_the_check_for_compilation_notices_one():
    with pytest.raises(AssertionError), nothing_compiles():
        jax.jit(lambda x: x + 1)(1.0)
