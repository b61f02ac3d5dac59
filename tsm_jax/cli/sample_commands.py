"""What ``tsm sample`` asks of the library, and what it reports."""

from pathlib import Path
from typing import Any

from tsm_jax.cli.output import Output, note
from tsm_jax.inference.result import Fit, seeded_key
from tsm_jax.report.posterior_tables import posterior_report
from tsm_jax.sampling import storage
from tsm_jax.sampling.checkpoints import Checkpoints
from tsm_jax.sampling.request import Request
from tsm_jax.sampling.sample import run


def sample(fit_dir: Path, seed: int, out: Path, overwrite: bool, **options: Any) -> Output:
    fit = Fit.load(fit_dir)
    request = Request.of(fit, seeded_key(seed), **options)
    storage.require_free(out, request.digest, request.settings.draws, overwrite=overwrite)
    if (quicker := fit.model.suggested_sampler) not in (None, request.settings.sampler):
        note(f"This model is far quicker to sample with --sampler {quicker}.")
    posterior = run(request, Checkpoints(request, out, overwrite=overwrite), progress=True)
    posterior.save(out, overwrite=overwrite)
    summary = posterior.summary()
    fields = {
        "max_rhat": posterior.max_rhat,
        "min_ess_bulk": posterior.min_ess_bulk,
        "divergences": posterior.divergences,
        "failed": posterior.failed,
        **{name: fit.by_name(summary[name].to_numpy()) for name in summary.columns},
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "log_marginal_likelihood_error": posterior.log_marginal_likelihood_error,
        **posterior.settings._asdict(),
        "seed": seed,
        "warnings": posterior.warnings,
        "out": str(out),
    }
    return Output(fields, posterior_report(posterior), posterior.warnings)
