"""The arguments of the commands that apply a fit to new data, forecast, backtest and compare."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
