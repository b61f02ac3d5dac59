"""Replicate Kaminska and Zinna (2014). It takes the options of ``tsm replicate``."""

import sys

from tsm_jax.cli.app import main

if __name__ == "__main__":
    main(["replicate", "kaminska-zinna", *sys.argv[1:]])
