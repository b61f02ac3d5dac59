"""Replicate Bansal and Shaliastovich (2012). It takes the options of ``tsm replicate``."""

import sys

from tsm_jax.cli.app import main

if __name__ == "__main__":
    main(["replicate", "bansal-shaliastovich", *sys.argv[1:]])
