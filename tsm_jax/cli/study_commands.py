"""What the study commands ask of the library, and what they report."""

from pathlib import Path
from typing import Any

from tsm_jax.cli.output import Output
from tsm_jax.inference.result import Fit
from tsm_jax.report import tables
from tsm_jax.studies import resampling
from tsm_jax.studies.result import require_free


def bootstrap(fit_dir: Path, replications: int, seed: int, out: Path, overwrite: bool) -> Output:
    fitted = Fit.load(fit_dir)
    resampling.check_request(fitted, replications, seed)
    require_free(out, fitted, replications, seed, overwrite)
    result = resampling.run_bootstrap(fitted, replications, seed, progress=True)
    result.save(out, overwrite=overwrite)
    intervals = result.intervals()
    fields: dict[str, Any] = {
        "replications": result.replications,
        "failed": result.failed,
        "failures": result.failures,
        "seed": seed,
        "std_error": result.std_error,
        "bias": result.bias,
        **{end: fitted._by_name(intervals[end].to_numpy()) for end in ("lower", "upper")},
        "warnings": result.warnings,
        "out": str(out),
    }
    failure = "Fewer than two refits converged." if replications - result.failed < 2 else None
    return Output(fields, tables.bootstrap_report(result), result.warnings, failure)
