"""Programs written against release 30e9586 keep working."""

import importlib
import json
import re
from pathlib import Path

import pytest

from tests.released import surface

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "30e9586.json").read_text())
PAGES = (HERE / "30e9586-examples.txt").read_text()
EXAMPLES = dict(re.findall(r"==> (\S+) <==\n(.*?)(?===> |\Z)", PAGES, re.DOTALL))


def broken_calls(old, new):
    """Why a call that suited the old arguments might fail, or mean something else, now."""
    now = {name: (kind, default) for name, kind, default in new}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR") or name.startswith("_"):
            continue
        if name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and new[place][:2] != [name, kind]:
            yield f"{name} moved"
        elif default not in ("required", now[name][1]):
            yield f"the default of {name} changed"
    known = {name for name, *_ in old}
    for name, kind, default in new:
        if name not in known and default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new and required"


def test_a_changed_signature_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "KEYWORD_ONLY", "1"]]
    new = [["c", "POSITIONAL_OR_KEYWORD", "required"], old[0], ["b", "KEYWORD_ONLY", "2"]]
    expected = ["a moved", "the default of b changed", "c is new and required"]
    assert list(broken_calls(old, new)) == expected


def test_every_name_takes_its_released_arguments():
    now = surface.signatures()
    assert RELEASED["signatures"].keys() - now.keys() == set()
    now["Status"] = RELEASED["signatures"]["Status"]  # An enum's own signature is Python's.
    faults = {n: list(broken_calls(old, now[n])) for n, old in RELEASED["signatures"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


def test_every_module_path_imports_with_its_public_names():
    for path, names in RELEASED["modules"].items():
        module = importlib.import_module(path)
        assert [name for name in names if not hasattr(module, name)] == [], path


def test_every_flag_remains_with_its_default():
    now = surface.flags()
    for command, flags in RELEASED["flags"].items():
        assert flags.keys() - now[command].keys() == set(), command
        for flag, (required, default) in now[command].items():
            was_required, old_default = flags.get(flag, (False, default))
            assert was_required or (not required and default == old_default), (command, flag)


@pytest.mark.xdist_group("habitat_fit")
def test_every_json_key_remains(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})
    for command, keys in RELEASED["json_keys"].items():
        assert set(keys) - set(surface.json_keys(command)) == set(), command


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page == "writing-a-model.md" else pytest.mark.slow)
        for page in EXAMPLES
    ],
)
def test_the_released_manuals_examples_run_unchanged(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(EXAMPLES[page], page, "exec"), {"__name__": __name__})
    assert re.search(r"\d\.\d", capsys.readouterr().out)
