"""Give a search its maturities as an array, so that one compiled program serves any of them."""

import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from tsm_jax.core import released
from tsm_jax.core.measurement import measurement_of
from tsm_jax.core.moments import YieldMoment
from tsm_jax.data.maturities import TracedYears
from tsm_jax.data.panel import Panel
from tsm_jax.inference.objective import Objective

_WIDTH_STEP = 4


class Loosened(NamedTuple):
    """A search's arguments, in which only ``years`` tells one set of maturities from another.

    ``like`` has no values, and its maturities are stand-ins that end at the model's horizon. If the
    model needs to know its maturities, ``years`` is None and the rest is as it was given.
    """

    objective: Objective
    like: Panel
    years: Float[np.ndarray, " width"] | None

    @classmethod
    def of(cls, objective: Objective, data: Panel) -> "Loosened":
        general = _allows(objective) and objective.model.for_any_maturities(max(data.maturities))
        if not general:
            return cls(objective, data, None)
        (model, horizon), count = general, len(data.maturities)
        width = -(-count // _WIDTH_STEP) * _WIDTH_STEP
        gaps = objective.gaps and tuple(c + (width - count) * (c >= count) for c in objective.gaps)
        like = data.with_rates(
            np.zeros((data.periods, width)), np.linspace(0, horizon, width + 1)[1:]
        )
        years = np.pad(data.maturities, (0, width - count), "edge")
        return cls(dataclasses.replace(objective, model=model, gaps=gaps), like, years)

    def widened(self, tables: Float[np.ndarray, "*rows periods columns"]) -> np.ndarray:
        """Return the tables with empty columns after their yields, to the width of ``like``."""
        count = tables.shape[-1] - len(self.like.series)
        added = len(self.like.maturities) - count
        return np.insert(tables, [count] * added, np.nan, axis=-1) if added else tables


def at_years(like: Panel, years: Float[ArrayLike, " width"] | None) -> Panel:
    """Return ``like`` with its true maturities. The result must not leave the compiled program."""
    if years is None:
        return like
    panel: Any = copy.copy(like)
    object.__setattr__(panel, "maturities", TracedYears(years, max(like.maturities)))
    return panel


def _allows(objective: Objective) -> bool:
    """Whether nothing but our own prices reads the maturities."""
    model = objective.model
    errors = measurement_of(model).errors
    by_maturity = errors and errors.error_maturities
    if by_maturity or objective.targets or not released.keeps_our_solution(model):
        return False
    # A moment without a closed form is measured on simulated samples with the data's maturities.
    moments = [anchor.moment(model.named_moments) for anchor in objective.anchors]
    of_yields = all(isinstance(moment, YieldMoment) for moment in moments)
    return not moments or (of_yields and released.has_state_space(released.outline(model)))
