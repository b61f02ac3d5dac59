"""Every example in README.md, CONTRIBUTING.md and docs/ runs as it is written.

A page's blocks run from top to bottom in one empty folder, and its Python blocks share their names.
`make test` runs the Python blocks alone. `make test-all` also runs each page with its shell blocks.
The tutorials are run as notebooks by a test of their own. To run one page:

    pytest tests/test_docs.py -k sampling.md

How to write a block:

- Label it `python`, `sh`, or `bat` for Windows. Output and equations are `text`. A block with an
  unknown label fails, and so does one that holds code under a label such as `text`.
- A `toml` or `sh` block that opens with a comment such as `# priors.toml` is saved under that name,
  for a later block to use.
- Shell blocks run in bash, and stop at the first failure. `tsm` runs within the test's process, so
  it cannot go in the background. Other commands are the real ones, except those listed below.
- A file that the reader would have, such as `yields.csv`, is supplied when `tsm` or a `read_...`
  function is given its name. `tests/manual/files.py` lists these files. A folder `fit` that the
  page has not made is an anchored habitat fit to `yields.csv`.
- Downloads come from a local server of the same files, which is also the proxy for any other
  request, and refuses it. `$SCHEDULER` is a free address on this computer, for Dask.
- Keep examples small. Add a page to `SLOW_PYTHON` if its Python is slow or needs its shell blocks.

What cannot run here, why, and what is checked in its place:

- `pip install` needs the network, and for the CUDA extras a GPU. It must name this package, and
  extras that exist.
- `make` would build an environment, or start these tests again. `make --dry-run` must succeed, any
  variable must be one that the Makefile uses, and the recipe's `tsm` commands are run.
- `sbatch` needs Slurm. Each task of the array is run here in turn, with Slurm's variables.
- `bat` blocks need Windows. Their extras must exist, and `tsm` must accept their arguments.
"""

import os
import re
import socket
import sys
import tomllib
from pathlib import Path

import pytest

import tsm_jax
from tests.manual import files
from tests.manual.pages import PAGES, ROOT, Block, blocks, name
from tests.manual.reader import Reader

SLOW_PYTHON = {
    "checking.md",
    "getting-started.md",
    "multifactor-habitat.md",
    "official-demand.md",
    "reports.md",
    "sampling.md",
    "studies.md",
}
QUICK_SHELL = {"data.md", "download.md", "installing.md"}

pytestmark = pytest.mark.filterwarnings(
    "ignore::tsm_jax.errors.EstimationWarning", "ignore::tsm_jax.errors.DataWarning"
)


def runs():
    """Each on the worker that has already compiled what the page needs."""
    for page in PAGES:
        if page.parent.name == "tutorials":
            continue
        whole = blocks(page.read_text())
        python = [block for block in whole if block.language in ("python", "toml")]
        languages = {block.language for block in whole}
        has_shell = bool(languages & {"sh", "bat"})
        group = "test_speculation" if page.stem == "speculation" else "habitat_fit"
        quick = [pytest.mark.xdist_group(group)]
        slow = [*quick, pytest.mark.slow]
        if "python" in languages and name(page) not in SLOW_PYTHON:
            yield pytest.param(name(page), python, id=f"{name(page)}-python", marks=quick)
        if has_shell or name(page) in SLOW_PYTHON:
            marks = quick if name(page) in QUICK_SHELL else slow
            yield pytest.param(name(page), whole, id=f"{name(page)}-whole", marks=marks)


@pytest.fixture
def computer(tmp_path, monkeypatch):
    """An empty folder, and an environment in which requests stay on this computer."""
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        scheduler = f"tcp://127.0.0.1:{free.getsockname()[1]}"
    with files.publishers() as mirror:
        kept = {key: text for key, text in os.environ.items() if "proxy" not in key.lower()}
        ours = {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": str(ROOT),
            "SCHEDULER": scheduler,
            "TSM_DOWNLOADS": str(tmp_path / "downloads"),
            "TSM_MIRROR": mirror,
            "http_proxy": mirror,
            "https_proxy": mirror,
            "no_proxy": "127.0.0.1",
        }
        monkeypatch.setattr("os.environ", kept | ours)
        monkeypatch.chdir(tmp_path)
        yield


@pytest.mark.parametrize(("page", "examples"), list(runs()))
def test_examples_run(page, examples, computer, capsys):
    reader, printed = Reader(page), ""
    for block in examples:
        reader.follow(block)
        output = capsys.readouterr().out
        printed += output if block.language == "python" else ""
    if any(block.language == "python" and "print(" in block.text for block in examples):
        assert re.search(r"\d\.\d", printed)


@pytest.mark.parametrize(
    ("language", "text", "cause"),
    [
        ("sh", "tsm data show absent.csv\ntrue", "exited with 2"),
        ("sh", "tsm data show curve.csv --no-such-flag | cat", "exited with 2"),
        ("sh", "no-such-command", "exited with 127"),
        ("sh", "python -m experiments.absent", "exited with 1"),
        ("sh", "pip install '.[cuda,absent]'", "no extra absent"),
        ("sh", "make test ABSENT=1", "does not use ABSENT"),
        ("bat", "py -m tsm_jax demo --no-such-flag", "exited with 2"),
    ],
)
def test_a_broken_example_fails(language, text, cause, computer):
    with pytest.raises(AssertionError, match=cause):
        Reader("page.md").follow(Block(language, text, 1))


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_every_block_is_run_or_is_no_example(page):
    found = blocks(page.read_text())
    assert [block.line for block in found if block.escapes_the_tests] == []
    for block in found:
        if block.language == "toml":
            assert tomllib.loads(block.text)


@pytest.mark.parametrize(
    "markdown",
    ["```py\nx = 1\n```", "```text\ntsm fit\n```", "```\nimport jax\n```", "So:\n\n    tsm demo\n"],
)
def test_an_example_that_would_not_run_is_noticed(markdown):
    assert [block.escapes_the_tests for block in blocks(markdown)] == [True]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_to_pages(page):
    targets = re.findall(r"\]\(([\w./-]+\.md)[#)]", page.read_text())
    assert [target for target in targets if not (page.parent / target).is_file()] == []


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_scripts_that_a_page_names_exist(page):
    scripts = re.findall(r"python -m ((?:experiments|benchmarks)(?:\.\w+)*)", page.read_text())
    paths = [ROOT / script.replace(".", "/") for script in scripts]
    assert [p for p in paths if not (p.is_dir() or p.with_suffix(".py").is_file())] == []


def test_the_api_page_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    assert set(tsm_jax.__all__) - listed == set()
