"""What ``tsm sample`` asks of the library, and what it reports."""

from tsm_jax.cli.flags import SampleFlags
from tsm_jax.cli.output import Output, figures_by_name
from tsm_jax.inference.result import Fit
from tsm_jax.report.posterior_tables import posterior_report
from tsm_jax.sampling.sample import sample as draw


def sample(flags: SampleFlags) -> Output:
    posterior = draw(
        Fit.load(flags.fit_dir, classes=flags.classes),
        sampler=flags.sampler,  # type: ignore[arg-type]
        draws=flags.draws,
        chains=flags.chains,
        warmup=flags.warmup,
        steps=flags.steps,
        target_acceptance=flags.target_acceptance,
        priors=flags.priors,
        **flags.job.keywords(),
    )
    fit, summary = posterior.fit, posterior.summary()
    fields = {
        "max_rhat": posterior.max_rhat,
        "min_ess_bulk": posterior.min_ess_bulk,
        "divergences": posterior.divergences,
        "failed": posterior.failed,
        **figures_by_name(fit, summary),
        "log_marginal_likelihood": posterior.log_marginal_likelihood,
        "log_marginal_likelihood_error": posterior.log_marginal_likelihood_error,
        **posterior.settings._asdict(),
        "seed": flags.job.seed,
        "warnings": posterior.warnings,
        "out": str(flags.job.out),
    }
    return Output(fields, posterior_report(posterior), posterior.warnings)
