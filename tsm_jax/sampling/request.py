"""A checked request for posterior draws."""

import dataclasses
import os
import pkgutil
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from tsm_jax.errors import InputError, unknown_name
from tsm_jax.inference.choices import choose_objective
from tsm_jax.inference.prior_files import read_priors
from tsm_jax.inference.result import Fit
from tsm_jax.priors import Prior
from tsm_jax.runtime.store import fingerprint
from tsm_jax.sampling.density import Density

if TYPE_CHECKING:
    from tsm_jax.sampling.sampler import Sampler

SamplerName = Literal["nuts", "metropolis", "smc", "gibbs", "surrogate", "chees"]
Priors = Mapping[str, Prior] | str | os.PathLike[str] | None

# Saved posteriors record these names, so they can never change. Each class loads when it is asked
# for, because BlackJAX is slow to load and every command imports this module.
SAMPLERS = {
    "nuts": "transitions:Nuts",
    "metropolis": "transitions:Metropolis",
    "smc": "smc:SequentialMonteCarlo",
    "gibbs": "gibbs:Gibbs",
    "surrogate": "surrogate:Surrogate",
    "chees": "chees:Chees",
}


def sampler_named(name: str) -> "Sampler":
    if not isinstance(name, str) or name not in SAMPLERS:
        raise unknown_name("sampler", name, SAMPLERS)
    return pkgutil.resolve_name(f"{__package__}.{SAMPLERS[name]}")()


class Settings(NamedTuple):
    """The arguments of ``sample``, with the defaults filled in."""

    sampler: SamplerName
    chains: int
    draws: int
    warmup: int
    steps: int
    target_acceptance: float

    @property
    def groups(self) -> int:
        """The number of starts. Many short chains share each, and R-hat compares the groups."""
        return sampler_named(self.sampler).groups(self.chains)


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
        if sampler_named(settings.sampler).extends:
            settings = settings._replace(draws=0)
        key = jax.random.key_data(self.key)
        return fingerprint(self.fit.request, self.density.priors, key, settings)


def checked_settings(fit: Fit, asked: Settings) -> Settings:
    """Return the settings, with the sampler's default in place of each None."""
    if not isinstance(fit, Fit):
        raise InputError(f"fit must be a Fit, from `tsm.fit`, not {type(fit).__name__}.")
    fit.require_estimated("Sampling")
    if not fit.estimator.searches:
        raise InputError("A fit by regressions has no likelihood to sample from. Bootstrap it.")
    return sampler_named(asked.sampler).checked(fit, asked)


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
        "kind": "posterior",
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
