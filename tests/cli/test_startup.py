import os
import subprocess
import sys

import jaxlib
import pytest

from tsm_jax.cli.startup import quick_compiler_flag


@pytest.mark.parametrize(
    ("version", "known"), [("0.10.2", True), ("0.12.1", False), ("1.0", False)]
)
def test_only_an_xla_that_knows_the_flag_is_given_it(version, known, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", version)
    assert bool(quick_compiler_flag()) == known


def test_the_installed_xla_starts_with_the_flag():
    environment = os.environ | {"XLA_FLAGS": quick_compiler_flag()}
    subprocess.run([sys.executable, "-c", "import jax; jax.devices()"], env=environment, check=True)
