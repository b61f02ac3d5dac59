"""The result of a likelihood-ratio test."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from tsm_jax.errors import InputError
from tsm_jax.inference.display import Shown
from tsm_jax.runtime.store import Format, Record
from tsm_jax.studies import rates
from tsm_jax.studies.folders import STUDY
from tsm_jax.studies.job import list_causes
from tsm_jax.studies.monte_carlo_result import MonteCarlo

RATIO_TEST = Format("lrtest", version=2)

_SAVED = ("statistic", "degrees_of_freedom", "replications")
_SHOWN = (*_SAVED[:2], "p_value", "p_value_mcse", "chi_squared_p_value", "replications", "failed")


@dataclasses.dataclass(frozen=True, eq=False)
class LikelihoodRatioTest(Shown):
    """A bootstrap likelihood-ratio test, as returned by ``likelihood_ratio_test``.

    The observed ratio ``LR`` is compared with the ratios ``LR*`` of samples simulated from the
    restricted fit. A small p-value is evidence against the restriction.

    Attributes:
        statistic: The observed ``LR = 2 (log L_unrestricted − log L_restricted)``.
        degrees_of_freedom: How many more numbers the unrestricted fit estimates.
        p_value: ``(1 + #{LR* ≥ LR}) / (1 + B)``, over the ``B`` replications that did not fail.
        p_value_mcse: The Monte Carlo standard error of that p-value, ``√(p (1 − p) / B)``.
        chi_squared_p_value: The asymptotic p-value, which is wrong for a restriction on a bound.
        replications: The number of simulated samples.
        failed: The number of those that gave no ratio, and are left out.
        failures: The number of failed replications by cause.
        warnings: Any about failed replications or a change of code, and those that both fits have.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float
    p_value_mcse: float
    chi_squared_p_value: float
    replications: int
    failed: int
    failures: dict[str, int]
    warnings: tuple[str, ...]
    _study: MonteCarlo = dataclasses.field(repr=False)
    _cautions: tuple[str, ...] = ()

    @property
    def draws(self) -> pd.Series:
        """The ratio in each replication; NaN where it failed."""
        return self._study.draws["likelihood_ratio"]

    def export(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every replication to a file whose name ends in ``.csv`` or ``.parquet``."""
        self._study.export(path, overwrite=overwrite)

    def summary(self) -> pd.DataFrame:
        """Return one row, named by the tested parameters: the statistic, p-values and counts."""
        index = pd.Index([", ".join(self._study.design["tested"])], name="tested")
        return pd.DataFrame({name: getattr(self, name) for name in _SHOWN}, index)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the test with its draws. Replacing a different study needs ``overwrite``."""
        self._study.save(folder, overwrite=overwrite)
        record = Record(
            {name: getattr(self, name) for name in _SAVED} | {"cautions": self._cautions}, {}
        )
        RATIO_TEST.write(Path(folder), record, STUDY.peek(Path(folder))["request"], overwrite=True)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "LikelihoodRatioTest":
        """Return a saved test."""
        fields = RATIO_TEST.read(Path(folder)).fields
        ours = fields.get("request") == STUDY.peek(Path(folder)).get("request")
        if not (ours and fields.keys() >= set(_SAVED)):
            raise InputError(f"The test in {folder} is damaged, or its draws were replaced.")
        observed, degrees, count = (fields[name] for name in _SAVED)
        study = MonteCarlo.load(folder, replications=count)
        return compare_with_draws(observed, degrees, study, fields.get("cautions", ()))


def compare_with_draws(
    observed: float, degrees: int, study: MonteCarlo, cautions: Sequence[str] = ()
) -> LikelihoodRatioTest:
    """Return the test of an observed ratio against a study of simulated ones."""
    draws = study.draws["likelihood_ratio"].dropna().to_numpy()
    p_value, p_value_mcse = rates.p_value(observed, draws)
    extreme = 1 + int((draws >= observed).sum())
    lowest, highest = np.array([extreme, extreme + study.failed]) / (1 + study.replications)
    message = (
        f"{study.failed:,} of {study.replications:,} replications failed and are left out: "
        f"{list_causes(study.failures)}. With them, the p-value would be between "
        f"{lowest:.3g} and {highest:.3g}."
    )
    return LikelihoodRatioTest(
        statistic=observed,
        degrees_of_freedom=degrees,
        p_value=p_value,
        p_value_mcse=p_value_mcse,
        chi_squared_p_value=float(chdtrc(degrees, observed)),
        replications=study.replications,
        failed=study.failed,
        failures=study.failures,
        warnings=((message,) if study.failed else ()) + (*study._changed_code, *cautions),
        _study=study,
        _cautions=tuple(cautions),
    )
