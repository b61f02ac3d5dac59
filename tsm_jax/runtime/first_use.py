"""What the package changes in a process, once it makes a model or runs a job, and not at import."""

import functools

from tsm_jax.runtime import cache_folder, factorisations
from tsm_jax.runtime.program_cache import CachedProgram


@functools.cache
def prepare_process() -> None:
    """Keep batched factorisations from hanging, and open the cache."""
    factorisations.keep_undivided()
    CachedProgram.folder = cache_folder.open_cache()
