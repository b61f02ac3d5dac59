"""The result of a test of spanning."""

import dataclasses
import os
from statistics import NormalDist

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.inference.display import Shown, with_warnings
from tsm_jax.studies import rates
from tsm_jax.studies.monte_carlo_result import MonteCarlo


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SpanningTest(Shown):
    """Whether series predict bond returns beyond the yields, as returned by ``spanning_test``.

    Attributes:
        predictors: The names of the series.
        coefficients: The change in the excess return over the horizon, for a unit of each series.
        std_errors: Their Newey-West standard errors.
        r2: The share of the returns' variance that is explained with the series, unadjusted.
        r2_gain: The part of that share that the series add.
        study: The samples in which they predict nothing, with ``abs_t[name]`` and ``r2_gain``.
    """

    predictors: tuple[str, ...]
    coefficients: Float[np.ndarray, " k"]
    std_errors: Float[np.ndarray, " k"]
    r2: float
    r2_gain: float
    study: MonteCarlo

    def __repr__(self) -> str:
        return f"<SpanningTest of {', '.join(self.predictors)}: R² {self.r2:.3f}>"

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those of the study, such as a count of replications that failed."""
        return self.study.warnings

    @with_warnings
    def summary(self) -> pd.DataFrame:
        """Return a table with a row for each predictor.

        The columns are the ``coefficient``, its ``std_error``, the two-sided ``normal_p_value``,
        and the bootstrap's ``p_value`` and ``p_value_mcse``. With ``t*`` a simulated statistic,
        ``p_value = (1 + #{|t*| ≥ |t|}) / (1 + replications)``.
        """
        rows = {}
        for name, *own in zip(self.predictors, self.coefficients, self.std_errors, strict=True):
            size, draws = abs(own[0] / own[1]), next(self.study.draws_of(f"abs_t[{name}]"))
            rows[name] = [*own, 2 * NormalDist().cdf(-size), *rates.p_value(size, draws)]
        columns = ["coefficient", "std_error", "normal_p_value", "p_value", "p_value_mcse"]
        return pd.DataFrame([*rows.values()], pd.Index(rows, name="predictor"), columns)

    @with_warnings
    def size(self, nominal: float = 0.05) -> pd.DataFrame:
        """Return how often each test of this nominal size rejects, when the series predict nothing.

        The table has a row for each predictor. ``t_test`` is the ordinary test's rate, and
        ``bootstrap`` this one's, by the warp-speed method. Each has a Monte Carlo standard error.
        """
        rows = []
        for column in (f"abs_t[{name}]" for name in self.predictors):
            ours = self.study.rejections(column, size=nominal)
            usual = self.study.rejections(column, NormalDist().inv_cdf(1 - nominal / 2))
            rows.append(np.hstack([each[["rate", "rate_mcse"]].iloc[0] for each in (usual, ours)]))
        columns = [name + end for name in ("t_test", "bootstrap") for end in ("", "_mcse")]
        return pd.DataFrame(rows, pd.Index(self.predictors, name="predictor"), columns)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the study. ``spanning_test`` with this folder as ``out`` then computes nothing."""
        self.study.save(folder, overwrite=overwrite)
