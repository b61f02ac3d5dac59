"""Compile every model's programs for an A100 and an H100, and exit 1 if one passes its budget."""

import argparse
import importlib.metadata
import json
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.gpu.budgets import BUDGETS
from benchmarks.timing import in_new_process

_CARDS = ("A100", "H100")
_PLUGIN_FILES = ("plugin", "pjrt")


def find_toolkit() -> Path | None:
    """Return the folder of a CUDA toolkit that has the assembler and the maths library."""
    named = [Path(os.environ[name]) for name in ("CUDA_ROOT", "CUDA_HOME") if os.environ.get(name)]
    on_path = [Path(found).resolve().parents[1] for found in [shutil.which("ptxas")] if found]
    for folder in named or [*on_path, Path("/usr/local/cuda")]:
        if (folder / "bin" / "ptxas").exists() and (folder / "nvvm" / "libdevice").is_dir():
            return folder
    return None


def install_plugin(toolkit: Path) -> Path:
    """Install JAX's CUDA plugin apart from the environment, whose own work stays on the CPU."""
    about = subprocess.check_output([toolkit / "bin" / "ptxas", "--version"], text=True)
    cuda, version = 12 if "release 12." in about else 13, importlib.metadata.version("jaxlib")
    folder = Path(sys.prefix, f"cuda{cuda}-plugin-{version}")
    if not (done := folder / "installed").exists():
        print(f"Installing JAX's CUDA {cuda} plugin (400 MB) in {folder}.", file=sys.stderr)
        packages = [f"jax-cuda{cuda}-{part}=={version}" for part in _PLUGIN_FILES]
        options = "--quiet", "--no-deps", "--upgrade", "--target", str(folder)
        subprocess.run([sys.executable, "-m", "pip", "install", *options, *packages], check=True)
        done.touch()
    return folder


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    parser.add_argument("--model", action="append", choices=BUDGETS, help="all by default")
    parser.add_argument("--card", action="append", choices=_CARDS, help="both by default")
    parser.add_argument("--program", action="append", choices=BUDGETS["habitat"].launches)
    parser.add_argument("--processes", type=int, default=min(os.cpu_count() or 1, 4))
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    options = parser.parse_args()
    if (toolkit := find_toolkit()) is None:
        print(
            "Nothing was checked, because no CUDA toolkit was found. It needs no GPU: install "
            "NVIDIA's toolkit, version 12 or 13, and set CUDA_ROOT to its folder.",
            file=sys.stderr,
        )
        return 2
    sys.path.insert(0, str(install_plugin(toolkit)))  # New processes inherit the path.
    os.environ |= {"CUDA_ROOT": str(toolkit), "JAX_PLATFORMS": "cpu"}
    os.environ["JAX_COMPILATION_CACHE_DIR"] = ""  # Without a card, no kept program can be loaded.

    def check(case: tuple[str, str, str]) -> dict[str, Any]:
        budget = BUDGETS[case[0]]
        found = in_new_process("benchmarks.gpu.measure", "measure", *case, *budget[:2])
        labels = dict(zip(("model", "program", "card"), case, strict=True))
        return labels | {"lanes": budget.lanes, **found, "over": budget.exceeded(case[1], found)}

    cases = [
        (model, program, card)
        for card in options.card or _CARDS
        for model in options.model or BUDGETS
        for program in BUDGETS[model].launches
        if program in (options.program or [program])
    ]
    failed = False
    with ThreadPoolExecutor(options.processes) as pool:
        for row in pool.map(check, cases):
            print(json.dumps(row) if options.json else _line(row), flush=True)
            failed |= bool(row["over"])
    return int(failed)


def _line(row: dict[str, Any]) -> str:
    return (
        "{card} {model:<20}{program:<15}{launches:>7,} launches{megabytes:>7,.0f} MB "
        "for {lanes:>5,} problems, compiled in {compile_seconds:>3.0f} s"
    ).format(**row) + "".join(f"\n  OVER BUDGET: {each}" for each in row["over"])


if __name__ == "__main__":
    sys.exit(main())
