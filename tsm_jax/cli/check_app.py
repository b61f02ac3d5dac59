"""The arguments of the commands that check a fit."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
