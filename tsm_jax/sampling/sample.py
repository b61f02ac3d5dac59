"""Draws from the posterior of any model."""

import dataclasses
from functools import partial
from pathlib import Path

from jaxtyping import PRNGKeyArray

from tsm_jax.errors import InputError
from tsm_jax.inference.result import Fit
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.execution import Claim, Execution, Place, produce
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.runtime.source import changed_code
from tsm_jax.sampling import diagnostics
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.modes import has_a_mode
from tsm_jax.sampling.request import (
    Priors,
    Request,
    SamplerName,
    Settings,
    checked_key,
    checked_settings,
    posterior_density,
    sampler_named,
)
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.storage import POSTERIOR

_REFITS_A_CHAIN = 10  # A chain or a particle is at least as much work as this many refits.


def sample(
    fit: Fit,
    *,
    sampler: SamplerName = "nuts",
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    steps: int | None = None,
    target_acceptance: float | None = None,
    priors: Priors = None,
    seed: int = 0,
    key: PRNGKeyArray | None = None,
    out: Place | None = None,
    checkpoint: Place | None = None,
    overwrite: bool = False,
    device: str | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw the fit's free parameters from their posterior distribution.

    Anything that needs care, such as chains that disagree, is issued as an ``EstimationWarning``
    and kept in the result's ``warnings``.

    Args:
        fit: The fit that gives the model, the data, and where to look for the posterior mode.
        sampler: ``"nuts"`` (the No-U-Turn sampler), ``"metropolis"`` (a random walk), ``"smc"``
            (sequential Monte Carlo), ``"gibbs"``, ``"surrogate"`` for a model that is slow to
            solve, or ``"chees"`` for hundreds of short chains.
        draws: The number of draws kept from each chain. For ``"smc"`` it is the number of particles
            in each.
        chains: The number of chains.
        warmup: The number of earlier draws, which tune the sampler and are dropped.
        steps: The number of the sampler's steps from one draw to the next.
        target_acceptance: The acceptance rate that step sizes are tuned to. Like ``warmup`` and
            ``steps``, it has a default that suits the sampler.
        priors: Replacements for the fit's priors and the model's defaults, by name or as a TOML
            file.
        seed: The seed of the draws.
        key: A JAX key to use in place of ``jax.random.key(seed)``.
        out: A folder for the result and the run's state. After an interruption, the same call
            resumes and gives the same draws.
        checkpoint: A folder for the run's state alone.
        overwrite: Whether to replace a different run in those folders.
        device: ``"cpu"`` or ``"gpu"``. The default is a GPU from 1,000 chains or particles.
        progress: Whether to show a progress bar on stderr. By default it shows on a terminal.

    Returns:
        The ``chains × draws`` draws in the parameters' own units, with convergence diagnostics.

    Examples:
        This run is kept short, so it warns that its draws are too few to rely on.

        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.Habitat.paper()
        fit = tsm.fit(model, model.simulate(jax.random.key(0), 143))
        posterior = tsm.sample(fit, sampler="metropolis", chains=2, draws=50, warmup=50)
        print(posterior.summary())
        ```
    """
    asked = Settings._make([sampler, chains, draws, warmup, steps, target_acceptance])
    settings = checked_settings(fit, asked)
    if key is not None and seed != 0:
        raise InputError("Give a seed or a key, not both.")
    key = seeded_key(seed) if key is None else checked_key(key)
    request = Request(fit, posterior_density(fit, priors), key, settings)
    execution = Execution(out, overwrite, device, progress)
    claim = Claim(POSTERIOR, request.digest, settings.draws)
    compute, together = partial(_run, request, checkpoint), sampler_named(sampler).at_once(settings)
    return produce(compute, execution, claim, Posterior.load, problems=_REFITS_A_CHAIN * together)


def _run(request: Request, checkpoint: Place | None, execution: Execution) -> Posterior:
    fit, density, settings = request.fit, request.density, request.settings
    folder = execution.folder if checkpoint is None else Path(checkpoint)
    checkpoints = Checkpoints(request, folder, overwrite=execution.overwrite)
    if (quicker := fit.model.suggested_sampler) not in (None, settings.sampler):
        execution.note(f"This model is far quicker to sample with --sampler {quicker}.")
    sampler, notes = sampler_named(settings.sampler), []
    if density.reparameterisation.fallback and not has_a_mode(density, fit):
        density = dataclasses.replace(
            density, reparameterisation=density.reparameterisation.fallback
        )
        request = dataclasses.replace(request, density=density)
        notes.append("The model's fastest coordinates have no mode here, so slower ones were used.")
    bar = partial(progress_bar, shown=execution.shown)
    trace, log_evidence, own_notes = sampler.run(request, checkpoints, bar)
    posterior = Posterior(
        fit, dict(density.priors), settings, (), trace, log_evidence, request.digest
    )
    messages = (
        *diagnostics.convergence_warnings(posterior._diagnostics),
        *sampler.warnings(trace, settings),
        *notes,
        *own_notes,
        *changed_code(checkpoints.sources),
        *fit.warnings,
    )
    return dataclasses.replace(posterior, warnings=messages)
