"""``python -m tsm_jax``, for when the ``tsm`` script is not on the path."""

from tsm_jax.cli.app import main

if __name__ == "__main__":
    main()
