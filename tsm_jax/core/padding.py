"""Lengthen a sample with empty dates, so that samples of similar length share compiled programs."""

from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tsm_jax.data.panel import Panel, has_values

# What decides how a model is solved, and how it reads and simulates dates.
SOLUTION = (
    "solve",
    "equilibrium_type",
    "log_likelihood",
    "simulate",
    "observations",
    "named_moments",
)

_SHORTEST_STEP = 16
_LENGTHS_A_DOUBLING = 8


def padded_length(periods: int) -> int:
    """Return the next of a few lengths, at most 15 dates or an eighth longer."""
    step = max(_SHORTEST_STEP, 2 ** (periods.bit_length() - 1) // _LENGTHS_A_DOUBLING)
    return -(-periods // step) * step


def owners(model: Any, names: Iterable[str]) -> list[type]:
    """Return the classes that give the model these attributes."""
    lineage = type(model).__mro__
    return [next(k for k in lineage if name in vars(k)) for name in names if hasattr(model, name)]


def allows_padding(model: Any) -> bool:
    """Return the model's ``ignores_empty_dates``, unless a subclass has replaced its solution.

    That subclass may have changed the likelihood, and padding would then change its estimates.
    """
    if not getattr(model, "ignores_empty_dates", False):
        return False
    promiser, *others = owners(model, ("ignores_empty_dates", *SOLUTION))
    return all(issubclass(promiser, owner) for owner in others)


def with_empty_dates(values: Any, periods: int, axis: int = 0) -> np.ndarray:
    """Return the values followed by NaN, with ``periods`` entries on this axis."""
    widths = [(0, 0)] * np.ndim(values)
    widths[axis] = 0, periods - np.shape(values)[axis]
    return np.pad(np.asarray(values), widths, constant_values=np.nan)


def padded(model: Any, data: Panel) -> Panel:
    """Return ``data`` with ``padded_length`` dates, or as it is if the model does not allow it."""
    periods = padded_length(data.periods)
    if periods == data.periods or not (allows_padding(model) and has_values(data)):
        return data
    longer = jax.tree.map(lambda v: with_empty_dates(v, periods), (data.yields, data.series))
    return eqx.tree_at(lambda panel: (panel.yields, panel.series), data, jax.device_put(longer))


def on_padded_dates(
    program: Callable[..., tuple], equilibrium: Any, data: Panel, *options: Any
) -> tuple:
    """Return ``program(equilibrium, data, *options)``, computed on the padded sample.

    Its first result holds arrays with a row a date, which are cut back to the data's dates.
    """
    model = getattr(equilibrium, "model", None)
    longer = padded(model, data) if has_values(equilibrium) else data
    paths, *others = program(equilibrium, longer, *options)
    if longer is not data:
        paths = jax.device_put(jax.tree.map(lambda path: np.asarray(path)[: data.periods], paths))
    return paths, *others
