"""Structural models of the yield curve in JAX.

Read yields with ``read_yields``, choose a model such as ``Habitat.paper()``, and estimate it with
``fit``. Rates are decimals a year, so 2% is 0.02, and maturities are years.

Importing the package switches JAX to float64. The public names are listed in ``__init__.pyi`` and
load on first use, so that the command line starts without waiting for JAX.
"""

import os
import sys
import time

import lazy_loader

from tsm_jax import _moved

if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

sys.meta_path.append(_moved.Finder())

__imported_at__ = time.time()
__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
