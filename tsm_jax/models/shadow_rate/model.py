"""The parameters of the shadow-rate model."""

import copy
import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from tsm_jax.constraints import Interval, LowerTriangular, Positive, Real
from tsm_jax.core.bonds import whole_months
from tsm_jax.core.factors import (
    Transition,
    component_weights,
    explosive_warnings,
    require_enough,
    spectral_radius,
)
from tsm_jax.core.model import Model
from tsm_jax.core.parameters import parameter
from tsm_jax.data.calendar import bound
from tsm_jax.data.maturities import in_years, to_label
from tsm_jax.data.options import some
from tsm_jax.data.panel import Panel, RateKind
from tsm_jax.errors import InputError, unknown_name
from tsm_jax.models.shadow_rate.equilibrium import ShadowRateEquilibrium
from tsm_jax.models.shadow_rate.starts import data_starts
from tsm_jax.numerics.status import is_concrete
from tsm_jax.priors import LogNormal, Normal, Uniform

_FORWARDS = (0.25, 0.5, 1.0, 2.0, 5.0, 7.0, 10.0)
_HIGHEST = 1.05
_LARGEST_BOUND = 0.1
_BELOW = 3.0  # A rate this many error standard deviations below the bound cannot be explained.
_FAR = 0.002  # Bills have traded this far below a policy rate's floor.
_OFTEN = 0.01  # The share of dates with such a rate above which a fit warns.


def _changes(value: Any) -> tuple[tuple[str, float], ...]:
    usage = "bound_changes takes dates with bounds in decimals, such as [['2014-06', -0.001]]."
    try:
        pairs = list(value.items() if isinstance(value, Mapping) else map(tuple, value))
        months = {str(bound("start", date, "monthly")): level for date, level in pairs}
    except (TypeError, ValueError) as error:
        raise InputError(f"{usage} {error if isinstance(error, InputError) else ''}") from None
    sound = (isinstance(v, int | float) and abs(v) < _LARGEST_BOUND for v in months.values())
    if len(months) < len(pairs) or not all(sound):
        raise InputError(f"{usage} Give each month once.")
    return tuple(sorted((month, float(level)) for month, level in months.items()))


class ShadowRate(Model):
    """The shadow-rate model of Wu and Xia (2016), for rates near their lower bound.

    The short rate is the larger of a bound and a shadow rate, which is linear in three Gaussian
    factors ``x``. Each month, with standard normal shocks ``e``,

        short rate = max(lower_bound, level + x₁ + x₂)
        x_t = intercept + transition x_{t−1} + shocks e_t

    The likelihood comes from the extended Kalman filter. Rates are decimals a year, whereas the
    paper uses percent, and maturities must be whole numbers of months.

    Attributes:
        eigenvalues: ``ρ₁`` and ``ρ₂`` in the monthly risk-neutral transition matrix, which is
            ``[[ρ₁, 0, 0], [0, ρ₂, 1], [0, 0, ρ₂]]``.
        level: The paper's ``δ₀``, the constant in the shadow rate.
        intercept: The autoregression's constants, of shape (3,).
        transition: Its matrix, of shape (3, 3).
        shocks: The lower Cholesky factor of its innovations' covariance.
        noise: The standard deviation of each rate's measurement error.
        lower_bound: The bound on the short rate. It may be negative, and is fixed by default.
        bound_changes: Later bounds, by the month from which each applies, such as
            ``{"2014-06": -0.001}``. At each date, bonds are priced as if that date's bound would
            last for ever.
        observes: What the model explains. ``"forwards"`` means one-month forward rates, which are
            derived if the data are zero-coupon yields, and ``"yields"`` means the yields
            themselves. ``"auto"`` takes forward rates if the data hold them, or hold the two yields
            behind each of ``forwards``.
        forwards: The start, in years, of each forward rate to derive from yields.

    Examples:
        ```python
        import tsm_jax as tsm

        model = tsm.ShadowRate.paper().replace(lower_bound=0.0)
        print(model.solve().describe([1, 10]))
        ```
    """

    eigenvalues: Float[Array, " 2"] = parameter(
        Interval(0, _HIGHEST),
        prior=Uniform(0, _HIGHEST),
        symbol="ρ_Q",
        meaning="Eigenvalues of the monthly risk-neutral transition matrix",
    )
    level: Float[Array, ""] = parameter(
        Real(0.1),
        prior=Normal(0.05, 0.1),
        unit="%",
        symbol="δ_0",
        meaning="Intercept of the shadow rate",
    )
    intercept: Float[Array, " 3"] = parameter(
        Real(0.02),
        prior=Normal(0, 0.02),
        unit="%",
        symbol="μ",
        meaning="Intercept of the factors' monthly dynamics",
    )
    transition: Float[Array, "3 3"] = parameter(
        Transition(),
        prior=Normal(0, 2),
        symbol="ρ",
        meaning="Monthly transition matrix of the factors",
    )
    shocks: Float[Array, "3 3"] = parameter(
        LowerTriangular(),
        prior=Normal(0, 0.02),
        unit="%",
        symbol="Σ",
        meaning="Cholesky factor of the covariance of monthly shocks to the factors",
    )
    noise: Float[Array, ""] = parameter(
        Positive(),
        prior=LogNormal(0.001, 1.5),
        unit="bp",
        symbol="σ_y",
        meaning="Standard deviation of each rate's measurement error",
    )
    lower_bound: Float[Array, ""] = parameter(
        Real(0.005),
        prior=Normal(0, 0.005),
        fixed=True,
        unit="%",
        default=0.0025,
        symbol="r_min",
        meaning="Lower bound on the short rate",
    )
    bound_changes: tuple[tuple[str, float], ...] = eqx.field(
        static=True, default=(), converter=_changes
    )
    observes: Literal["auto", "forwards", "yields"] = eqx.field(static=True, default="auto")
    forwards: tuple[float, ...] = eqx.field(static=True, default=_FORWARDS, converter=in_years)

    default_maturities: ClassVar[tuple[float, ...]] = _FORWARDS
    default_starts: ClassVar[int] = 8
    suggests_anchors: ClassVar[bool] = False
    ignores_empty_dates: ClassVar[bool] = True

    def __check_init__(self) -> None:
        self.require_shapes(eigenvalues=(2,), intercept=(3,), transition=(3, 3), shocks=(3, 3))
        whole_months(self.forwards)
        if is_concrete(self.lower_bound) and abs(float(self.lower_bound)) >= _LARGEST_BOUND:
            raise InputError(f"lower_bound is {self.lower_bound}. Give a decimal: 0.25% is 0.0025.")
        if self.observes not in (choices := ("auto", "forwards", "yields")):
            raise unknown_name("value of observes", self.observes, choices)

    @classmethod
    def paper(cls) -> Self:
        """Return the model at the estimates in Table 1 of Wu and Xia (2016), in decimals."""
        values: dict[str, Any] = {
            "eigenvalues": [0.9978, 0.9502],
            "level": 0.13375,
            "intercept": [-0.003035, -0.002381, 0.000253],
            "transition": [
                [0.9638, -0.0026, 0.3445],
                [-0.0226, 0.942, 1.0152],
                [0.0033, 0.0028, 0.8869],
            ],
            "shocks": [[0.00416, 0, 0], [-0.003999, 0.002445, 0], [-0.00011, 0.000033, 0.00039]],
            "noise": 0.000893,
        }
        return cls(**values)

    def solve(self) -> ShadowRateEquilibrium:
        """Return the equilibrium. Prices are in closed form, so this cannot fail."""
        return ShadowRateEquilibrium(self)

    @property
    def rate_kinds(self) -> tuple[RateKind, ...]:
        """The kinds of rate that it explains: forward rates too, unless ``observes="yields"``."""
        return ("zero",) if self.observes == "yields" else ("forward", "zero")

    @property
    def source_maturities(self) -> tuple[float, ...] | None:
        """The maturities of the yields behind ``forwards``, or None if ``observes="yields"``."""
        months = whole_months(self.forwards)
        return None if self.observes == "yields" else in_years(np.union1d(months, months + 1) / 12)

    def observations(self, data: Panel) -> Panel:
        """Return a panel of the forward rates or yields to explain, as ``observes`` decides.

        From zero-coupon yields, the forward rate ``n`` months ahead is ``(n + 1) y_{n+1} − n y_n``.
        """
        data, months = super().observations(data), whole_months(self.forwards)
        if data.kind == "forward" or self.source_maturities is None:
            return data
        if lacking := [years for years in self.source_maturities if years not in data.maturities]:
            if self.observes == "auto":
                return data
            raise InputError(
                f"The forward rates need the yields {some(map(to_label, lacking))}, which the data "
                "lack. Choose other forwards, or set observes=yields."
            )
        later, now = (ends[None] * data.at(ends / 12) for ends in (months + 1, months))
        return data.with_rates(later - now, self.forwards, kind="forward")

    def adapted_to(self, data: Panel) -> Self:
        """Return a copy that always observes the kind of rate that these data hold.

        Raises:
            InputError: If the sample cannot identify three factors.
        """
        require_enough(data, 3)
        whole_months(data.maturities)
        component_weights(data, 3)  # This refuses rates that cannot identify three factors.
        if data.kind == "forward":
            return self.replace(observes="forwards", forwards=data.maturities)
        return self.replace(observes="yields")

    def for_any_maturities(self, longest: float) -> tuple[Self, float]:
        """Return the model without its list of ``forwards``, and a multiple of five years."""
        general = copy.copy(self)
        object.__setattr__(general, "forwards", _FORWARDS)
        return general, 5.0 * math.ceil(longest / 5)

    def starting_points(self, data: Panel) -> list[Self]:
        """Return models from regressions that ignore the bound, for a grid of eigenvalues.

        The one that fits best comes first.
        """
        return [self.replace(values) for values in data_starts(data)]

    def is_stationary(self) -> bool:
        """Return whether every eigenvalue of ``transition`` lies inside the unit circle."""
        return spectral_radius(self.transition) < 1

    def data_warnings(self, data: Panel) -> list[str]:
        """Return warnings if the factors are not stationary, or rates lie far below the bound."""
        bounds, messages = (
            np.full(data.periods, self.lower_bound),
            explosive_warnings(self.transition),
        )
        for date, level in self.bound_changes:
            bounds[data.dates >= bound("start", date, data.frequency)] = level
        depths = data.to_frame().rsub(bounds, axis=0)
        gaps = depths.max(axis=1).dropna()
        # A wrong bound inflates the estimate of the noise, but not the rates' own changes.
        noise = np.fmin(float(self.noise), depths.diff()[depths > 0].abs().stack().median())
        far = max(_BELOW * noise, min(_FAR, _BELOW * float(self.noise)))
        if (gaps > far).sum() > _OFTEN * len(gaps):
            messages.append(
                f"On {(gaps > 0).sum():,} of {len(gaps):,} dates a rate is below the bound, by up "
                f"to {1e4 * gaps.max():.0f} bp. The model cannot explain that, and the shadow rate "
                "there is too low. Set lower_bound or bound_changes, or free lower_bound."
            )
        return messages
