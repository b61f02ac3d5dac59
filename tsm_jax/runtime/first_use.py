"""What the package changes in a process, once it makes a model or runs a job, and not at import."""

import functools
from pathlib import Path

from tsm_jax.runtime import cache_folder, factorisations


@functools.cache
def prepare_process() -> Path | None:
    """Keep batched factorisations from hanging, open the cache, and return its folder of traces."""
    factorisations.keep_undivided()
    return cache_folder.open_cache()
