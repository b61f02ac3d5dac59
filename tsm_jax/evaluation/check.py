"""Compare the data with samples simulated from a fit, and say whether to publish it."""

import dataclasses
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
from jaxtyping import Float

from tsm_jax.core import released
from tsm_jax.errors import InputError, SolveError, require_count
from tsm_jax.evaluation.fragility import fragilities
from tsm_jax.evaluation.statistics import PRICING_ERRORS, choose_statistics, simulate_statistics
from tsm_jax.inference.bands import DrawnParameters
from tsm_jax.numerics.draws import seeded_key
from tsm_jax.runtime.store import Format, Record, fingerprint

if TYPE_CHECKING:
    from tsm_jax.inference.result import Fit
    from tsm_jax.sampling.result import Posterior

CHECK = Format("check", version=1)

_SIZE = 0.05
_FEWEST_SAMPLES, _MOST_SAMPLES = 99, 100_000
_COLUMNS = ["data", "median", "lower", "upper", "p_value", "adjusted_p_value"]
_RATES = ("mean(", "std(", "change_std(", "annual_change_std(", PRICING_ERRORS[0])
_LEVEL, _MOVEMENTS, _CURVE = (
    "the premium's level",
    "the premium's movements",
    "the fit of the curve",
)
_ADVICE = {
    _LEVEL: "The model's mean yields are not the sample's, so the premium's level may be wrong "
    "even if its changes are right. Try --preset recommended, surveys, or anchors on the means.",
    _MOVEMENTS: "The model's yields do not move as the data do, so changes in the premium may be "
    "misattributed. Use --preset recommended if you have not, and compare the premium with the "
    "affine model's.",
    _CURVE: "The model misses the curve's shape or its own errors. That need not move the premium, "
    "but it makes standard errors too small. Try --preset recommended, which lets errors persist. "
    "If they already do, try --errors by-maturity, more factors, or fewer short maturities.",
}
_PLAIN_FIELDS = ("samples", "failed", "seed", "source", "fit_request")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Check:
    """How the data compare with samples simulated from a fit, and what is fragile about the fit.

    It is returned by ``Fit.check`` and ``Posterior.check``. Read ``message`` first.

    Attributes:
        fragile: A message for each thing that could overturn the estimate.
        notes: A message for each thing that could not be checked, with the reason.
        samples: The number of samples that were simulated.
        failed: The number of those that were left out, because a statistic was not finite.
        seed: The seed of the samples.
        source: ``"fit"`` if the samples came from the estimate, or ``"posterior"`` if each came
            from a posterior draw.
        fit_request: The ``request`` of the fit that was checked.
    """

    fragile: tuple[str, ...]
    notes: tuple[str, ...]
    samples: int
    failed: int
    seed: int
    source: str
    fit_request: str
    _table: pd.DataFrame

    def __repr__(self) -> str:
        return "\n".join([self.message, *(f"- {problem}" for problem in self.problems)])

    @property
    def p_value(self) -> float:
        """The p-value of the joint test, which is the smallest adjusted p-value of any statistic.

        It is the share of samples whose most unusual statistic is at least as unusual as that of
        the data. The data count as one of the samples.
        """
        return float(self._table["adjusted_p_value"].min())

    @property
    def verdict(self) -> Literal["ok", "caution", "rejected"]:
        """The outcome of the check: ``"ok"``, ``"caution"`` or ``"rejected"``.

        It is ``"rejected"`` if ``p_value`` is at most 5%, and otherwise ``"caution"`` if anything
        is fragile.
        """
        return "rejected" if self.p_value <= _SIZE else "caution" if self.fragile else "ok"

    @property
    def message(self) -> str:
        """The verdict in words."""
        evidence = f"(p = {self.p_value:.2g}, allowing for {len(self._table)} statistics)"
        alike = f"The data look like samples from this {self.source} {evidence}"
        return {
            "ok": f"OK. {alike}, and nothing fragile was found.",
            "caution": f"Caution. {alike}, but the estimate is fragile.",
            "rejected": f"Rejected. The data do not look like samples from this {self.source} "
            f"{evidence}. This bears on {' and '.join(self.bears_on)}.",
        }[self.verdict]

    @property
    def bears_on(self) -> tuple[str, ...]:
        """What the statistics that reject the model put in doubt. It is empty if none does.

        Means bear on ``"the premium's level"``. Pricing errors and principal components bear on
        ``"the fit of the curve"``. Every other statistic bears on ``"the premium's movements"``.
        """
        missed = self._table.index[self._table["adjusted_p_value"] <= _SIZE]
        return tuple(each for each in _ADVICE if each in set(map(_subject, missed)))

    @property
    def advice(self) -> tuple[str, ...]:
        """What to try, for each thing that a rejection ``bears_on``."""
        return tuple(_ADVICE[subject] for subject in self.bears_on)

    @property
    def not_tested(self) -> str:
        """What the check cannot see, whatever its verdict."""
        return (
            "The check does not test for changing volatility, fat tails, breaks or a lower bound. "
            "Nor can yields show that the model's expectations are those of investors."
        )

    @property
    def problems(self) -> tuple[str, ...]:
        """A message for each statistic that rejects the model, followed by those in ``fragile``."""
        missed = self._table[self._table["adjusted_p_value"] <= _SIZE]
        return (*(_describe(str(name), row) for name, row in missed.iterrows()), *self.fragile)

    def summary(self) -> pd.DataFrame:
        """Return a row for each statistic. Means and standard deviations are decimals a year.

        The columns are its value in the ``data``; its ``median`` over the simulated samples, with
        the ``lower`` and ``upper`` ends of their central 95%; its own two-sided ``p_value``; and
        the ``adjusted_p_value``, which allows for the number of statistics.
        """
        return self._table.copy()

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the check to a folder. If its fit is there too, the report includes the check."""
        fields = {name: getattr(self, name) for name in (*_PLAIN_FIELDS, "fragile", "notes")}
        record = Record(fields | {"names": list(self._table.index)}, {"table": self._table.values})
        request = fingerprint(self.fit_request, self.source, self.samples, self.seed)
        CHECK.write(Path(folder), record, request, overwrite=overwrite)

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Check":
        """Return the check that was saved in a folder."""
        fields, arrays = CHECK.read(Path(folder))
        try:
            texts = tuple(fields["fragile"]), tuple(fields["notes"])
            table = pd.DataFrame(arrays["table"], pd.Index(fields["names"], name="name"), _COLUMNS)
            return cls(*texts, **{name: fields[name] for name in _PLAIN_FIELDS}, _table=table)
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"The saved check is damaged: {error!r}.") from None


def check(result: "Fit | Posterior", *, samples: int = 999, seed: int = 0) -> Check:
    """Return the verdict on a fit or a posterior, with the statistics and problems behind it.

    The test is the smallest p-value among the statistics, placed in its own distribution over the
    same simulations (Westfall and Young 1993). For a posterior it is a posterior predictive check
    (Gelman, Meng and Stern 1996).

    Args:
        samples: how many to simulate, from 99 to 100,000. Each has the data's length and gaps.
        seed: the same seed gives the same samples.
    """
    if not hasattr(result, "check"):
        raise InputError(f"check takes a Fit or a Posterior, not {type(result).__name__}.")
    require_count("samples", samples, _FEWEST_SAMPLES, _MOST_SAMPLES)
    key, samples = seeded_key(seed), int(samples)
    sampled: Any = isinstance(result, DrawnParameters) and result
    fit: Any = sampled.fit if sampled else result
    draws = sampled.draws_for_bands(samples).rows if sampled else None
    fit.require_yields()
    equilibrium = (
        fit.equilibrium if released.has_equilibrium(fit.model) else released.solve(fit.model)
    )
    equilibrium.require_ok()
    statistics, observed, notes = choose_statistics(fit, equilibrium)
    simulated = simulate_statistics(statistics, fit, equilibrium, draws, key, samples)
    usable = np.isfinite(simulated).all(1)
    failed = int((~usable).sum())
    lost = f"{failed:,} of {samples:,} simulated samples have a statistic that is not finite"
    if 2 * failed > samples:
        raise SolveError(f"{lost}, so the model cannot be compared with the data.")

    fragile, unexamined = fragilities(fit, equilibrium)
    if sampled:
        own = [message for message in result.warnings if message not in fit.warnings]
        fragile = [*own, *(f"At the mode: {each}" for each in fragile)]
    if failed:
        fragile.append(f"{lost}. They are left out, which can bias the comparison.")
    index = pd.Index(statistics.names, name="name")
    table = pd.DataFrame(compare(observed, simulated[usable]), index, _COLUMNS)
    source = "fit" if draws is None else "posterior"
    return Check(
        tuple(fragile),
        (*notes, *unexamined),
        samples,
        failed,
        int(seed),
        source,
        fit.request,
        table,
    )


def compare(
    observed: Float[np.ndarray, " k"], simulated: Float[np.ndarray, "samples k"]
) -> Float[np.ndarray, "k 6"]:
    """Return the columns of ``Check.summary``.

    The data are pooled with the simulations and treated like any of them. So if they come from the
    same distribution, the smallest adjusted p-value is at most 5% no more than 5% of the time.
    """
    pooled = np.vstack([observed, simulated])
    ranks = (pd.DataFrame(sign * pooled).rank(method="max").to_numpy() for sign in (1, -1))
    depth = np.minimum(*ranks)
    # Each statistic has two most extreme samples. Distance breaks that tie, or else a few
    # hundred samples could never reject.
    low, median, high = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
    gaps, widths = np.abs(pooled - median), np.where(pooled > median, high - median, median - low)
    scores = gaps / np.maximum(gaps + widths, np.finfo(float).tiny) / 2 - depth
    adjusted = (scores.max(1)[:, None] >= scores[0]).mean(0)
    own = np.minimum(2 * depth[0] / len(pooled), 1)
    return np.column_stack(
        [observed, *np.quantile(simulated, [0.5, 0.025, 0.975], axis=0), own, adjusted]
    )


def is_rate(name: str) -> bool:
    """Return whether the statistic with this name is in decimals a year."""
    return name.startswith(_RATES)


def _subject(name: str) -> str:
    if name.startswith("mean("):
        return _LEVEL
    return _CURVE if name in PRICING_ERRORS or "component_share" in name else _MOVEMENTS


def _describe(name: str, row: pd.Series) -> str:
    scale, unit = (100, "%") if is_rate(name) else (1, "")
    data, lower, upper = (f"{scale * row[end]:.4g}{unit}" for end in ("data", "lower", "upper"))
    text = f"{name} is {data} in the data, and from {lower} to {upper} in 95% of simulated samples."
    if name == PRICING_ERRORS[1] and row["data"] > row["upper"]:
        text += " Errors this persistent usually make standard errors and bands too narrow."
    return text
