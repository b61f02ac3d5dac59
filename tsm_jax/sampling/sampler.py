"""Ways to sample a posterior, as objects. The rest of the package asks them, and never their names.

``request`` has the table of their names.
"""

import abc
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from tsm_jax.errors import InputError, require_count
from tsm_jax.inference.result import Fit
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.diagnostics import trace_warnings
from tsm_jax.sampling.request import Request, Settings
from tsm_jax.sampling.trace import Trace

# From a title and a total, to a function that takes the number done.
ProgressBar = Callable[[str, int], AbstractContextManager[Callable[[int], None]]]

FEWEST_DRAWS = 10
MOST_DRAWS = 1_000_000  # Over all chains, warm-up included.
_MOST_CHAINS = 4096
_MOST_STEPS = 10_000


class Sampled(NamedTuple):
    trace: Trace
    log_evidence: Float[np.ndarray, " chains"] = np.zeros(0)  # Empty if it is not known.
    notes: tuple[str, ...] = ()


class Sampler(abc.ABC):
    """A way to draw from a posterior, with its own defaults, checks and warnings.

    Attributes:
        warmup: The default number of draws of warm-up.
        target_acceptance: The default acceptance rate.
        steps_a_parameter: The default number of steps in a draw, for each free parameter.
        fewest_steps: The least that this default can be.
        extends: Whether a longer run starts with the draws of a shorter one.
    """

    warmup: ClassVar[int]
    target_acceptance: ClassVar[float]
    steps_a_parameter: ClassVar[int] = 0
    fewest_steps: ClassVar[int] = 1
    extends: ClassVar[bool] = True

    @abc.abstractmethod
    def run(self, request: Request, checkpoints: Checkpoints, bar: ProgressBar) -> Sampled:
        """Return the draws after warm-up, resuming from any checkpoint."""

    def checked(self, fit: Fit, asked: Settings) -> Settings:
        """Return the settings with a default in place of each None, or refuse them or the fit."""
        name, chains, draws, warmup, steps, target = asked
        usual_steps = max(self.steps_a_parameter * len(fit.covariance), self.fewest_steps)
        warmup = self.warmup if warmup is None else warmup
        steps = usual_steps if steps is None else steps
        target = self.target_acceptance if target is None else target
        require_count("chains", chains, 1, _MOST_CHAINS)
        require_count("draws", draws, FEWEST_DRAWS, MOST_DRAWS)
        require_count("warmup", warmup, 0, MOST_DRAWS)
        require_count("steps", steps, 1, _MOST_STEPS)
        if chains * (draws + warmup) > MOST_DRAWS:
            raise InputError(f"chains × (warmup + draws) must be at most {MOST_DRAWS:,}.")
        if not isinstance(target, float) or not 0 < target < 1:
            raise InputError(f"target_acceptance must be between 0 and 1, not {target!r}.")
        return Settings(name, int(chains), int(draws), int(warmup), int(steps), target)

    def at_once(self, settings: Settings) -> int:
        """Return the number of points that can move side by side."""
        return settings.chains

    def groups(self, chains: int) -> int:
        """Return the number of starts that the chains share."""
        return chains

    def warnings(self, trace: Trace, settings: Settings) -> list[str]:
        """Return a sentence for each trouble that the run met."""
        return trace_warnings(trace)
