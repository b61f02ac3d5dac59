"""Programs written against each recorded release keep working."""

import contextlib
import importlib
import json
import re
from pathlib import Path
from unittest import mock

import pytest

from tests.manual.pages import PAGES, Block, blocks
from tests.manual.reader import Reader
from tests.released import surface

HERE = Path(__file__).parent
RELEASES = {
    name: json.loads((HERE / f"{name}.json").read_text()) for name in ("30e9586", "c7ee48a")
}

# The delta method's bands ignore the bias in persistence, and do not cover. It remains on request.
CORRECTED_DEFAULTS = {("tsm responses", "--bands"): "corrected"}

each_release = pytest.mark.parametrize("released", RELEASES.values(), ids=RELEASES)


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


@each_release
def test_every_name_takes_its_released_arguments(released):
    now = surface.signatures()
    assert released["signatures"].keys() - now.keys() == set()
    now["Status"] = released["signatures"]["Status"]  # An enum's own signature is Python's.
    faults = {n: list(broken_calls(old, now[n])) for n, old in released["signatures"].items()}
    assert {name: found for name, found in faults.items() if found} == {}


@each_release
def test_every_module_path_imports_with_its_public_names(released):
    for path, names in released["modules"].items():
        module = importlib.import_module(path)
        assert [name for name in names if not hasattr(module, name)] == [], path


@each_release
def test_every_flag_remains_with_its_default(released):
    now = surface.flags()
    for command, flags in released["flags"].items():
        assert flags.keys() - now[command].keys() == set(), command
        for flag, (required, default) in now[command].items():
            was_required, old_default = flags.get(flag, (False, default))
            old_default = CORRECTED_DEFAULTS.get((command, flag), old_default)
            assert was_required or (not required and default == old_default), (command, flag)


def test_every_command_that_printed_json_is_recorded():
    latest = RELEASES["c7ee48a"]
    for command, flags in latest["flags"].items():
        recorded = any(f"tsm {line}".startswith(f"{command} ") for line in latest["json_keys"])
        assert recorded or "--json" not in flags, command
    for released in RELEASES.values():
        assert released["json_keys"].keys() <= {*surface.COMMANDS, *surface.SLOW_COMMANDS}


def lost_keys(commands, folder):
    """Run each command once, and hold it to every release."""
    with contextlib.chdir(folder), mock.patch("os.environ", {}):
        printed = {command: set(surface.json_keys(command)) for command in commands}
    return {
        (name, command): lost
        for name, released in RELEASES.items()
        for command, keys in printed.items()
        if (lost := set(released["json_keys"].get(command, ())) - keys)
    }


@pytest.fixture(scope="module")
def quick_commands(tmp_path_factory):
    """The folder that they leave, and the keys that they lack."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("commands")):
        surface.write_inputs()
    return folder, lost_keys(surface.COMMANDS, folder)


@pytest.mark.xdist_group("habitat_fit")
def test_every_json_key_remains(quick_commands):
    assert quick_commands[1] == {}


@pytest.mark.slow
@pytest.mark.xdist_group("habitat_fit")
def test_every_json_key_of_the_slow_commands_remains(quick_commands):
    assert lost_keys(surface.SLOW_COMMANDS, quick_commands[0]) == {}


def examples():
    """Each released page once, unless ``tests/test_docs.py`` still runs the same code."""
    seen = {
        "".join(block.text for block in blocks(page.read_text()) if block.language == "python")
        for page in PAGES
    }
    for release in RELEASES:
        text = (HERE / f"{release}-examples.txt").read_text()
        for page, code in re.findall(r"==> (\S+) <==\n(.*?)(?===> |\Z)", text, re.DOTALL):
            quick = (release, page) == ("30e9586", "writing-a-model.md")
            if code not in seen:
                marks = () if quick else pytest.mark.slow
                yield pytest.param(page, code, id=f"{release}-{page}", marks=marks)
            seen.add(code)


@pytest.mark.filterwarnings(
    "ignore::tsm_jax.errors.EstimationWarning", "ignore::tsm_jax.errors.DataWarning"
)
@pytest.mark.parametrize(("page", "code"), list(examples()))
def test_the_released_manuals_examples_run_unchanged(page, code, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Reader(page).follow(Block("python", code, 0))
    assert re.search(r"\d\.\d", capsys.readouterr().out)
