"""What a sampler records of each draw."""

from typing import Any, NamedTuple

import numpy as np

from tsm_jax.sampling.density import Site

MOST_DOUBLINGS = 10  # Of a NUTS trajectory.


class Tally(NamedTuple):
    """Counts of proposals and their outcomes, with an acceptance rate for each tuned scale."""

    acceptance: Any
    proposals: Any
    failed: Any
    divergent: Any
    evaluations: Any


class Trace(NamedTuple):
    """The record of a run, as arrays by chain and draw. Counts are since the previous draw."""

    estimates: Any  # The free parameters, in their own units, on a last axis.
    log_likelihood: Any
    log_prior: Any
    past_bound: Any  # Whether the draw is beyond a soft bound of the model.
    acceptance: Any
    proposals: Any
    failed: Any
    divergent: Any
    evaluations: Any

    @classmethod
    def outline(cls) -> "Trace":
        return cls._make([0] * len(cls._fields))

    @classmethod
    def empty(cls, chains: int, size: int) -> "Trace":
        kinds = (float, float, bool, float, int, int, int, int)
        return cls(np.zeros((chains, 0, size)), *(np.zeros((chains, 0), kind) for kind in kinds))

    @classmethod
    def row(cls, site: Site, tally: Tally) -> "Trace":
        evaluation, acceptance = site.evaluation, tally.acceptance[..., 0]
        past_bound = (evaluation.slack < 0).any(-1)
        return cls(
            evaluation.estimates,
            evaluation.log_likelihood,
            evaluation.log_prior,
            past_bound,
            acceptance,
            *tally[1:],
        )
