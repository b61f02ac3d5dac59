"""Run the tutorials as notebooks, and write what they print and draw back into their pages.

A tutorial is one Markdown page. Each ``python`` or ``sh`` block is a cell. A ``text`` block just
after a cell holds what the cell prints, and a picture after that is the figure that it draws.

    python -m tools.tutorials [NAME ...]
"""

import base64
import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

import jupytext
import nbclient
from nbformat import NotebookNode

ROOT = Path(__file__).parents[1]
PAGES = {page.stem: page for page in sorted((ROOT / "docs" / "tutorials").glob("*.md"))}
# The files that a reader downloads first. Here they come from $TSM_DATA_DIR/publishers.
DOWNLOADS = {
    "term-premium": ["GLC Nominal month end data_1970 to 2015.xlsx"],
    "run-off": ["LW_monthly.xlsx"],
}

_CELL = re.compile(
    r"(?P<code>^```(?:python|sh)\n(?s:.*?)^```\n)"
    r"(?:\n```text\n(?s:.*?)^```\n)?"
    r"(?P<picture>\n!\[[^\]]*\]\((?P<file>[\w-]+\.png)\)\n)?",
    re.MULTILINE,
)


def notebook(markdown: str) -> NotebookNode:
    """Return a page as a notebook that has not been run, without the results on the page."""
    book = jupytext.reads(_CELL.sub(r"\g<code>", markdown), fmt="md")
    book.metadata = {
        "kernelspec": {"name": "python3", "display_name": "Python 3", "language": "python"}
    }
    return book


def execute(book: NotebookNode, folder: Path) -> None:
    """Run every cell in a new kernel that works in ``folder``. A cell that fails raises."""
    environment = os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "PYTHONPATH": str(ROOT),
        "IPYTHONDIR": str(folder / ".ipython"),
        "COLUMNS": "100",
    }
    client = nbclient.NotebookClient(book, timeout=1800)
    client.execute(cwd=folder, env=environment)


def with_results(markdown: str, book: NotebookNode) -> tuple[str, dict[str, bytes]]:
    """Return the page with what the executed ``book`` printed, and its pictures by file name."""
    cells = (cell for cell in book.cells if cell.cell_type == "code")
    pictures = {}

    def results(match: re.Match[str]) -> str:
        outputs = next(cells).outputs
        printed = "".join(each.text for each in outputs if each.get("name") == "stdout")
        drawn = [each.data["image/png"] for each in outputs if "image/png" in each.get("data", {})]
        if len(drawn) != bool(match["file"]):
            raise ValueError(f"The page must show each figure of this cell:\n{match['code']}")
        if drawn:
            pictures[match["file"]] = base64.b64decode(drawn[0])
        text = "\n".join(line.rstrip() for line in printed.splitlines()).strip("\n")
        return (
            match["code"] + (f"\n```text\n{text}\n```\n" if text else "") + (match["picture"] or "")
        )

    return _CELL.sub(results, markdown), pictures


def refresh(name: str) -> None:
    """Run one tutorial, and replace the printed results and the pictures of its page."""
    page = PAGES[name]
    markdown = page.read_text(encoding="utf-8")
    book = notebook(markdown)
    with tempfile.TemporaryDirectory() as folder:
        for file in DOWNLOADS.get(name, []):
            if not os.environ.get("TSM_DATA_DIR"):
                sys.exit(f"{name} needs publishers/{file} in the folder that TSM_DATA_DIR names.")
            shutil.copy(Path(os.environ["TSM_DATA_DIR"], "publishers", file), folder)
        execute(book, Path(folder))
    markdown, pictures = with_results(markdown, book)
    page.write_text(markdown, encoding="utf-8")
    for file, content in pictures.items():
        (page.parent / file).write_bytes(content)


if __name__ == "__main__":
    names = sys.argv[1:] or list(PAGES)
    if unknown := sorted(set(names) - set(PAGES)):
        sys.exit(f"There is no tutorial {unknown[0]}. Choose from {', '.join(PAGES)}.")
    for name in names:
        print(f"Running {name}", flush=True)
        refresh(name)
