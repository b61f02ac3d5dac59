"""The density of a set of anchors, and the centres and widths that a sample gives them."""

import contextlib
import inspect
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from tsm_jax.core import released
from tsm_jax.core.anchors import Anchor
from tsm_jax.core.equilibrium import Equilibrium
from tsm_jax.core.model import Model
from tsm_jax.core.moments import AnyMoment, Moment, population_moments, sample_moments
from tsm_jax.data.calendar import PERIODS_A_YEAR
from tsm_jax.data.panel import Panel

_BLOCK_YEARS = 3
_FEWEST_BLOCKS = 3
_RESAMPLES = 400
_AT_ONCE = 50
_SIMULATIONS = 32
_STEEPNESS = 25.0
_OVERRULED = 3.0  # Standard deviations from an anchor's centre.


def log_density(
    anchors: Sequence[Anchor], scales: Float[Array, "2 k"], values: Float[Array, " k"]
) -> Float[Array, ""]:
    """Return the sum of the anchors' log densities. ``scales`` holds their centres and widths."""
    total = jnp.zeros(())
    for anchor, value, centre, std in zip(anchors, values, *scales, strict=True):
        total += (
            anchor.prior.log_density(value) if anchor.prior else norm.logpdf(value, centre, std)
        )
        if anchor.limit:
            total -= _STEEPNESS * jnp.maximum(abs(value - centre) / std - anchor.limit, 0) ** 2
    return total


def scales_from(anchors: Sequence[Anchor], model: Model, data: Panel) -> Float[Array, "2 k"]:
    """Return each anchor's centre and standard deviation: as given, or else from the sample."""
    scales = jnp.array([[a.centre or 0.0, a.std or 1.0] for a in anchors]).T
    for row, field in enumerate(("centre", "std")):
        wanted = [i for i, a in enumerate(anchors) if a.uses_sample and getattr(a, field) is None]
        if moments := [anchors[index].moment(model.named_moments) for index in wanted]:
            found = (
                resampled(moments, data).std(0, ddof=1) if row else sample_moments(moments, data)
            )
            scales = scales.at[row, np.array(wanted)].set(found)
    return scales


def overruled(summary: pd.DataFrame) -> list[str]:
    """Return a warning if the model is far from some anchors, given ``Fit.anchor_summary``."""
    far = summary[summary["distance"].abs() > _OVERRULED]
    gaps = (f"{n} is {row['model']:.4g} against {row['centre']:.4g}" for n, row in far.iterrows())
    message = (
        f"The likelihood pulls the model over {_OVERRULED:g} standard deviations from an anchor: "
        f"{'; '.join(gaps)}. Either the model cannot match both this and the yields from date to "
        "date, or the anchor is too narrow, as it can be in a short sample."
    )
    return [message] if len(far) else []


def source_code(moments: Sequence[Any]) -> list[str]:
    """Return the text of the moments' functions, where Python has it, to tell requests apart."""
    texts = []
    for moment in moments:
        for function in (
            moment,
            *(getattr(moment, f"of_{end}", None) for end in ("model", "sample")),
        ):
            with contextlib.suppress(OSError, TypeError):
                texts.append(inspect.getsource(function))  # type: ignore[arg-type]
    return texts


def resampled(moments: Sequence[AnyMoment], data: Panel) -> Float[Array, "resamples k"]:
    """Return the moments under a circular block bootstrap (Politis and Romano 1992).

    Blocks are three years, or a third of a shorter sample. Dates before the first yield and after
    the last play no part, so a sample padded with missing values gives the same result.
    """
    seen, longest = ~jnp.isnan(data.yields).all(1), _BLOCK_YEARS * PERIODS_A_YEAR[data.frequency]
    first = seen.argmax()
    count = data.periods - seen[::-1].argmax() - first
    length, places = jnp.clip(count // _FEWEST_BLOCKS, 1, longest), np.arange(data.periods)
    blocks = data.periods // longest + 2 * _FEWEST_BLOCKS
    uniforms = np.random.RandomState(0).random_sample((blocks, _RESAMPLES)).T

    def one(uniforms: Array) -> Array:
        rows = ((uniforms * count).astype(int)[places // length] + places % length) % count
        return sample_moments(moments, data, jnp.where(places < count, first + rows, -1))

    return jax.lax.map(one, uniforms, batch_size=_AT_ONCE)


def implied_moments(
    moments: Sequence[AnyMoment],
    model: Model,
    equilibrium: Equilibrium,
    data: Panel,
    simulations: int | None = None,
) -> Float[Array, " k"]:
    """Return what the model implies for each moment.

    That is its closed form, unless it has none or ``simulations`` is given. Then it is the mean
    over samples like the data, always from the same random numbers, so that it is smooth.
    """
    simulated = [m for m in moments if simulations or not _has_closed_form(m, equilibrium)]
    exact = [moment for moment in moments if moment not in simulated]
    values = dict(zip(exact, population_moments(exact, equilibrium, data.frequency), strict=True))
    if simulated:
        keys = common_keys(0, simulations or _SIMULATIONS)
        means = simulated_moments(simulated, model, equilibrium, data, keys).mean(0)
        values |= dict(zip(simulated, means, strict=True))
    return jnp.stack([values[moment] for moment in moments])


def common_keys(stream: int, count: int) -> Array:
    """Return fixed keys that no replication of a study has, since those come from one folding."""
    return jax.random.split(jax.random.fold_in(jax.random.key(stream), 2**31), count)


def simulation_share(moments: Sequence[AnyMoment], model: Model, simulations: int | None) -> float:
    """Return the variance that simulating the model's moments adds, relative to the sample's."""
    equilibrium = released.outline(model)
    exact = not simulations and all(_has_closed_form(moment, equilibrium) for moment in moments)
    return 0.0 if exact else 1 / (simulations or _SIMULATIONS)


def simulated_moments(
    moments: Sequence[AnyMoment], model: Model, equilibrium: Equilibrium, data: Panel, keys: Array
) -> Float[Array, "samples k"]:
    """Return the moments of a sample for each key, with the data's length and gaps."""

    def one(key: Array) -> Array:
        return sample_moments(moments, released.sample_like(model, equilibrium, key, data))

    return (
        jax.lax.map(one, keys, batch_size=_AT_ONCE) if len(keys) > _AT_ONCE else jax.vmap(one)(keys)
    )


def _has_closed_form(moment: AnyMoment, equilibrium: Equilibrium) -> bool:
    if isinstance(moment, Moment):
        return moment.of_model is not None
    return released.has_state_space(equilibrium)
