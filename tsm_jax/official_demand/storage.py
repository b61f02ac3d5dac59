"""Saving and loading of an ``OfficialDemand``."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import pandas as pd

from tsm_jax.errors import InputError
from tsm_jax.inference.bands import over_equilibria
from tsm_jax.official_demand.observed import demand_series
from tsm_jax.runtime.store import Format, Record, fingerprint
from tsm_jax.sampling import storage as posteriors
from tsm_jax.sampling.result import Posterior

if TYPE_CHECKING:
    from tsm_jax.official_demand.result import OfficialDemand

DEMAND = Format("demand", version=2)


def save(demand: "OfficialDemand", folder: Path, *, overwrite: bool) -> None:
    posterior = posteriors.to_record(demand._posterior)
    fields = {
        "measures": list(demand.measures.columns),
        "measure_dates": list(map(str, demand.measures.index)),
        "dates": list(map(str, demand.dates)),
        "observed": demand.observed,
        "lags": demand._lags,
        "warnings": demand.warnings,
        "posterior": posterior.fields,
    }
    arrays = {
        "measures": demand.measures.to_numpy(float),
        "regression": demand._regression.to_numpy(),
        "latent": demand._latent.to_numpy(),
        "slopes": demand._slopes,
        "states": demand._states,
    }
    record = Record(fields, arrays | posterior.arrays)
    DEMAND.write(folder, record, fingerprint(fields, demand._slopes), overwrite=overwrite)


def load(folder: Path, classes: Iterable[type]) -> tuple:
    """Return the arguments of ``OfficialDemand``. Each draw's equilibrium is solved again."""
    fields, arrays = DEMAND.read(folder)
    record = Record(_migrated(fields.get("posterior", {})), arrays)
    posterior = Posterior(**posteriors.from_record(record, list(classes)))
    fit, chains = posterior.fit, posterior.settings.chains

    def dates(name: str) -> Any:
        return pd.PeriodIndex(fields[name], dtype=fit.data.dates.dtype, name="date")

    try:
        names, states, regression = fields["measures"], arrays["states"], arrays["regression"]
        draws = pd.MultiIndex.from_product([range(chains), range(len(regression) // chains)])
        solved = fit.objective_function, posterior.spaced_estimates(len(states)), jax.random.key(0)
        return (
            pd.DataFrame(arrays["measures"], dates("measure_dates"), names),
            fields["observed"],
            tuple(fields["warnings"]),
            posterior,
            pd.DataFrame(regression, draws, ["constant", *names, "residual_std"]),
            pd.Series(arrays["latent"], dates("dates")),
            fields["lags"],
            arrays["slopes"],
            over_equilibria(lambda equilibrium, _: equilibrium, *solved),
            states,
        )
    except KeyError as error:
        raise InputError(f"{DEMAND.manifest(folder)} is damaged: it lacks {error}.") from None


def _migrated(posterior: dict[str, Any]) -> dict[str, Any]:
    """Read the model that earlier releases saved as ``ObservedHabitat`` as one with the series."""
    if (fit := posterior.get("fit", {})).get("model") != "ObservedHabitat":
        return posterior
    demand = {"kind": "LinearSeries", "arguments": demand_series(1, 2).arguments}
    series = [*fit.get("extra_observations", ()), demand]
    return posterior | {"fit": fit | {"model": "habitat", "extra_observations": series}}
