"""The arguments that several commands share. Nothing here imports JAX."""

import contextlib
import enum
import gc
import importlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Annotated

import platformdirs
from typer import Argument, Option

_EMITTERS = "--xla_cpu_use_fusion_emitters"  # Without them XLA compiles a third more quickly.


class ModelName(enum.StrEnum):
    HABITAT = "habitat"
    LONG_RUN_RISKS = "long-run-risks"
    SPECULATION = "speculation"


Model = Annotated[ModelName, Argument(metavar="MODEL", help=f"One of: {', '.join(ModelName)}.")]
Params = Annotated[Path | None, Option(help="A TOML file of values that replace the paper's.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Set a parameter (2% is 0.02) or an option."),
]
Solver = Annotated[str | None, Option(help="Speculation: limit (default) or hierarchy.")]
Order = Annotated[int | None, Option(help="The hierarchy's highest order; 40 by default.")]
Closure = Annotated[str | None, Option(help="The hierarchy's closure: last (default) or zero.")]
Maturities = Annotated[str | None, Option(help="Years or labels, such as 1,2,5 or 3m,10y.")]
Seed = Annotated[int, Option(help="The same seed gives the same draws.")]
Folder = Annotated[Path, Option(help="The folder to save the result in.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace a different result in --out.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object, with rates as decimals.")]


class Process:
    is_a_command = False  # Whether it runs nothing but this package's code.


def load(module: str) -> ModuleType:
    """A module of this package, with compiled programs kept in the user's cache folder."""
    os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", platformdirs.user_cache_dir("tsm_jax"))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    with _quick_start() if Process.is_a_command else contextlib.nullcontext():
        return importlib.import_module(f"tsm_jax.cli.{module}")


@contextlib.contextmanager
def _quick_start() -> Iterator[None]:
    """Settings that would be rude in a user's own process."""
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if _EMITTERS not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{_EMITTERS}=false {flags}".strip()
    gc.disable()  # Modules live for ever, so searching them for garbage is wasted.
    yield
    gc.freeze()
    gc.enable()
    cache = os.environ["JAX_COMPILATION_CACHE_DIR"]
    if cache and (traces := sys.modules.get("tsm_jax.runtime.program_cache")):
        traces.CachedProgram.folder = Path(cache, "traces")
