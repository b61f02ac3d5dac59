"""The ``tsm`` command: argument parsing and printing only."""
