import re
from pathlib import Path

import pytest

import tsm_jax

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


def beside_its_model(page):
    """On the worker that has already compiled what the page needs."""
    group = "test_speculation" if page.stem == "speculation" else "habitat_fit"
    slow = [pytest.mark.slow] if page.stem == "checking" else []
    return pytest.param(page, id=page.name, marks=[pytest.mark.xdist_group(group), *slow])


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.EstimationWarning")
@pytest.mark.parametrize("page", [beside_its_model(page) for page in PAGES if examples(page)])
def test_examples_run_and_print_numbers(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": __name__})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_pages(page):
    targets = re.findall(r"\]\(([\w/-]+\.md)\)", page.read_text())
    assert [target for target in targets if not (page.parent / target).is_file()] == []


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    assert set(tsm_jax.__all__) - listed == set()
