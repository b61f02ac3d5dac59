"""A checked request for posterior draws."""

import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from tsm_jax.errors import InputError, require_count, unknown_name
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.prior_files import read_priors
from tsm_jax.inference.result import Fit
from tsm_jax.priors import Prior
from tsm_jax.runtime.store import fingerprint
from tsm_jax.sampling.density import Density

Sampler = Literal["nuts", "metropolis", "smc", "gibbs", "surrogate", "chees"]
Priors = Mapping[str, Prior] | str | os.PathLike[str] | None

_FEWEST_DRAWS = 10
_MOST_DRAWS = 1_000_000  # Over all chains, warm-up included.
_MOST_CHAINS = 4096
_GROUPS = 8  # Of the chains of chees.
_MOST_STEPS = 10_000


class _Defaults(NamedTuple):
    warmup: int
    steps_a_parameter: int
    acceptance: float
    fewest_steps: int = 1


_DEFAULTS = {
    "nuts": _Defaults(300, 0, 0.85),
    "metropolis": _Defaults(500, 5, 0.234),
    "smc": _Defaults(0, 5, 0.234),
    "gibbs": _Defaults(500, 0, 0.3),
    "surrogate": _Defaults(1500, 0, 0.85, fewest_steps=3),
    "chees": _Defaults(200, 0, 0.651),
}


class Settings(NamedTuple):
    """The arguments of ``sample``, with the defaults filled in."""

    sampler: Sampler
    chains: int
    draws: int
    warmup: int
    steps: int
    target_acceptance: float

    @property
    def groups(self) -> int:
        """The number of starts. Many short chains share each, and R-hat compares the groups."""
        return _GROUPS if self.sampler == "chees" else self.chains


@dataclasses.dataclass(frozen=True)
class Request:
    fit: Fit
    density: Density
    key: PRNGKeyArray
    settings: Settings

    @property
    def digest(self) -> str:
        """Of everything that decides the draws. A chain's length does not: it can be extended."""
        settings = self.settings
        settings = settings if settings.sampler == "smc" else settings._replace(draws=0)
        key = jax.random.key_data(self.key)
        return fingerprint(self.fit.request, self.density.priors, key, settings)


def checked_settings(
    fit: Fit,
    sampler: Sampler,
    chains: int,
    draws: int,
    warmup: int | None,
    steps: int | None,
    target: float | None,
) -> Settings:
    """Return the settings, with the sampler's default in place of each None."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a Fit, from `tsm.fit`, not {type(fit).__name__}.")
    fit.require_estimated("Sampling")
    if not fit.estimator.searches:
        raise InputError("A fit by regressions has no likelihood to sample from. Bootstrap it.")
    if not isinstance(sampler, str) or sampler not in _DEFAULTS:
        raise unknown_name("sampler", sampler, _DEFAULTS)
    if sampler == "smc" and warmup is not None:
        raise InputError("The sampler 'smc' has no warm-up.")
    usual, size = _DEFAULTS[sampler], len(fit.covariance)
    warmup = usual.warmup if warmup is None else warmup
    steps = max(usual.steps_a_parameter * size, usual.fewest_steps) if steps is None else steps
    target = usual.acceptance if target is None else target
    require_count("chains", chains, 1, _MOST_CHAINS)
    if sampler == "chees" and (chains % _GROUPS or steps != 1):
        raise InputError(
            f"The sampler 'chees' runs many short chains, with one trajectory a draw. Set chains "
            f"to a multiple of {_GROUPS}, such as 64 with 100 draws, and leave out steps."
        )
    fewest = _FEWEST_DRAWS * (size if sampler == "smc" else 1)
    require_count("draws", draws, fewest, _MOST_DRAWS)
    require_count("warmup", warmup, 0, _MOST_DRAWS)
    require_count("steps", steps, 1, _MOST_STEPS)
    if chains * (draws + warmup) > _MOST_DRAWS:
        raise InputError(f"chains × (warmup + draws) must be at most {_MOST_DRAWS:,}.")
    if not isinstance(target, float) or not 0 < target < 1:
        raise InputError(f"target_acceptance must be between 0 and 1, not {target!r}.")
    return Settings(sampler, int(chains), int(draws), int(warmup), int(steps), target)


def posterior_density(fit: Fit, priors: Priors = None) -> Density:
    """Under the given priors, then the fit's own, then the model's defaults."""
    if isinstance(priors, str | os.PathLike):
        priors = read_priors(Path(priors))
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError("priors must be a dict from names to priors, or the path of a TOML file.")
    given = {**fit.priors, **(priors or {})}
    chosen = choose_objective(fit.model, fit.fixed, fit.free, "posterior", given)
    # Only under optimal weights is the −g'Wg/2 of matched moments like a log-likelihood.
    own = fit.estimator.reweighted(fit.objective_function, fit.model, fit.data, "optimal")
    changes: dict[str, Any] = {
        "estimator": dataclasses.replace(fit.estimator, uses_priors=True),
        "priors": chosen.priors,
        "reparameterisation": chosen.reparameterisation.for_sampling(),
    }
    return Density(**{f.name: getattr(own, f.name) for f in dataclasses.fields(own)} | changes)


def checked_key(key: PRNGKeyArray) -> PRNGKeyArray:
    """One typed key, from either of JAX's two forms."""
    if isinstance(key, jax.Array):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(key)
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and not key.shape:
            return key
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")
