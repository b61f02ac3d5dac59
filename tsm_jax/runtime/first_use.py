"""What the package changes in a process, once it makes a model or runs a job, and not at import."""

import functools
import os

from tsm_jax.runtime import cache_folder, factorisations
from tsm_jax.runtime.program_cache import CachedProgram


@functools.cache
def prepare_process() -> None:
    """Keep batched factorisations from hanging, open the cache, and leave a GPU's memory free."""
    # Otherwise the first array would reserve three quarters of a card, even for a job on the CPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    factorisations.keep_undivided()
    CachedProgram.folder = cache_folder.open_cache()
