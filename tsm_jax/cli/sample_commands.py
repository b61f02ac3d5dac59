"""What ``tsm sample`` reports."""

from pathlib import Path

from tsm_jax.cli.output import Output
from tsm_jax.report.posterior_tables import posterior_report
from tsm_jax.sampling.result import Posterior


def posterior_output(posterior: Posterior, seed: int, out: Path) -> Output:
    fit, summary = posterior.fit, posterior.summary()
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
