"""The built-in statistics of a sample, and any statistic's value as named columns."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.data.maturities import to_label
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError
from tsm_jax.numerics.kernels import materialised
from tsm_jax.studies.regressions import predictive_slopes

Statistic = Callable[[Panel], Any]

MOST_COLUMNS = 10_000


class _Labelled(NamedTuple):
    """A vector whose entries have names. One array is quicker than a dict of its entries."""

    values: Float[Array, " k"]
    labels: Sequence[str]


def moments(sample: Panel) -> dict[str, _Labelled]:
    """The mean, standard deviation and first autocorrelation of each yield and other series."""
    mean, std, autocorrelation = _moments(sample.yields, sample.maturities)
    figures = {"mean_yield": mean, "yield_std": std, "yield_autocorrelation": autocorrelation}
    if names := sorted(sample.series):
        mean, std, autocorrelation = _moments(jnp.stack(sample.require_series(*names), 1), names)
        figures |= {"series_mean": mean, "series_std": std}
        figures["series_autocorrelation"] = autocorrelation
    return figures


def regressions(sample: Panel) -> dict[str, _Labelled]:
    """Table 6 of Bansal and Shaliastovich (2012), for a holding period of one year."""
    mean, std, _ = _moments(sample.yields, sample.maturities)
    slopes = predictive_slopes(sample)._asdict()
    names = _names(slopes.pop("maturities"))
    figures = {name: _Labelled(values, names) for name, values in slopes.items()}
    return {"mean_yield": mean, "yield_std": std, **figures}


STATISTICS: dict[str, Statistic] = {"moments": moments, "regressions": regressions}


def to_row(value: Any) -> Float[Array, " columns"]:
    """Every number in a statistic's value."""
    return jnp.concatenate([array.astype(float).ravel() for _, array, _ in _arrays(value)])


def column_names(value: Any) -> list[str]:
    """One name for each entry of ``to_row``, such as ``slope``, ``slope[2]`` or ``value[0,1]``."""
    arrays = list(_arrays(value))
    if not 0 < (size := sum(array.size for _, array, _ in arrays)) <= MOST_COLUMNS:
        raise InputError(f"A statistic must give from 1 to {MOST_COLUMNS:,} numbers, not {size:,}.")
    names = []
    for path, array, labels in arrays:
        name, *within = path if path and isinstance(path[0], str) else ("value", *path)
        for place, index in enumerate(np.ndindex(array.shape)):
            parts = [*within, labels[place]] if labels else [*within, *index]
            names.append(f"{name}[{','.join(map(str, parts))}]" if parts else name)
    return names


def _arrays(value: Any, path: tuple = ()) -> Iterator[tuple[tuple, Array, Sequence[str]]]:
    """The leaves of a pytree with their paths. Unlike JAX, this keeps the order of a dict."""
    leaves = jax.tree.leaves_with_path(value, lambda node: isinstance(node, Mapping | _Labelled))
    for keys, leaf in leaves:
        steps = (getattr(key, "idx", jax.tree_util.keystr((key,), simple=True)) for key in keys)
        inner = (*path, *steps)
        if isinstance(leaf, Mapping):
            for name, entry in leaf.items():
                yield from _arrays(entry, (*inner, str(name)))
        elif isinstance(leaf, _Labelled):
            yield inner, *leaf
        elif isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | int | float):
            if jnp.iscomplexobj(leaf):
                raise InputError("A statistic must give real numbers. Take `abs` or `.real`.")
            yield inner, jnp.asarray(leaf), ()
        else:
            raise InputError(f"A statistic must give numbers, not {type(leaf).__name__}.")


def _moments(values: Float[Array, "periods k"], columns: Sequence) -> list[_Labelled]:
    """``x̄``, ``√(Σd²/(T−1))`` and ``Σd_t d_{t−1}/Σd²``, where ``d = x − x̄``."""
    rows = materialised(values.T)  # Sums along a row are several times faster.
    mean = rows.mean(1)
    centred = rows - mean[:, None]
    squares, products = (centred**2).sum(1), (centred[:, 1:] * centred[:, :-1]).sum(1)
    figures = mean, jnp.sqrt(squares / (len(values) - 1)), products / squares
    return [_Labelled(figure, _names(columns)) for figure in figures]


def _names(columns: Sequence) -> list[str]:
    return [name if isinstance(name, str) else to_label(name) for name in columns]
