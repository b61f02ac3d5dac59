"""Draws from the posterior of any model."""

import dataclasses
import os
import sys
import warnings
from pathlib import Path

import numpy as np
from jaxtyping import PRNGKeyArray

from tsm_jax.errors import EstimationWarning
from tsm_jax.inference.result import Fit
from tsm_jax.runtime.progress import progress_bar
from tsm_jax.sampling import diagnostics, evidence
from tsm_jax.sampling.chains import run_chains
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.modes import has_a_mode
from tsm_jax.sampling.request import Priors, Request, Sampler
from tsm_jax.sampling.result import Posterior
from tsm_jax.sampling.smc import run_smc


def sample(
    fit: Fit,
    *,
    key: PRNGKeyArray,
    sampler: Sampler = "nuts",
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    steps: int | None = None,
    target_acceptance: float | None = None,
    priors: Priors = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Sample the fit's free parameters. What needs care is raised as an ``EstimationWarning``.

    Args:
        fit: gives the model, the data, and where to look for the posterior mode.
        sampler: ``"nuts"``, ``"metropolis"``, ``"smc"``, ``"gibbs"``, or ``"surrogate"`` for a
            model that is slow to solve.
        draws: those kept from each chain. For ``"smc"``, the particles in each.
        warmup: earlier draws, which tune the sampler and are dropped.
        steps: the sampler's steps from one draw to the next.
        target_acceptance: the rate that step sizes are tuned to.
        priors: replacements for the fit's priors and the model's defaults: by name, or a TOML file.
        checkpoint: a folder for the run's state. The same call resumes from it to the same draws.
        progress: whether to show a bar on stderr. By default it shows on a terminal.
    """
    request = Request.of(
        fit,
        key,
        sampler=sampler,
        draws=draws,
        chains=chains,
        warmup=warmup,
        steps=steps,
        target_acceptance=target_acceptance,
        priors=priors,
    )
    checkpoints = Checkpoints(request, None if checkpoint is None else Path(checkpoint))
    posterior = run(request, checkpoints, progress=progress)
    for message in posterior.warnings:
        warnings.warn(message, EstimationWarning, stacklevel=2)
    return posterior


def run(request: Request, checkpoints: Checkpoints, *, progress: bool | None) -> Posterior:
    fit, density, settings = request.fit, request.density, request.settings
    shown = sys.stderr.isatty() if progress is None else progress
    log_evidence, notes = np.zeros(0), []
    if density.reparameterisation.fallback and not has_a_mode(density, fit):
        density = dataclasses.replace(
            density, reparameterisation=density.reparameterisation.fallback
        )
        request = dataclasses.replace(request, density=density)
        notes.append("The model's fastest coordinates have no mode here, so slower ones were used.")
    if settings.sampler == "smc":
        with progress_bar("Tempering", 100, shown=shown) as report:
            trace, log_integrals = run_smc(request, checkpoints, report)
        if reason := evidence.why_unnormalised(density, fit):
            notes.append(f"There is no marginal likelihood, because {reason}.")
        else:
            log_evidence = log_integrals - evidence.log_prior_mass(density)
    else:
        with progress_bar("Sampling", settings.warmup + settings.draws, shown=shown) as report:
            trace = run_chains(request, checkpoints, report)
    posterior = Posterior(
        fit, dict(density.priors), settings, (), trace, log_evidence, request.digest
    )
    messages = (
        *diagnostics.convergence_warnings(posterior._diagnostics),
        *diagnostics.sampler_warnings(trace, settings),
        *notes,
        *(f"At the fit's estimate: {note}" for note in fit.model.data_warnings(fit.data)),
    )
    return dataclasses.replace(posterior, warnings=messages)
