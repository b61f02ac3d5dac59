"""Observations as users hold them, turned into an array with NaN where one is missing."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError

Observations = ArrayLike | pd.DataFrame | Panel
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def as_array(observations: Observations) -> ArrayLike:
    """Return a panel's yields, a frame's values, or a masked array with NaN under its mask."""
    if isinstance(observations, Panel):
        return observations.yields
    if isinstance(observations, pd.DataFrame):
        others = [name for name, dtype in observations.dtypes.items() if dtype.kind not in "fiu"]
        if others:
            raise InputError(
                f"observations must be numbers, but the columns {others} are not. "
                "Move dates to the index, and convert text to numbers."
            )
        return observations.to_numpy(float, na_value=np.nan)
    if isinstance(observations, np.ma.MaskedArray):
        return np.ma.filled(observations.astype(float), np.nan)
    if isinstance(observations, list | tuple) and any(map(np.ma.isMaskedArray, observations)):
        return jnp.asarray([as_array(row) for row in observations])
    return observations


def converts_observations(compiled: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Apply ``as_array`` before a jitted ``f(system, observations, …)`` sees its arguments.

    It cannot be done inside: ``jit`` refuses a frame, and once compiled it ignores a mask.
    """
    return _Converting(compiled)


class _Converting:
    """The stages are methods. As attributes, ``jit`` and ``vmap`` would copy them as their own."""

    __wrapped__: Any

    def __init__(self, compiled: Callable) -> None:
        functools.update_wrapper(self, compiled, updated=())

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return _converted(self.__wrapped__, *arguments, **options)

    def __getattr__(self, stage: str) -> Callable:
        if stage not in ("lower", "trace", "eval_shape"):
            raise AttributeError(stage)
        return functools.partial(_converted, getattr(self.__wrapped__, stage))


def _converted(
    function: Callable, system: Any, observations: Observations, *others: Any, **options: Any
) -> Any:
    return function(system, as_array(observations), *others, **options)
