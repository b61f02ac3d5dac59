"""The parameters of the Gaussian affine model."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import LowerTriangular, Positive, Real
from tsm_jax.core.bonds import Loadings, whole_months
from tsm_jax.core.factors import (
    Transition,
    component_weights,
    explosive_warnings,
    require_enough,
    spectral_radius,
)
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import parameter, setting
from tsm_jax.core.reparameterisation import Reparameterisation
from tsm_jax.data.maturities import in_years
from tsm_jax.data.panel import Panel
from tsm_jax.errors import InputError, require_count
from tsm_jax.models.affine.eigenvalues import Decreasing, Unordered
from tsm_jax.models.affine.equilibrium import AffineEquilibrium, rotated
from tsm_jax.models.affine.starts import data_starts
from tsm_jax.models.affine.values import ESTIMATES, MATURITIES, illustrative
from tsm_jax.numerics.status import is_concrete
from tsm_jax.priors import LogNormal, Normal, Uniform
from tsm_jax.runtime.program_cache import brief_program, cached_filter_jit

Exact = tuple[float, ...] | Literal["components"] | None

_HIGHEST = 1.05
_MOST_FACTORS = 10


def _exact(value: Any) -> Exact:
    if isinstance(value, str) and value == "components":
        return "components"
    return None if value is None else tuple(sorted(in_years(value)))


class Affine(Model):
    """The Gaussian affine model, in the canonical form of Joslin, Singleton and Zhu (2011).

    The factors are portfolios of yields, ``P_t = weights y_t``. Each month they follow an
    unrestricted vector autoregression with standard normal shocks ``e``:

        P_t = intercept + transition P_{t−1} + shocks e_t

    Bond prices then need only the risk-neutral ``eigenvalues`` and one ``drift``. Rates are
    decimals a year, and maturities must be whole numbers of months. The parameters stay monthly if
    the data are quarterly or annual.

    Attributes:
        eigenvalues: The eigenvalues of the monthly risk-neutral transition matrix, in decreasing
            order. Two may be equal.
        drift: The paper's ``k∞``. With ``λ₁`` the largest eigenvalue, the short rate's risk-neutral
            mean is ``k∞/(1 − λ₁)``.
        intercept: The autoregression's constants, of shape (factors,).
        transition: Its matrix, of shape (factors, factors).
        shocks: The lower Cholesky factor of its innovations' covariance.
        noise: The standard deviation of each yield's measurement error.
        weights: The weight of each yield in each portfolio, of shape (factors, maturities). A fit
            sets them to the data's first principal components, or to the ``exact`` yields.
        weight_maturities: The maturities, in years, of the columns of ``weights``.
        factors: The number of factors, from 1 to 10. Change it with ``replace``.
        exact: What is priced without error. Give one maturity for each factor, or ``"components"``.
            The likelihood is then conditional on the first date. By default every yield has an
            error.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.Affine.paper().replace(eigenvalues=[0.997, 0.94, 0.94])
        print(model.solve().loadings([1, 10]))
        ```
    """

    eigenvalues: Float[Array, " n"] = parameter(
        Decreasing(0, _HIGHEST),
        prior=Uniform(0, _HIGHEST),
        symbol="λ",
        meaning="Eigenvalues of the monthly risk-neutral transition matrix",
    )
    drift: Float[Array, ""] = parameter(
        Real(0.001),
        prior=Normal(0, 0.005),
        unit="bp",
        symbol="k_∞",
        meaning="Risk-neutral drift, which sets the level of long yields",
    )
    intercept: Float[Array, " n"] = parameter(
        Real(0.02),
        prior=Normal(0, 0.02),
        unit="%",
        symbol="μ",
        meaning="Intercept of the factors' monthly dynamics",
    )
    transition: Float[Array, "n n"] = parameter(
        Transition(),
        prior=Normal(0, 2),
        symbol="Φ",
        meaning="Monthly transition matrix of the factors",
    )
    shocks: Float[Array, "n n"] = parameter(
        LowerTriangular(),
        prior=Normal(0, 0.02),
        unit="%",
        symbol="L",
        meaning="Cholesky factor of the covariance of monthly shocks to the factors",
    )
    noise: Float[Array, ""] = parameter(
        Positive(),
        prior=LogNormal(0.001, 1.5),
        unit="bp",
        symbol="σ_y",
        meaning="Standard deviation of each yield's measurement error",
    )
    weights: Float[Array, "n m"] = setting()
    weight_maturities: tuple[float, ...] = eqx.field(
        static=True, default=MATURITIES, converter=in_years
    )
    factors: int = eqx.field(static=True, default=3)
    exact: Exact = eqx.field(static=True, default=None, converter=_exact)

    default_maturities: ClassVar[tuple[float, ...]] = MATURITIES
    default_starts: ClassVar[int] = 8
    cpu_lanes: ClassVar[int] = 16  # The compiler leaves most loops over 8 lanes unvectorised.
    suggests_anchors: ClassVar[bool] = False
    headline_figures: ClassVar[tuple[str, ...]] = ("risk_neutral_eigenvalues", "risk_neutral_mean")
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        require_count("factors", n := self.factors, 1, _MOST_FACTORS)
        self.require_shapes(eigenvalues=(n,), intercept=(n,), transition=(n, n), shocks=(n, n))
        if isinstance(self.exact, tuple) and len(self.exact) != n:
            raise InputError(
                f"exact needs one maturity for each of the {n} factors, not {len(self.exact)}. To "
                "change their number, set factors too."
            )
        if np.shape(self.weights) != (shape := (n, len(whole_months(self.weight_maturities)))):
            raise InputError(f"weights must have a row a factor and a column a maturity: {shape}.")
        if self.exact == "components" and is_concrete(self.weights):
            weights = np.asarray(self.weights)
            if not np.allclose(weights @ weights.T, np.eye(n), atol=1e-9):
                raise InputError("Exact components need weights whose rows are orthonormal.")

    @classmethod
    def paper(cls) -> Self:
        """Return the three-factor model at our estimates on the paper's sample, 1990 to 2007.

        Every yield has an error.
        """
        return cls(**ESTIMATES)

    def replace(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Self:
        """Return a copy with some parameters or options changed.

        If ``factors`` changes, any parameter whose shape or meaning depends on it, and that you do
        not give, takes an illustrative value.
        """
        changes = {**(values or {}), **named}
        if (factors := changes.get("factors", self.factors)) != self.factors:
            require_count("factors", factors, 1, _MOST_FACTORS)
            changes = illustrative(factors) | changes
        return super().replace(changes)

    @cached_filter_jit
    def solve(self) -> AffineEquilibrium:
        """Return the equilibrium, in which the model's yields reproduce its own portfolios."""
        return rotated(self)

    def adapted_to(self, data: Panel) -> Self:
        """Return a model with the same prices and dynamics, written in this sample's portfolios.

        Raises:
            InputError: If the sample has too few maturities or dates for this many factors.
        """
        require_enough(data, self.factors)
        whole_months(data.maturities)
        if isinstance(self.exact, tuple):
            data.at(self.exact)  # This names any that the data lack.
            years, weights = self.exact, np.eye(self.factors)
        else:
            years, weights = data.maturities, component_weights(data, self.factors)
        if years == self.weight_maturities and np.array_equal(weights, self.weights):
            return self
        solved, loadings = _loadings(self, years)
        solved.require_ok()
        shift, change = (weights @ np.asarray(part) for part in loadings)
        transition = change @ np.asarray(self.transition) @ np.linalg.inv(change)
        root = np.linalg.qr((change @ np.asarray(self.shocks)).T).R.T
        return self.replace(
            intercept=change @ np.asarray(self.intercept) + shift - transition @ shift,
            transition=transition,
            shocks=root * np.sign(np.diag(root)),
            weights=weights,
            weight_maturities=years,
        )

    def starting_points(self, data: Panel) -> list[Self]:
        """Return models with least-squares dynamics and a grid of eigenvalues, best fit first."""
        return [self.replace(values) for values in data_starts(self, data)]

    def reparameterisation(self, free: tuple[str, ...]) -> Reparameterisation:
        """Return coordinates in which the eigenvalues may meet and cross, if they are ``free``."""
        return Unordered("drift" in free) if "eigenvalues" in free else Reparameterisation()

    def for_any_maturities(self, longest: float) -> tuple[Self, float] | None:
        """Return the model with a weight for every month up to the next multiple of ten years."""
        if self.exact:
            return None
        horizon = 10.0 * math.ceil(max(longest, *self.weight_maturities) / 10)
        months, general = np.arange(1, 12 * horizon + 1), copy.copy(self)
        chosen = np.equal.outer(whole_months(self.weight_maturities), months)
        object.__setattr__(general, "weights", np.asarray(self.weights) @ chosen)
        object.__setattr__(general, "weight_maturities", tuple((months / 12).tolist()))
        return general, horizon

    def errors_cannot_persist(self) -> str | None:
        """Return a sentence that says why the pricing errors cannot persist, or else None."""
        if self.exact == "components":
            return "Exact components tie the errors together. Leave out exact, or list maturities."
        return super().errors_cannot_persist()

    def is_stationary(self) -> bool:
        """Return whether every eigenvalue of ``transition`` lies inside the unit circle."""
        return spectral_radius(self.transition) < 1

    def data_warnings(self, data: Panel) -> list[str]:
        """Return a warning if the factors are not stationary."""
        return explosive_warnings(self.transition)


@brief_program
def _loadings(model: Affine, maturities: tuple[float, ...]) -> tuple[AffineEquilibrium, Loadings]:
    return (solved := model.solve()), solved.loadings(maturities)
