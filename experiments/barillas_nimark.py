"""Replicate Barillas and Nimark (2016). It takes the options of ``tsm replicate``."""

import sys

from tsm_jax.cli.app import main

if __name__ == "__main__":
    main(["replicate", "barillas-nimark", *sys.argv[1:]])
