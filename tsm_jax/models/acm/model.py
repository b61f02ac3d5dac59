"""The parameters of the regression-based affine model."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import LowerTriangular, Positive, Real
from tsm_jax.core.bonds import whole_months
from tsm_jax.core.factors import (
    component_weights,
    explosive_warnings,
    require_enough,
    spectral_radius,
)
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import parameter, setting
from tsm_jax.data.maturities import in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.models.acm.curve import completed, require_maturities
from tsm_jax.models.acm.equilibrium import ACMEquilibrium
from tsm_jax.models.acm.regressions import three_steps
from tsm_jax.models.acm.values import MONTHS, RETURN_MATURITIES, us_estimates
from tsm_jax.runtime.program_cache import brief_program

_SHORTEST_IN_COMPONENTS = 0.25
_MOST_FACTORS = 8
_POOR_FIT = 0.001  # The New York Fed's pricing errors are a third of this.


class ACM(Model):
    """The affine model that Adrian, Crump and Moench (2013) estimate by three regressions.

    The factors are principal components of yields less their means,
    ``X_t = weights y_t − factor_mean``. Each month, with standard normal shocks ``e``,

        X_t = transition X_{t−1} + shocks e_t

    Under the pricing measure this autoregression has the intercept ``−λ₀`` and the matrix
    ``transition − λ₁``. The model has no likelihood, so it cannot be sampled or profiled. It needs
    monthly data, and rates are decimals a year. The default options are those of the New York Fed's
    term premia.

    Attributes:
        factor_mean: The means of the principal components, of shape (factors,).
        transition: The autoregression's matrix, of shape (factors, factors).
        shocks: The lower Cholesky factor of its innovations' covariance.
        rate_intercept: The constant in the one-month yield's regression on the factors.
        rate_loadings: The slopes in that regression, of shape (factors,).
        risk_intercept: ``λ₀``, the constant part of the prices of risk, of shape (factors,).
        risk_loadings: ``λ₁``, their loadings on the factors, of shape (factors, factors).
        return_noise: The standard deviation of the errors in one-month log returns, which are not
            annualised.
        rate_noise: The standard deviation of the errors in the one-month yield.
        weights: The weight of each yield in each factor, of shape (factors, maturities). A fit sets
            them to the principal components of the data's yields, from three months to the longest
            of ``return_maturities``.
        weight_maturities: The maturities, in years, of the columns of ``weights``.
        factors: The number of factors, from 1 to 8. Change it with ``replace``.
        return_maturities: The maturities, in years, of the bonds whose excess returns are
            regressed.
        interpolate: Whether to compute every monthly maturity from a natural cubic spline through
            the data's yields, if the data lack some.

    Examples:
        ```python
        import jax
        import tsm_jax as tsm

        model = tsm.ACM.paper()
        data = model.simulate(jax.random.key(0), 143)  # or tsm.read_acm_yields(...)
        print(tsm.fit(model, data).premia([10]).tail())
        ```
    """

    factor_mean: Float[Array, " n"] = parameter(
        Real(0.01), unit="%", symbol="m", meaning="Mean of each principal component of yields"
    )
    transition: Float[Array, "n n"] = parameter(
        Real(), symbol="Φ", meaning="Monthly transition matrix of the factors"
    )
    shocks: Float[Array, "n n"] = parameter(
        LowerTriangular(),
        unit="%",
        symbol="L",
        meaning="Cholesky factor of the covariance of monthly shocks to the factors",
    )
    rate_intercept: Float[Array, ""] = parameter(
        Real(0.01), unit="%", symbol="δ_0", meaning="Intercept of the one-month yield"
    )
    rate_loadings: Float[Array, " n"] = parameter(
        Real(), symbol="δ_1", meaning="Loadings of the one-month yield on the factors"
    )
    risk_intercept: Float[Array, " n"] = parameter(
        Real(0.01), unit="%", symbol="λ_0", meaning="Constant part of the prices of risk"
    )
    risk_loadings: Float[Array, "n n"] = parameter(
        Real(), symbol="λ_1", meaning="Loadings of the prices of risk on the factors"
    )
    return_noise: Float[Array, ""] = parameter(
        Positive(),
        unit="bp",
        symbol="σ",
        meaning="Standard deviation of the errors in one-month log returns",
    )
    rate_noise: Float[Array, ""] = parameter(
        Positive(),
        unit="bp",
        symbol="σ_r",
        meaning="Standard deviation of the errors in the one-month yield",
    )
    weights: Float[Array, "n m"] = setting()
    weight_maturities: tuple[float, ...] = eqx.field(
        static=True, default=MONTHS[2:], converter=in_years
    )
    factors: int = eqx.field(static=True, default=5)
    return_maturities: tuple[float, ...] = eqx.field(
        static=True, default=RETURN_MATURITIES, converter=in_years
    )
    interpolate: bool = eqx.field(static=True, default=False)

    default_maturities: ClassVar[tuple[float, ...]] = MONTHS
    default_objective: ClassVar[Literal["regression"]] = "regression"
    default_starts: ClassVar[int] = 1

    def __check_init__(self) -> None:
        require_count("factors", n := self.factors, 1, _MOST_FACTORS)
        vectors = dict.fromkeys(("factor_mean", "rate_loadings", "risk_intercept"), (n,))
        matrices = dict.fromkeys(("transition", "shocks", "risk_loadings"), (n, n))
        self.require_shapes(**vectors, **matrices)
        months = whole_months(self.return_maturities)
        if len(months) < n or months.min() < 2:
            raise InputError(
                f"{n} factors need at least {n} return_maturities, each of two months or more."
            )
        if np.shape(self.weights) != (shape := (n, len(self.weight_maturities))):
            raise InputError(f"weights must have a row a factor and a column a maturity: {shape}.")
        if not isinstance(self.interpolate, bool):
            raise InputError(f"interpolate must be true or false, not {self.interpolate!r}.")

    @classmethod
    def paper(cls) -> Self:
        """Return the model at our estimates on the New York Fed's input, 1961-06 to 2025-06."""
        return cls(**_consistent_values(5))

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return a copy with some parameters or options changed.

        If ``factors`` changes, the parameters that you do not give take illustrative values of the
        new size.
        """
        changes = {**(values or {}), **named}
        if (factors := changes.get("factors", self.factors)) != self.factors:
            require_count("factors", factors, 1, _MOST_FACTORS)
            changes = _consistent_values(factors) | changes
        return super().replace(changes)

    @brief_program
    def solve(self) -> ACMEquilibrium:
        """Return the equilibrium. Prices are in closed form, so this cannot fail."""
        return ACMEquilibrium(self)

    @property
    def source_maturities(self) -> tuple[float, ...]:
        """Every whole month up to the longest of ``return_maturities``, in years."""
        longest = whole_months(self.return_maturities).max()
        return tuple(months / 12 for months in range(1, longest + 1))

    def observations(self, data: Panel) -> Panel:
        """Return a panel of the yields at whole months, up to the longest of ``return_maturities``.

        A blank yield is filled from its date's other yields, if one of those is close in maturity.

        Raises:
            InputError: If the data are not monthly, or lack a yield that the regressions need and
                ``interpolate`` is false.
        """
        data, wanted = super().observations(data), self.source_maturities
        if self.extra_observations:
            raise InputError("The ACM regressions use only yields. For surveys, use affine.")
        if data.frequency != "monthly":
            raise InputError(f"ACM regresses one-month returns, and the data are {data.frequency}.")
        if self.interpolate and not set(wanted) <= set(data.maturities):
            return completed(data, wanted, anywhere=True)
        require_maturities(data, self.return_maturities)
        kept = tuple(years for years in wanted if years in data.maturities)
        if np.isnan(yields := np.asarray(data.at(kept))).any():
            return completed(data, kept, anywhere=self.interpolate)
        return data.with_rates(yields, kept)

    def adapted_to(self, data: Panel) -> Self:
        """Return a copy whose ``weights`` are this sample's principal components.

        Its parameters do not match those weights until ``estimate`` has replaced them.

        Raises:
            InputError: If the sample is too short for this many factors.
        """
        complete = np.isnan(data.yields).sum(1) == 0
        if (pairs := (complete[1:] & complete[:-1]).sum()) < (needed := 4 * (2 * self.factors + 1)):
            raise InputError(
                f"The sample is too short for {self.factors} factors. The regressions need at "
                f"least {needed} pairs of consecutive months with every yield, and it has {pairs}."
            )
        years = tuple(each for each in data.maturities if each >= _SHORTEST_IN_COMPONENTS)
        curve = data.with_rates(np.where(complete[:, None], data.at(years), np.nan), years)
        require_enough(curve, self.factors)
        return self.replace(weights=component_weights(curve, self.factors), weight_maturities=years)

    def estimate(self, data: Panel, weights: Float[Array, " periods"]) -> Self:
        """Return the model estimated by the three regressions of Adrian, Crump and Moench (2013).

        The first is the factors' autoregression. The second regresses one-month log excess returns
        on a constant, the lagged factors and the innovations of the first. The third regresses the
        coefficients on the constant, adjusted for convexity, and on the lagged factors across bonds
        on their exposures to the innovations, which gives ``λ₀`` and ``λ₁``.

        Dates that lack a yield are skipped. ``weights`` has one entry for each date, as described
        under ``Model.estimate``.
        """
        return self.unchecked_replace(three_steps(self, data, weights))

    def is_stationary(self) -> bool:
        """Return whether every eigenvalue of ``transition`` lies inside the unit circle."""
        return spectral_radius(self.transition) < 1

    def data_warnings(self, data: Panel) -> list[str]:
        """Return warnings of explosive factors, skipped dates, and pricing errors above 10 bp."""
        messages, missing = explosive_warnings(self.transition), np.isnan(data.yields)
        if skipped := (missing.any(1) & ~missing.all(1)).sum():
            messages.append(
                f"The regressions skip {skipped:,} dates that lack part of the curve. Their "
                "factors are inferred from their other yields or, with too few, from other dates."
            )
        yields, (intercept, slopes) = data.at(self.weight_maturities), _loadings(self)
        factors = np.asarray(yields) @ np.asarray(self.weights).T - np.asarray(self.factor_mean)
        errors = np.asarray(yields) - np.asarray(intercept) - factors @ np.asarray(slopes).T
        errors = errors[~np.isnan(errors)]
        if errors.size and (miss := np.sqrt(np.mean(errors**2))) > _POOR_FIT:
            messages.append(
                f"The fitted yields miss the data by {1e4 * miss:,.0f} bp. The regressions "
                "fit returns and not yields, so the premia can be as far out. Try other factors."
            )
        return messages


def _consistent_values(factors: int) -> dict[str, Any]:
    """Return the stored estimates, with weights that recover the factors from the fitted yields."""
    values = us_estimates(factors)
    intercept, slopes = map(np.asarray, _loadings(ACM(**values, return_maturities=MONTHS[1:])))
    weights = np.linalg.pinv(slopes)
    return values | {"weights": weights, "factor_mean": weights @ intercept}


@brief_program
def _loadings(model: ACM) -> tuple[Array, Array]:
    return model.solve().loadings(model.weight_maturities)
