"""The arguments of the commands that draw from a posterior, or use its draws."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from tsm_jax.cli.options import Device, FitFolder, JobOptions, Json, Maturities, Overwrite, Seed
from tsm_jax.cli.startup import loading


def sample(
    fit_dir: FitFolder,
    job: JobOptions,
    sampler: Annotated[
        str, Option(help="nuts, chees, metropolis, smc, gibbs or surrogate.")
    ] = "nuts",
    draws: Annotated[int, Option(help="Draws kept from each chain; for smc, particles.")] = 1000,
    chains: Annotated[int, Option(help="Independent runs of the sampler.")] = 4,
    warmup: Annotated[int | None, Option(help="Earlier draws that tune the sampler.")] = None,
    steps: Annotated[int | None, Option(help="Steps from one draw to the next.")] = None,
    target_acceptance: Annotated[float | None, Option(help="What steps are tuned to.")] = None,
    priors: Annotated[Path | None, Option(help="A TOML file of priors, by parameter.")] = None,
    json: Json = False,
) -> None:
    """Draw from the posterior. Run it again to resume, or with more --draws to extend it."""
    with loading(job.device):
        from tsm_jax import Fit, sample
        from tsm_jax.cli.sample_commands import posterior_output
        from tsm_jax.runtime.execution import as_a_step
    with as_a_step():
        posterior = sample(
            Fit.load(fit_dir),
            sampler=sampler,  # type: ignore[arg-type]
            draws=draws,
            chains=chains,
            warmup=warmup,
            steps=steps,
            target_acceptance=target_acceptance,
            priors=priors,
            **job.keywords(),
        )
    posterior_output(posterior, job.seed, job.out).emit(json)


def official_demand(
    posterior_dir: Annotated[Path, Argument(help="A habitat posterior saved by `tsm sample`.")],
    file: Annotated[Path, Argument(help="A CSV file: a date column, and measures of demand.")],
    out: Annotated[Path, Option(help="The folder to write the tables in, as CSV files.")],
    measures: Annotated[
        str | None, Option(metavar="A,B", help="The columns to use; all by default.")
    ] = None,
    episode: Annotated[
        list[str] | None,
        Option(metavar="NAME=START:END", help="A period to report; the sample by default."),
    ] = None,
    group: Annotated[
        list[str] | None, Option(metavar="NAME=A,B", help="Report these measures' joint effect.")
    ] = None,
    scenario: Annotated[
        list[str] | None, Option(metavar="A=CHANGE", help="A change, in the measure's own units.")
    ] = None,
    hold: Annotated[
        str | None, Option(metavar="A,B", help="Give yield paths with these measures held fixed.")
    ] = None,
    since: Annotated[str | None, Option(help="The date from which they are held.")] = None,
    explain: Annotated[
        Path | None, Option(help="A CSV file of variables to regress unexplained demand on.")
    ] = None,
    latent: Annotated[
        bool, Option("--latent", help="Do not estimate again with demand observed.")
    ] = False,
    lags: Annotated[int | None, Option(help="Newey-West lags for the regressions' errors.")] = None,
    level: Annotated[float, Option(help="The probability inside each band.")] = 0.95,
    maturities: Maturities = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    device: Device = None,
    json: Json = False,
) -> None:
    """Relate the habitat model's demand factor to observed measures, and give their effects."""
    with loading(device):
        from tsm_jax.cli import demand_commands as commands
        from tsm_jax.runtime.devices import on_device
    questions = commands.Questions.parse(
        episode, group, scenario, hold, since, explain, maturities, level
    )
    with on_device(device):
        commands.official_demand(
            posterior_dir, file, measures, questions, latent, lags, seed, out, overwrite
        ).emit(json)
