"""The path of the yield curve after a plan is announced."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from tsm_jax.data.panel import has_values
from tsm_jax.inference.components import Rate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Path = Float[Array, "months m"]


class PolicyEffects(eqx.Module):
    """What a plan does to rates, as ``policy`` returns it.

    Each path has shape (months, rates), starts in month 0, and is the change from what rates would
    have been without the plan, in decimals a year.

    Attributes:
        effect: The change in each rate.
        expected_short_rate: The part of it that is guidance on the short rate.
        forward: The change in the one-month forward rate that starts at each rate's end.
        lower: The lower end of the band of ``effect``, or None if nothing is uncertain. The band
            allows for the parameters of a fit, and for a range of risk aversion.
        upper: Its upper end.
        forward_lower: The lower end of the band of ``forward``, or None.
        forward_upper: Its upper end.
        holdings: The change in holdings in each month, as a share of GDP.
        ten_year_equivalents: The same, with each bond weighted by its maturity over ten years.
        risk_aversions: The two ends of the range of risk aversion at the estimate, which are equal
            if there is no range. They are NaN if a plan of guidance alone was given none.
        benchmark: The effect on the 10-year yield of buying 1% of GDP in 10-year bonds.
        against: The effects of the plan that was given as ``against``, or None.
        difference: The effects of the plan less that one, with their own bands, or None.
        rates: The start and the end of each rate, in years. A yield starts at zero.
        level: The probability within each band.
        basis: Where risk aversion came from, in words. ``scale`` is the whole sentence.
        includes: What the bands allow for, in words.
        warnings: Anything about the result that needs care, the fit's own warnings included.
        source: The fit that was used, or the name of the model if there is no fit.
    """

    effect: Path
    expected_short_rate: Path
    forward: Path
    holdings: Float[Array, " months"]
    ten_year_equivalents: Float[Array, " months"]
    risk_aversions: Float[Array, " 2"]
    benchmark: Float[Array, ""]
    rates: tuple[Rate, ...] = eqx.field(static=True)
    level: float = eqx.field(static=True)
    basis: str = eqx.field(static=True)
    includes: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    source: Any = eqx.field(static=True)
    lower: Path | None = None
    upper: Path | None = None
    forward_lower: Path | None = None
    forward_upper: Path | None = None
    against: "PolicyEffects | None" = None
    difference: "PolicyEffects | None" = None

    def __repr__(self) -> str:
        if not has_values(self.effect) or self.effect.ndim > 2:
            return eqx.tree_pformat(self)
        table = self.summary().round(1).to_string()
        return "\n".join(["Effects in basis points", table, self.size, self.scale, self.includes])

    @property
    def term_premium(self) -> Path:
        """The change in each rate's term premium, which is all but ``expected_short_rate``."""
        return self.effect - self.expected_short_rate

    @property
    def months(self) -> np.ndarray:
        """The months of the paths, from 0 to the horizon."""
        return np.arange(self.effect.shape[-2])

    @property
    def risk_aversion(self) -> Float[Array, ""]:
        """The risk aversion ``a`` behind ``effect``, which is the middle of any range."""
        return self.risk_aversions.mean(-1)

    @property
    def scale(self) -> str:
        """Sentences that say which risk aversion was used, and what it implies."""
        low, high = np.asarray(self.risk_aversions)
        if np.isnan(low):
            return "The effects of guidance alone do not depend on risk aversion."
        spread = f", the middle of {low:.4g} to {high:.4g}" * bool(low != high)
        change = 1e4 * float(self.benchmark)
        return (
            f"Risk aversion is {(low + high) / 2:.4g}{spread}, {self.basis}. At that value, buying "
            f"1% of GDP in 10-year bonds {'raises' if change > 0 else 'lowers'} their yield by "
            f"{abs(change):.3g} bp."
        )

    @property
    def size(self) -> str:
        """A sentence with the largest change in holdings, as a check on the plan's units."""
        peak = self.holdings[np.abs(self.holdings).argmax()]
        return f"Up to month {self.months[-1]}, holdings change by at most {peak + 0:.2%} of GDP."

    def summary(self) -> pd.DataFrame:
        """Return ``effect`` and its band in basis points, for month 0 and some later months."""
        last = self.months[-1]
        months = sorted({last, *(month for month in (0, 12, 36, 60, 120) if month < last)})
        labels = pd.Index([rate.label for rate in self.rates], name="rate")
        index = pd.MultiIndex.from_product([pd.Index(months, name="month"), labels])
        paths = {"effect": self.effect, "lower": self.lower, "upper": self.upper}
        columns = {n: np.asarray(p)[months].ravel() for n, p in paths.items() if p is not None}
        return self._described(1e4 * pd.DataFrame(columns, index))

    def to_frame(self) -> pd.DataFrame:
        """Return every path as a tidy table, with a row for each month and rate.

        The columns that end in ``_bp`` are in basis points. ``risk_aversion`` and ``scale`` say
        which risk aversion was used. ``write_tidy`` writes the table to a file.
        """
        rows = [(month, rate.label, *rate) for month in self.months for rate in self.rates]
        table = pd.DataFrame(rows, columns=["month", "rate", "start_years", "maturity_years"])
        for name, path in self.paths().items():
            table[f"{name}_bp"] = 1e4 * path.ravel()
        for label, other in {"against": self.against, "difference": self.difference}.items():
            for name in ("effect", "lower", "upper") if other else ():
                if (path := getattr(other, name)) is not None:
                    table[f"{label}_{name}_bp"] = 1e4 * np.asarray(path).ravel()
        return self._described(
            table.assign(risk_aversion=float(self.risk_aversion), scale=self.scale)
        )

    def paths(self) -> dict[str, np.ndarray]:
        """Return the paths that there are by name, with any band of ``term_premium`` too."""
        names = "effect", "lower", "upper", "expected_short_rate", "term_premium"
        paths = {name: getattr(self, name) for name in names}
        if self.lower is not None:  # Guidance is known, so it adds nothing to a band's width.
            ends = {end: paths[end] - self.expected_short_rate for end in ("lower", "upper")}
            paths |= {f"term_premium_{end}": path for end, path in ends.items()}
        paths |= {n: getattr(self, n) for n in ("forward", "forward_lower", "forward_upper")}
        return {name: np.asarray(path) for name, path in paths.items() if path is not None}

    def plot(self) -> "Figure":
        """Return a Matplotlib figure of each rate's path in basis points, with its band."""
        from tsm_jax.report.policy_sections import policy_figure

        return policy_figure(self)

    def _described(self, table: pd.DataFrame) -> pd.DataFrame:
        table.attrs.update(scale=self.scale, includes=self.includes, warnings=self.warnings)
        return table
