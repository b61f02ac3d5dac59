"""Load the library for a command, once its arguments have been parsed."""

import contextlib
import gc
import os
import sys
from collections.abc import Iterator

import jaxlib

_EMITTERS = "--xla_cpu_use_fusion_emitters"  # Without them XLA compiles a third more quickly.
_OBJECTS_A_COLLECTION = 50_000  # Tracing makes millions, and keeps most of them.


class Process:
    is_a_command = False  # Whether it runs nothing but this package's code.


def quick_compiler_flag() -> str:
    """The flag that turns XLA's fusion emitters off, or nothing: an unknown flag aborts XLA."""
    return f"{_EMITTERS}=false" if jaxlib.__version__.startswith("0.10.") else ""


@contextlib.contextmanager
def loading(device: str | None = None) -> Iterator[None]:
    """Import within this whatever imports JAX. Compiled programs are kept in the user's cache."""
    if device == "cpu":
        os.environ.setdefault("JAX_PLATFORMS", "cpu")  # Starting a GPU takes time and memory.
    if not Process.is_a_command:  # The other settings would be rude in a user's own process.
        yield
        return
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    if _EMITTERS not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{quick_compiler_flag()} {flags}".strip()
    gc.disable()  # Modules live for ever, so searching them for garbage is wasted.
    yield
    gc.freeze()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    gc.enable()
    if first_use := sys.modules.get("tsm_jax.runtime.first_use"):
        first_use.prepare_process()
        first_use.CachedProgram.may_be_patched = False
